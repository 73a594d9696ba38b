"""Penalties on the gradient: total variation and Sobolev norms."""

import warnings
from collections.abc import Callable

from pdeland.errors import InputError, require_count, require_number
from pdeland.penalties.base import Penalty, RowMap
from pdeland.penalties.bregman_projection import Projection
from pdeland.penalties.convex import Field
from pdeland.penalties.gradient_geometry import GradientGeometry
from pdeland.penalties.half_spaces import HalfSpaces
from pdeland.penalties.smoothness.active_set import ActiveSetSolution, LinearConstraints
from pdeland.penalties.smoothness.multilevel import MultilevelActiveSet
from pdeland.penalties.smoothness.sobolev import Sobolev
from pdeland.penalties.sparsity import ScaledPenalty
from pdeland.penalties.total_variation.dual_field import DualField, lengths
from pdeland.penalties.total_variation.dual_solver import Ascent, ascend
from pdeland.solvers.discrete_gradient import DiscreteGradient
from pdeland.solvers.linear.direct.definite import Factoriser
from pdeland.spaces.base import Array, DiagonalSpace
from pdeland.spaces.saved import Saved

import numpy as np
import scipy.sparse as sp


class GradientPenalty(ScaledPenalty):
    """A penalty that ties each entry to its neighbours, so that its mirror map needs a solver."""

    space: DiagonalSpace
    _geometry: GradientGeometry
    _NEEDS_NEIGHBOURS = True

    def __init__(
        self, beta: float | None, lower: Field | None, upper: Field | None, tolerance: float
    ) -> None:
        super().__init__(beta, lower, upper)
        self.tolerance = require_number("tolerance", tolerance)

    def _prepare(self) -> None:
        self._geometry = GradientGeometry.of(self.space, type(self).__name__)

    @property
    def extent(self) -> float:
        """The domain's volume to the power 1/d, or twice the width of a padded mesh's core."""
        return self._geometry.extent

    def curvature(self, xi: Array, x: Array, half_spaces: HalfSpaces) -> Array:
        return Penalty.curvature(self, xi, x, half_spaces)

    def _warn_unless(self, solved: bool) -> None:
        if not solved and self.space.comm.rank == 0:
            warnings.warn("The mirror map stopped before it had converged.", stacklevel=3)


class TotalVariation(GradientPenalty):
    """R(x) = ½‖x‖² + β ∫|∇x|, for an unknown that is piecewise constant.

    Args:
        beta: β, in the unknown's units times a length. It should be above the features' height
            times their radius. The default is a quarter of the domain's size times the largest
            change that the first step asks for.
        lower: As in `Box`.
        upper: As in `Box`.
        tolerance: The duality gap, relative to the TV term, at which the loop's inner solves stop.
    """

    places_features = True
    _DEFAULT_FACTOR = 0.25
    # The duality gaps of `mirror` and of `linearized`, and the sweeps that solves may take.
    _TIGHT_GAP, _CLEAR_GAP = 1e-8, 1e-4
    _MOST_TIGHT_SWEEPS, _MOST_SWEEPS = 100_000, 1000
    # `linearized` takes a slope for flat if it is below this fraction of the mean slope.
    _FLAT = 1e-3
    # Smoothing over this many times the domain's size averages a flat piece, yet rounds little.
    _RIGID = 100.0

    _solver: DualField

    def __init__(
        self,
        beta: float | None = None,
        *,
        lower: Field | None = None,
        upper: Field | None = None,
        tolerance: float = 0.8,
    ) -> None:
        super().__init__(beta, lower, upper, tolerance)

    def _prepare(self) -> None:
        super()._prepare()
        self._solver = DualField(
            self._measured(self._geometry.differences), self.space, self._geometry
        )

    def _measured(self, differences: DiscreteGradient) -> DiscreteGradient:
        """Return the differences with the measure in which |∇x| is integrated."""
        return differences

    def _pointwise(self, xi: Array) -> Array:
        """The mirror map of R without its gradient term."""
        return self.clip(xi)

    def _moving(self, xi: Array, x: Array) -> Array:
        return (x > self.lower) & (x < self.upper)

    def _default_beta(self, typical_change: float) -> float:
        return self._DEFAULT_FACTOR * self._geometry.size * typical_change

    def _dual_of(self, x: Array) -> Array:
        # Without its offset, a constant has a gradient of exactly zero.
        gradient = self._solver.gradient(x - self.space.largest(x))
        slopes = lengths(gradient)
        # The direction of a gradient that is rounding error would depend on the partition.
        scale = self.space.largest(np.abs(x)) / self._geometry.size
        real = slopes > max(1e-10 * self.space.largest(slopes), 1e-12 * scale)
        return self._weight * gradient / np.where(real, slopes, np.inf)

    def value(self, x: Array) -> float:
        x, solver = self.space.array(x), self._solver
        variation = self.space.total(lengths(solver.gradient(x)) @ solver.measures)
        return super().value(x) + self._weight * variation

    def subgradient(self, x: Array) -> Array:
        x = self.space.array(x)
        return x + self._solver.adjoint(self._dual_of(x))

    def start(self, x0: Array, typical_change: Callable[[Array], float]) -> tuple[Array, Array]:
        x, xi = super().start(x0, typical_change)
        self._solver.kept = self._dual_of(x)
        return x, xi

    def ascent(self) -> Ascent:
        """Begin one of the loop's inner solves."""
        return self._ascent(self.tolerance, self._MOST_SWEEPS)

    def _ascent(self, gap: float, sweeps: int) -> Ascent:
        return Ascent(self._solver, self._weight, self._pointwise, gap, sweeps)

    def _solve(
        self, ascent: Ascent, xi: Array, half_spaces: HalfSpaces | None = None
    ) -> tuple[Array, Array, bool]:
        return ascend([(ascent, slice(None))], xi, half_spaces or HalfSpaces(self.space, 0))

    def mirror(self, xi: Array) -> Array:
        ascent = self._ascent(self._TIGHT_GAP, self._MOST_TIGHT_SWEEPS)
        x, _, done = self._solve(ascent, self.space.array(xi))
        self._warn_unless(done)
        return x

    def follow(self, xi: Array) -> Array:
        x, _, _ = self._solve(ascent := self.ascent(), xi)
        ascent.keep()
        return x

    def project(
        self, xi: Array, x: Array, half_spaces: HalfSpaces, violations: Array
    ) -> Projection | None:
        x, t, _ = self._solve(ascent := self.ascent(), xi, half_spaces)
        ascent.keep()
        return Projection(xi - t @ half_spaces.rows, x, t)

    def linearized(self, xi: Array, x: Array) -> RowMap:
        """Solve with the Hessian of R, in which a flat piece is stiff and so moves as one."""
        space, solver, beta = self.space, self._solver, self._weight
        # The loop's x is too rough to tell where it is flat.
        ascent = self._ascent(self._CLEAR_GAP, 10 * self._MOST_SWEEPS)
        x, dual = self._solve(ascent, xi)[0], ascent.dual
        slopes, dual_lengths = lengths(solver.gradient(x)), lengths(dual)
        variation, volume = space.total(np.array([slopes @ solver.measures, solver.measures.sum()]))
        is_flat = (dual_lengths < beta * (1 - 1e-9)) | (slopes * volume <= self._FLAT * variation)
        least = beta / (self._RIGID * self._geometry.size) ** 2
        stiffness = beta * solver.measures / np.maximum(slopes * ~is_flat, least)
        normal = dual / np.where(is_flat, np.inf, dual_lengths)
        blocks = [
            [sp.diags_array(stiffness * ((i == j) - a * b)) for j, b in enumerate(normal)]
            for i, a in enumerate(normal)
        ]
        hessian = self._geometry.sandwich(sp.block_array(blocks, format="csr"))
        hessian = sp.csr_array(hessian + self._geometry.entries.diagonal(space.weights))
        solve = Factoriser(hessian, space.weights, 1, space.comm)(self._moving(xi, x))
        return lambda rows: solve(rows * space.weights)

    def memory(self) -> dict[str, Saved]:
        return {"dual": Saved(self._solver.kept, self._solver.keys, self.space.comm)}


class Smoothness(GradientPenalty):
    """R(x) = ½⟨x, (I − βΔ)^order x⟩ with natural boundary conditions, for a smooth unknown.

    The first order is the H¹ norm, ½‖x‖² + ½β ∫|∇x|². The second also makes the slope continuous.
    A vector or a tensor is smoothed by component.

    Args:
        beta: β, the square of the length over which updates are smoothed. By default that length
            is a tenth of the domain's size.
        order: From 1 to 4. With bounds that hold, 1 and 2 are much the quickest.
        lower: As in `Box`.
        upper: As in `Box`.
        tolerance: The squared error that the loop's inner solves may leave, relative to the
            squared step. On small meshes they are exact.
    """

    _DEFAULT_LENGTH = 0.1
    # Beyond this, ξ = (I − βΔ)^order x is lost to rounding on ordinary meshes.
    _HIGHEST_ORDER = 4

    _operator: Sobolev
    _solver: MultilevelActiveSet
    _kept: Array  # The last x of the loop and its contact with the bounds: solves start there.
    _coarse: ActiveSetSolution | None

    def __init__(
        self,
        beta: float | None = None,
        *,
        order: int = 1,
        lower: Field | None = None,
        upper: Field | None = None,
        tolerance: float = 1e-4,
    ) -> None:
        super().__init__(beta, lower, upper, tolerance)
        self.order = require_count("order", order)
        if self.order > self._HIGHEST_ORDER:
            raise InputError(f"order must be from 1 to {self._HIGHEST_ORDER}, but it is {order}.")

    def _prepare(self) -> None:
        super()._prepare()
        size = self.extent if self.order > 1 else self._geometry.size
        self.beta = self.beta or (self._DEFAULT_LENGTH * size) ** 2
        # From the second order on, a Δ without the weight would smooth least where it is largest.
        level = self._geometry.level(emphasised=self.order > 1)
        self._operator = Sobolev(level, self.beta, self.order)
        self._solver = MultilevelActiveSet(self._operator, self.lower, self.upper)
        self._keep(ActiveSetSolution(*np.zeros((2, self.space.size))))

    def _keep(self, solution: ActiveSetSolution) -> Array:
        self._kept, self._coarse = np.array([solution.x, solution.contact]), solution.coarse
        return solution.x

    def smooth(self, rows: Array, times: int) -> Array:
        """Apply (I − βΔ)^(−times), without bounds, to each of a stack of array forms."""
        return self._operator.smooth(rows, require_count("times", times, minimum=0))

    def unconstrained(self, rows: Array) -> Array:
        return self.smooth(rows, self.order)

    def value(self, x: Array) -> float:
        x = self.space.array(x)
        return np.inf if np.isinf(super().value(x)) else self._operator.square(x) / 2

    def subgradient(self, x: Array) -> Array:
        return self._operator(self.space.array(x))

    def dual_norm(self, g: Array) -> float:
        # In the norm of L², the steps of Rules 1 to 3 would be far too short for a higher order.
        if self.order == 1:
            return self.space.norm(g)
        g = self.space.array(g)
        half = self.smooth(g[None], self.order // 2)
        return float(np.sqrt(self.space.dot(half[0], self.smooth(half, self.order % 2)[0])))

    def steepest(self, g: Array) -> Array:
        return (g if self.order == 1 else self.smooth(g[None], self.order)[0]) / self.dual_norm(g)

    def start(self, x0: Array, typical_change: Callable[[Array], float]) -> tuple[Array, Array]:
        x, xi = super().start(x0, typical_change)
        return self._keep(ActiveSetSolution(x, np.zeros(len(x)))), xi

    def _solve(
        self, xi: Array, tolerance: float, cuts: LinearConstraints | None = None
    ) -> ActiveSetSolution:
        guess = ActiveSetSolution(self._kept[0], self._kept[1], coarse=self._coarse)
        none = LinearConstraints(np.zeros((0, len(xi))), np.zeros(0))
        return self._solver.solve(xi, guess, cuts or none, tolerance)

    def mirror(self, xi: Array) -> Array:
        solution = self._solve(self.space.array(xi), 0.0)
        self._warn_unless(solution.is_found)
        return solution.x

    def follow(self, xi: Array) -> Array:
        solution = self._solve(xi, self.tolerance)
        self._warn_unless(solution.is_found)
        return self._keep(solution)

    def _contact(self, xi: Array, x: Array) -> Array:
        is_kept = not self.space.count(x != self._kept[0])
        return self._kept[1] if is_kept else self._solver.exact.contact_of(xi, x)

    def project(
        self, xi: Array, x: Array, half_spaces: HalfSpaces, violations: Array
    ) -> Projection | None:
        if self.space.count(x != self._kept[0]):
            self._keep(ActiveSetSolution(x, self._contact(xi, x)))
        solution = self._solve(
            xi, self.tolerance, LinearConstraints(half_spaces.rows, half_spaces.limits)
        )
        if not solution.is_found:
            return None
        t = solution.multipliers
        return Projection(xi - t @ half_spaces.rows, self._keep(solution), t)

    def linearized(self, xi: Array, x: Array) -> RowMap:
        return self._operator.inverse(self._contact(xi, x) == 0)

    def curvature(self, xi: Array, x: Array, half_spaces: HalfSpaces) -> Array:
        return self._solver.exact.gram(half_spaces.rows, self._contact(xi, x))[1]

    def memory(self) -> dict[str, Saved]:
        return {"contact": Saved(self._kept, self.space.positions, self.space.comm)}
