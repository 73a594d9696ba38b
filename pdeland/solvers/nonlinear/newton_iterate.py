"""A state on the way to a root of R(u): its residual, its Newton step, and their sizes."""

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

from pdeland.errors import SolverError
from pdeland.solvers.forms.snapshots import Values
from pdeland.solvers.linear.linear_solver import TIGHT, LinearSolver
from pdeland.solvers.linear.recycling import InexactTolerance
from pdeland.solvers.nonlinear.poles import Poles
from pdeland.solvers.nonlinear.residual import Residual
from pdeland.spaces.base import Array
from pdeland.spaces.collective import on_any_rank

import numpy as np

FORCING = 1e-3  # The relative error of a step's linear solve.
TINY = np.finfo(float).tiny
_TOLERANCE = 1e-11
_NOISE = 1e-8  # The relative change of a state that rounding may cause.
_LEAST_STRAIN = 1e-12  # A change of ∇u that the rounding of I + ∇u may cause.


@dataclass(frozen=True)
class Equation:
    """R(u) = `remainder`, with the fixed entries at `boundary`. `values` lacks the state.

    No step may cross the poles of `barrier`.
    """

    residual: Residual
    values: Values
    boundary: Array
    inexact: InexactTolerance | None
    remainder: Array | float = 0.0
    barrier: Poles | None = None


class NewtonIterate:
    """Sizes are given for each field, since their units may differ. Everything is collective.

    Attributes:
        defect: The residual.
        is_off_boundary: Whether the step has yet to bring the fixed entries to their values.
    """

    def __init__(self, equation: Equation, u: Array, *, is_first: bool = False) -> None:
        self.equation, self.u, self._is_first = equation, u, is_first
        self._state = state = equation.residual.state
        self._at = {**equation.values, **state.values(u)}
        self.defect = equation.residual(self._at) - equation.remainder
        self._gap = equation.boundary - u[state.fixed]
        self.is_off_boundary = on_any_rank(state.comm, self._gap.any())

    @property
    def solver(self) -> LinearSolver:
        """The one solver of all iterates, with its matrix brought to this one."""
        return self.equation.residual.jacobian.solver(self._at)

    @cached_property
    def _lifting(self) -> Array | float:
        """What the change of the Dirichlet values adds to the residual, to first order."""
        if not self.is_off_boundary:
            return 0.0
        change = np.zeros(self._state.size)
        change[self._state.fixed] = self._gap
        return self.equation.residual.lifting(self._at, change)

    @cached_property
    def step(self) -> Array:
        solver, inexact, u = self.solver, self.equation.inexact, self.u
        load = -(self.defect + self._lifting)
        if inexact and self._is_first:
            step = inexact.recycler.correct(solver, u, load, inexact.error / 2, inexact.rtol) - u
        else:
            error = self.allowed.min() / 2 if inexact else TIGHT * self.scales.min()
            step = solver.solve(load, error=error, rtol=FORCING)
        step[self._state.fixed] = self._gap
        return solver.gauged(u + step) - u if solver.has_nullspace else step

    def has_step(self) -> bool:
        """Tell whether the form is defined here, and its Jacobian regular."""
        with suppress(SolverError):
            return self.step is not None
        return False

    def moved(self, fraction: float = 1.0) -> Array:
        """Return the state after this share of the step."""
        u = self.u + fraction * self.step
        u[self._state.fixed] = self.equation.boundary - (1 - fraction) * self._gap
        return u

    @cached_property
    def scales(self) -> Array:
        return self._state.field_norms(self.u)

    @cached_property
    def lengths(self) -> Array:
        return self._state.field_norms(self.step)

    @cached_property
    def defects(self) -> Array:
        return self._state.field_norms(self.solver.reducible(self.defect + self._lifting))

    @cached_property
    def allowed(self) -> Array:
        """The error that a solution may have."""
        inexact, scales = self.equation.inexact, self.scales
        loose = np.minimum(inexact.error, inexact.rtol * scales) if inexact else 0
        return np.maximum(loose, _TOLERANCE * scales)

    @cached_property
    def floors(self) -> Array:
        """The changes that rounding, also in the largest field, or an inexact solve may hide."""
        scales = self.scales
        return np.maximum(_NOISE * scales, np.maximum(3 * self.allowed, 1e-10 * scales.max()))

    @cached_property
    def _weights(self) -> Array:
        """One over the size of the terms in each field's equations, so that their scale is lost."""
        state, envelope = self._state, np.zeros(self._state.size)
        if len(state.fields) == 1:
            return np.ones(1)
        sizes = np.max([self.scales, self.lengths, self.floors], axis=0)
        for entries, size in zip(state.fields, sizes, strict=True):
            envelope[entries] = size
        terms = state.field_norms(state.freed(self.solver.products.magnitudes(envelope)))
        return np.divide(1, terms, out=np.zeros_like(terms), where=terms > 0)

    def relative(self, defect: Array, solver: LinearSolver | None = None) -> float:
        """Return another residual's size over this one's. `solver` knows its net load."""
        if not math.isfinite(self._state.norm(defect)):
            return math.inf
        defects = self._state.field_norms((solver or self.solver).reducible(defect))
        size, own = (math.hypot(*self._weights * each) for each in (defects, self.defects))
        return size / (own + float(TINY))

    def can_reach(self, u: Array) -> bool:
        barrier = self.equation.barrier
        return not (barrier and barrier.lie_between(self.equation.values, self.u, u))

    def left_by(self, trial: "NewtonIterate", fraction: float) -> float:
        """Return the share of the residual that is left after this fraction of the step."""
        if not self.can_reach(trial.u):
            return math.inf
        return self.relative(trial.defect + (1 - fraction) * self._lifting)

    def is_lost_in_rounding(self) -> bool:
        """Tell whether the residual is the rounding of I + ∇u, which is coarse for a solid at rest.

        Then the form is linear over many steps, but not over a small part of one.
        """
        state = self._state
        if not (length := self.lengths[state.vector_fields].max(initial=0)):
            return False
        strain = length / math.sqrt(state.global_size) / state.extent
        return bool(
            strain <= _LEAST_STRAIN
            and self._is_linear_over(1e3 * _LEAST_STRAIN / max(strain, _LEAST_STRAIN**3))
            and not self._is_linear_over(1e-6)
        )

    def _is_linear_over(self, steps: float) -> bool:
        """Tell whether the Jacobian foresees the residual so many steps away, within a tenth."""
        far = NewtonIterate(self.equation, self.moved(steps))
        return self.relative(far.defect - (1 - steps) * self.defect) <= steps / 10

    def is_near_root(self) -> bool:
        """Tell whether a move as small as the tolerance changes the residual by more than its size.

        A short step proves nothing by itself: where the slope is huge, as that of √u is at 0, every
        step is short.
        """
        state, move = self._state, 2 * self.step
        reach = np.maximum(_NOISE * self.scales, 3 * self.allowed)
        for entries, length, wanted in zip(state.fields, 2 * self.lengths, reach, strict=True):
            if 0 < length < wanted:
                move[entries] = move[entries] / length * wanted
        # The solution may lie at the edge of the form's domain, so that only one side has values.
        for change in (move, np.abs(move), -np.abs(move)):
            difference = NewtonIterate(self.equation, self.u + change).defect - self.defect
            if math.isfinite(state.norm(difference)):
                return bool((state.field_norms(difference) >= self.defects).all())
        return False
