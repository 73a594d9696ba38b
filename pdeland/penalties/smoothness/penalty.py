"""The Sobolev penalty."""

from collections.abc import Callable

from pdeland.errors import InputError, require_count
from pdeland.penalties.base import RowMap
from pdeland.penalties.bregman_projection import Projection
from pdeland.penalties.convex import Field
from pdeland.penalties.gradient import GradientPenalty
from pdeland.penalties.half_spaces import HalfSpaces
from pdeland.penalties.smoothness.active_set import ActiveSetSolution, MirrorProblem
from pdeland.penalties.smoothness.multilevel import MultilevelActiveSet
from pdeland.penalties.smoothness.sobolev import Sobolev
from pdeland.spaces.base import Array
from pdeland.spaces.saved import Saved

import numpy as np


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

    def _solve(self, problem: MirrorProblem) -> ActiveSetSolution:
        guess = ActiveSetSolution(self._kept[0], self._kept[1], coarse=self._coarse)
        return self._solver.solve(problem, guess)

    def mirror(self, xi: Array) -> Array:
        solution = self._solve(MirrorProblem(self.space.array(xi), 0.0))
        self._warn_unless(solution.is_found)
        return solution.x

    def follow(self, xi: Array) -> Array:
        solution = self._solve(MirrorProblem(xi, self.tolerance))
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
            MirrorProblem(xi, self.tolerance, half_spaces.rows, half_spaces.limits)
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
