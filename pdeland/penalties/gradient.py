"""Penalties on the gradient: total variation and H¹."""

import warnings
from collections.abc import Callable
from typing import Any, Self

from pdeland.errors import InputError, require_number
from pdeland.penalties.dual_solver import DualSolver
from pdeland.penalties.half_spaces import HalfSpaces
from pdeland.penalties.projection import Projection
from pdeland.penalties.sparsity import ScaledPenalty
from pdeland.solvers.differences import Differences, grid_differences, mesh_differences
from pdeland.spaces.arrays import ArraySpace
from pdeland.spaces.base import Array, Space
from pdeland.spaces.fields import FieldSpace
from pdeland.spaces.saved import Saved

import numpy as np

_TIGHT_GAP = 1e-8
_MOST_TIGHT_ITERATIONS = 100_000
_MOST_LOOP_ITERATIONS = 1000
_DEFAULT_TV_FACTOR = 0.25
_DEFAULT_LENGTH_FACTOR = 0.1


def _lengths(gradient: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->j", gradient, gradient))


class _GradientPenalty(ScaledPenalty):
    """½‖x‖² + ∫ f(∇x) in a box. A subclass is the `Integrand` f."""

    _solver: DualSolver
    _extent: float

    def __init__(self, beta: float | None, lower: Any, upper: Any, tolerance: float) -> None:
        super().__init__(beta, lower, upper)
        self.tolerance = require_number("tolerance", tolerance)

    def bind(self, space: Space) -> Self:
        bound = super().bind(space)
        if isinstance(space, FieldSpace) and space.layout.block_size == 1:
            element = space.function_space.ufl_element()
            if element.degree and (element.discontinuous or element.family_name != "P"):
                raise InputError(f"{type(self).__name__} needs an unknown in P1, Q1 or DG0.")
            differences, dimension = (
                mesh_differences(space.layout),
                space.function_space.mesh.topology.dim,
            )
        elif isinstance(space, ArraySpace):
            differences, dimension = grid_differences(space.weights, space.shape), len(space.shape)
        else:
            raise InputError(
                f"{type(self).__name__} needs a scalar unknown on a mesh, or in an ArraySpace."
            )
        bound._solver = DualSolver(bound._measured(differences), space)
        bound._extent = space.integral(np.ones(space.size)) ** (1 / dimension)
        return bound

    def _measured(self, differences: Differences) -> Differences:
        """Return the differences with the measure in which f is integrated."""
        return differences

    def _pointwise(self, xi: Array) -> Array:
        """The mirror map of R without its gradient term."""
        return self.clip(xi)

    def density(self, gradient: Array) -> Array:
        raise NotImplementedError

    def conjugate(self, dual: Array) -> Array | float:
        raise NotImplementedError

    def shrink(self, dual: Array, steps: Array) -> None:
        raise NotImplementedError

    def _slope(self, gradient: Array) -> Array:
        """Return a subgradient of f at each place."""
        raise NotImplementedError

    def _dual_of(self, x: Array) -> Array:
        # Without its offset, a constant has a gradient of exactly zero.
        return self._slope(self._solver.gradient(x - self.space.largest(x)))

    def value(self, x: Array) -> float:
        x, solver = self.space.array(x), self._solver
        return super().value(x) + self.space.total(
            self.density(solver.gradient(x)) @ solver.measures
        )

    def subgradient(self, x: Array) -> Array:
        x = self.space.array(x)
        return x + self._solver.adjoint(self._dual_of(x))

    def start(self, x0: Array, typical_change: Callable[[Array], float]) -> tuple[Array, Array]:
        x, xi = super().start(x0, typical_change)
        self._solver.dual = self._dual_of(x)
        return x, xi

    def mirror(self, xi: Array) -> Array:
        point, _, done = self._solver.solve(
            self, self._pointwise, self.space.array(xi), _TIGHT_GAP, _MOST_TIGHT_ITERATIONS
        )
        if not done and self.space.comm.rank == 0:
            warnings.warn("The mirror map stopped before its duality gap closed.", stacklevel=2)
        return point.x

    def follow(self, xi: Array) -> Array:
        point, self._solver.dual, _ = self._solver.solve(
            self, self._pointwise, xi, self.tolerance, _MOST_LOOP_ITERATIONS
        )
        return point.x

    def project(
        self, xi: Array, x: Array, half_spaces: HalfSpaces, violations: Array
    ) -> Projection | None:
        point, self._solver.dual, _ = self._solver.solve(
            self, self._pointwise, xi, self.tolerance, _MOST_LOOP_ITERATIONS, half_spaces
        )
        return point

    def memory(self) -> dict[str, Saved]:
        return {"dual": Saved(self._solver.dual, self._solver.keys, self.space.comm)}


class TotalVariation(_GradientPenalty):
    """R(x) = ½‖x‖² + β ∫|∇x|, for an unknown that is piecewise constant.

    Args:
        beta: β, in the unknown's units times a length. It should be above the features' height
            times their radius. The default is a quarter of the domain's size times the largest
            change that the first step asks for.
        lower: As in `Box`.
        upper: As in `Box`.
        tolerance: The duality gap, relative to the TV term, at which the loop's inner solves stop.
    """

    def __init__(
        self,
        beta: float | None = None,
        *,
        lower: Any = None,
        upper: Any = None,
        tolerance: float = 0.8,
    ) -> None:
        super().__init__(beta, lower, upper, tolerance)

    def _default_beta(self, typical_change: float) -> float:
        return _DEFAULT_TV_FACTOR * self._extent * typical_change

    def density(self, gradient: Array) -> Array:
        return self._weight * _lengths(gradient)

    def conjugate(self, dual: Array) -> float:
        return 0.0

    def shrink(self, dual: Array, steps: Array) -> None:
        dual *= self._weight / np.maximum(_lengths(dual), self._weight)

    def _slope(self, gradient: Array) -> Array:
        lengths = _lengths(gradient)
        # The direction of a gradient that is rounding error would depend on the partition.
        real = lengths > 1e-10 * self.space.largest(lengths)
        return self._weight * gradient / np.where(real, lengths, np.inf)


class Smoothness(_GradientPenalty):
    """R(x) = ½‖x‖² + ½β ∫|∇x|², the H¹ norm, for a smooth unknown.

    Args:
        beta: β, the square of the length over which updates are smoothed. By default that length
            is a tenth of the domain's size.
        lower: As in `Box`.
        upper: As in `Box`.
        tolerance: The duality gap, relative to the gradient term, at which inner solves stop.
    """

    def __init__(
        self,
        beta: float | None = None,
        *,
        lower: Any = None,
        upper: Any = None,
        tolerance: float = 1e-4,
    ) -> None:
        super().__init__(beta, lower, upper, tolerance)

    def bind(self, space: Space) -> Self:
        bound = super().bind(space)
        bound.beta = self.beta or (_DEFAULT_LENGTH_FACTOR * bound._extent) ** 2
        return bound

    def density(self, gradient: Array) -> Array:
        return self._weight / 2 * _lengths(gradient) ** 2

    def conjugate(self, dual: Array) -> Array:
        return _lengths(dual) ** 2 / (2 * self._weight)

    def shrink(self, dual: Array, steps: Array) -> None:
        dual /= 1 + steps / self._weight

    def _slope(self, gradient: Array) -> Array:
        return self._weight * gradient
