"""Solving R(u) = 0 for the state: one linear solve, or Newton's method with safeguards.

A backtracking line search suits diffusion. On a slender solid it crawls, since a straight step
stretches the body and so raises the residual, although the next step takes that back. There the
watchdog technique lets full steps run, and judges them by where they end. A load that is too
large for both is applied in steps. If all this crosses a pole of the form, it is done again with
steps that cannot.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

from pdeland.errors import SolverError, warn
from pdeland.solvers.forms.snapshots import Values
from pdeland.solvers.linear.recycling import InexactTolerance
from pdeland.solvers.nonlinear.newton_iterate import FORCING, TINY, Equation, NewtonIterate
from pdeland.solvers.nonlinear.poles import Poles
from pdeland.solvers.nonlinear.residual import Residual
from pdeland.spaces.base import Array

import numpy as np

_MOST_STEPS = 100
_SHORTEST_STEP = 1e-10
# A step that cut the residual to this fraction predicts the next one's length within this factor.
_TRUST = 0.25
# The watchdog starts after so many short steps in a row, and allows so many full ones.
_WATCHDOG_TRIGGER, _WATCHDOG_STEPS = 3, 20
_LEAST_LOAD_STEP = 1 / 32
_ADVICE = (
    "The PDE may have no solution for this value of the unknown: bound the unknown, "
    "or give the state a better starting value."
)
_CROSSED = (
    "The PDE's solution may be a false one: between the state's starting value and it, a "
    "denominator changes its sign, or cells turn by more than a right angle. Start the state "
    "nearer to the solution, or take smaller steps of time or load."
)


@dataclass(frozen=True)
class SolvedState:
    """A state's owned entries.

    Attributes:
        state: The solution.
        linearized: Where to take the Jacobian, and to start the next solve. It is the last
            iterate at which the forms were assembled, if that is close enough to the solution.
    """

    state: Array
    linearized: Array


def solve_state(
    residual: Residual,
    poles: Poles,
    values: Values,
    guess: Array,
    inexact: InexactTolerance | None = None,
) -> SolvedState:
    """Solve with the present Dirichlet values, from a first guess. `values` lacks the state."""
    state, start = residual.state, guess.copy()
    start[state.fixed] = boundary = state.boundary_values()
    if residual.is_linear:
        at = {**values, **state.values(start)}
        solver, defect = residual.jacobian.solver(at), residual(at)
        if inexact:
            u = inexact.recycler.correct(solver, start, -defect, inexact.error, inexact.rtol)
        else:
            u = start - solver.solve(defect)
        u = solver.gauged(u)
        solver.require_balanced(start, defect, u)
        return SolvedState(u, u)
    return _avoiding(poles, Equation(residual, values, boundary, inexact), guess, start)


def _avoiding(poles: Poles, equation: Equation, guess: Array, start: Array) -> SolvedState:
    """Solve freely, and again behind a barrier if that fails or may have crossed a pole."""
    values = equation.values

    def behind_barrier() -> SolvedState | None:
        # If the Dirichlet values lie beyond a pole, any root on this side is a false one.
        if poles and not poles.lie_between_at_a_vertex(values, guess, start):
            with suppress(SolverError):
                return _solve_nonlinear(replace(equation, barrier=poles), guess, start)
        return None

    try:
        free = _solve_nonlinear(equation, guess, start)
    except SolverError:
        if solution := behind_barrier():
            return solution
        raise
    if not poles.lie_between(values, guess, free.state):
        return free
    if solution := behind_barrier():
        return solution
    if poles.has_inverted_cells(values, free.state):
        raise SolverError(f"Newton's method found only a state with inverted cells. {_ADVICE}")
    warn(_CROSSED)
    return free


def _solve_nonlinear(equation: Equation, guess: Array, start: Array) -> SolvedState:
    """`start` is the guess with the new Dirichlet values."""
    # New Dirichlet values go through the linear step, which spreads their change over the mesh.
    first = NewtonIterate(equation, guess, is_first=True)
    try:
        return _newton(first)
    except SolverError:
        # Set by themselves they could invert a solid's cells, and so lead to a false root.
        if equation.residual.state.vector_fields.any() and first.has_step():
            return _in_load_steps(first)
        if not (first.is_off_boundary and first.can_reach(start)):
            raise
    return _newton(NewtonIterate(equation, start, is_first=True))


def _is_converged(here: NewtonIterate, last_lengths: Array, last_defects: Array) -> bool:
    """Tell whether the step from here reaches the solution."""
    if here.is_off_boundary:
        return False
    lengths, defects = here.lengths, here.defects
    # Convergence is quadratic, so the next step would shrink by more than the last did.
    contractions = lengths / np.maximum(last_lengths, lengths + TINY)
    converged = lengths * np.maximum(contractions**1.5, FORCING) <= here.allowed
    # A field whose steps have stopped shrinking is at its rounding error, if they are tiny.
    is_rounding = (contractions > 0.9) & (lengths <= here.floors) & last_lengths.any()
    if not (converged | is_rounding).all():
        return here.is_lost_in_rounding()
    # The last step's fall in the residual vouches for this step's length, if they agree.
    falls = defects / np.maximum(last_defects, defects + TINY)
    is_vouched = (falls <= _TRUST) & (_TRUST * falls * last_lengths <= lengths)
    return bool(is_vouched.all()) or here.is_near_root()


def _line_search(here: NewtonIterate) -> tuple[float, NewtonIterate]:
    """Return a share of the step that lowers the residual, and where it leads."""
    fraction = 1.0
    while fraction >= _SHORTEST_STEP:
        trial = NewtonIterate(here.equation, here.moved(fraction))
        left = here.left_by(trial, fraction)
        # Rounding in the largest field, or an inexact solve, hides the gain of a tiny step.
        is_hidden = here.lengths.max() <= here.floors.max() and math.isfinite(left)
        if left <= 1 - 1e-4 * fraction or is_hidden:
            return fraction, trial
        fraction /= 2 if left < 1e3 else 8
    raise SolverError(f"Newton's method found no step that lowers the residual. {_ADVICE}")


def _watchdog(here: NewtonIterate) -> NewtonIterate | None:
    """Return the end of a run of full steps that cuts the residual, if there is one."""
    last, trial = here, NewtonIterate(here.equation, here.moved())
    with suppress(SolverError):
        for _ in range(_WATCHDOG_STEPS):
            if not last.can_reach(trial.u) or (trial.lengths > here.lengths).all():  # They diverge.
                break
            last, trial = trial, NewtonIterate(here.equation, trial.moved())
            if here.relative(trial.defect, last.solver) <= _TRUST and last.can_reach(trial.u):
                return trial
    return None


def _solution(here: NewtonIterate) -> SolvedState:
    u, inexact = here.u + here.step, here.equation.inexact
    here.solver.require_balanced(here.u, here.defect, u)
    is_close = inexact and (here.lengths <= inexact.rtol * here.scales).all()
    return SolvedState(u, here.u if is_close else u)


def _newton(here: NewtonIterate, most_steps: int = _MOST_STEPS) -> SolvedState:
    last_lengths = last_defects = unknown = np.zeros(1)
    short_steps, trigger = 0, _WATCHDOG_TRIGGER
    for _ in range(most_steps):
        if _is_converged(here, last_lengths, last_defects):
            return _solution(here)
        fraction, trial = _line_search(here)
        last_lengths, last_defects = fraction * here.lengths, here.defects
        short_steps = short_steps + 1 if fraction < 0.5 else 0
        if short_steps >= trigger:
            if leap := _watchdog(here):
                trial, last_lengths, last_defects = leap, unknown, unknown
            else:
                trigger *= 3
        here = trial
    raise SolverError(f"Newton's method did not converge. {_ADVICE}")


def _in_load_steps(first: NewtonIterate) -> SolvedState:
    """Remove the first residual and move the Dirichlet values by shares, halved where they fail."""
    equation, u, left, share = first.equation, first.u, 1.0, 0.5
    fixed = equation.residual.state.fixed
    while True:
        rest = max(left - share, 0)
        boundary, remainder = first.moved(1 - rest)[fixed], rest * first.defect
        part = replace(equation, boundary=boundary, remainder=remainder)
        try:
            solution = _newton(NewtonIterate(part, u), _MOST_STEPS // 4)
        except SolverError:
            if (share := share / 2) < _LEAST_LOAD_STEP:
                raise
            continue
        if not rest:
            return solution
        u, left = solution.state, rest
