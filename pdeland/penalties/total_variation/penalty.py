"""The total variation penalty."""

from collections.abc import Callable

from pdeland.penalties.base import RowMap
from pdeland.penalties.bregman_projection import Projection
from pdeland.penalties.convex import Field
from pdeland.penalties.gradient import GradientPenalty
from pdeland.penalties.half_spaces import HalfSpaces
from pdeland.penalties.total_variation.dual_field import DualField, lengths
from pdeland.penalties.total_variation.dual_solver import Ascent, ascend
from pdeland.solvers.discrete_gradient import DiscreteGradient
from pdeland.solvers.linear.direct.definite import Factoriser
from pdeland.spaces.base import Array
from pdeland.spaces.saved import Saved

import numpy as np
import scipy.sparse as sp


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
        gradient = self._measured(self._geometry.differences)
        self._solver = DualField(gradient, self.space, self._geometry)

    def _measured(self, gradient: DiscreteGradient) -> DiscreteGradient:
        """Return the gradient with the measure in which |∇x| is integrated."""
        return gradient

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
