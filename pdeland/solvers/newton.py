"""Solving R(u) = 0 for the state: one linear solve, or Newton's method with a line search."""

import math
from dataclasses import dataclass

from pdeland.errors import SolverError
from pdeland.solvers.guess import Recycler
from pdeland.solvers.inputs import Values
from pdeland.solvers.linear import TIGHT
from pdeland.solvers.residual import Residual
from pdeland.spaces.base import Array

_MOST_STEPS = 100
_SHORTEST_STEP = 1e-10
_NEWTON_TOLERANCE = 1e-11
_FORCING = 1e-3  # The relative error of a step's linear solve.
_ADVICE = (
    "The PDE may have no solution for this value of the unknown: bound the unknown, "
    "or give the state a better starting value."
)


@dataclass(frozen=True)
class Slack:
    """What makes a solve inexact: the error that it may leave, and its first guesses."""

    error: float
    rtol: float
    recycler: Recycler


@dataclass(frozen=True)
class Solution:
    """A state's owned entries.

    Attributes:
        state: The solution.
        linearized: Where to take the Jacobian, and to start the next solve. It is the last
            iterate at which the forms were assembled, if that is close enough to the solution.
    """

    state: Array
    linearized: Array


def solve_state(
    residual: Residual, values: Values, start: Array, slack: Slack | None = None
) -> Solution:
    """Solve from a first guess that meets the Dirichlet conditions. `values` lacks the state."""
    if not residual.is_linear:
        return _newton(residual, values, start, slack)
    at = {**values, **residual.state.values(start)}
    solver, defect = residual.jacobian.solver(at), residual(at)
    if slack:
        u = slack.recycler.correct(solver, start, -defect, slack.error, slack.rtol)
    else:
        u = start - solver.solve(defect)
    return Solution(u, u)


def _newton(residual: Residual, values: Values, u: Array, slack: Slack | None) -> Solution:
    state = residual.state
    at = {**values, **state.values(u)}
    defect = residual(at)
    size, last_length = state.norm(defect), 0.0
    for count in range(_MOST_STEPS):
        solver, scale = residual.jacobian.solver(at), state.norm(u)
        allowed = max(
            min(slack.error, slack.rtol * scale) if slack else 0, _NEWTON_TOLERANCE * scale
        )
        if slack and count == 0:
            step = slack.recycler.correct(solver, u, -defect, slack.error / 2, slack.rtol) - u
        else:
            step = -solver.solve(
                defect, error=allowed / 2 if slack else TIGHT * scale, rtol=_FORCING
            )
        length = state.norm(step)
        # Convergence is quadratic, so the next step would shrink by more than the last did.
        contraction = min(length / last_length, 1.0) if last_length else 1.0
        if length * max(contraction**1.5, _FORCING) <= allowed:
            return Solution(u + step, u if slack and length <= slack.rtol * scale else u + step)
        fraction = 1.0
        while True:
            trial = u + fraction * step
            at = {**values, **state.values(trial)}
            defect = residual(at)
            new_size = state.norm(defect)
            if new_size <= (1 - 1e-4 * fraction) * size:
                break
            if length <= max(1e-8 * scale, 3 * allowed) and math.isfinite(new_size):
                # Rounding, or the inexact solve, hides any further gain.
                return Solution(trial, trial)
            fraction /= 2 if new_size < 1e3 * size else 8
            if fraction < _SHORTEST_STEP:
                raise SolverError(
                    f"Newton's method found no step that lowers the residual. {_ADVICE}"
                )
        u, size, last_length = trial, new_size, fraction * length
    raise SolverError(f"Newton's method did not converge in {_MOST_STEPS} steps. {_ADVICE}")
