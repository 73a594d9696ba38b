"""Solving R(u) = 0 for the state: one linear solve, or Newton's method with a line search."""

import math
from dataclasses import dataclass

from pdeland.errors import SolverError
from pdeland.solvers.guess import Recycler
from pdeland.solvers.inputs import Values
from pdeland.solvers.linear import TIGHT
from pdeland.solvers.residual import Residual
from pdeland.spaces.base import Array

import numpy as np

_MOST_STEPS = 100
_SHORTEST_STEP = 1e-10
_TINY = np.finfo(float).tiny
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
    residual: Residual, values: Values, guess: Array, slack: Slack | None = None
) -> Solution:
    """Solve with the present Dirichlet values, from a first guess. `values` lacks the state."""
    state, start = residual.state, guess.copy()
    start[state.fixed] = state.boundary_values()
    if residual.is_linear:
        at = {**values, **state.values(start)}
        solver, defect = residual.jacobian.solver(at), residual(at)
        if slack:
            u = slack.recycler.correct(solver, start, -defect, slack.error, slack.rtol)
        else:
            u = start - solver.solve(defect)
        return Solution(u, u)
    try:
        return _newton(residual, values, start, slack)
    except SolverError:
        if state.norm(start - guess) == 0:
            raise
    # New boundary values alone can make a state impossible, as by inverting the cells next to
    # them. A linear step from the guess spreads their change over the mesh.
    at = {**values, **state.values(guess)}
    start -= residual.jacobian.solver(at).solve(residual(at) + residual.lifting(at, start - guess))
    return _newton(residual, values, start, slack)


def _newton(residual: Residual, values: Values, u: Array, slack: Slack | None) -> Solution:
    state = residual.state
    at = {**values, **state.values(u)}
    defect = residual(at)
    size, last_lengths = state.norm(defect), np.zeros(1)
    for count in range(_MOST_STEPS):
        solver, scales = residual.jacobian.solver(at), state.field_norms(u)
        allowed = np.maximum(
            np.minimum(slack.error, slack.rtol * scales) if slack else 0, _NEWTON_TOLERANCE * scales
        )
        if slack and count == 0:
            step = slack.recycler.correct(solver, u, -defect, slack.error / 2, slack.rtol) - u
        else:
            error = allowed.min() / 2 if slack else TIGHT * scales.min()
            step = -solver.solve(defect, error=error, rtol=_FORCING)
        lengths = state.field_norms(step)
        # Convergence is quadratic, so the next step would shrink by more than the last did.
        contractions = lengths / np.maximum(last_lengths, lengths + _TINY)
        converged = lengths * np.maximum(contractions**1.5, _FORCING) <= allowed
        # A field whose steps have stopped shrinking is at its rounding error, if they are tiny.
        floors = np.maximum(1e-8 * scales, np.maximum(3 * allowed, 1e-10 * scales.max()))
        if (converged | ((contractions > 0.9) & (lengths <= floors) & (count > 0))).all():
            is_close = slack and (lengths <= slack.rtol * scales).all()
            return Solution(u + step, u if is_close else u + step)
        fraction = 1.0
        while True:
            trial = u + fraction * step
            at = {**values, **state.values(trial)}
            defect = residual(at)
            new_size = state.norm(defect)
            if new_size <= (1 - 1e-4 * fraction) * size:
                break
            # Rounding in the largest field, or an inexact solve, hides the gain of a tiny step.
            if lengths.max() <= floors.max() and math.isfinite(new_size):
                break
            fraction /= 2 if new_size < 1e3 * size else 8
            if fraction < _SHORTEST_STEP:
                raise SolverError(
                    f"Newton's method found no step that lowers the residual. {_ADVICE}"
                )
        u, size, last_lengths = trial, new_size, fraction * lengths
    raise SolverError(f"Newton's method did not converge in {_MOST_STEPS} steps. {_ADVICE}")
