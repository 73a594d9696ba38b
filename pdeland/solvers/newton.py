"""Solving R(u) = 0 for the state: one linear solve, or Newton's method with a line search."""

import math

from pdeland.errors import SolverError
from pdeland.solvers.guess import Recycler
from pdeland.solvers.inputs import Values
from pdeland.solvers.linear import TIGHT
from pdeland.solvers.residual import Residual
from pdeland.spaces.base import Array

_MOST_STEPS = 100
_SHORTEST_STEP = 1e-10
_NEWTON_TOLERANCE = 1e-11
# While steps cut the residual by this factor, the Jacobian is not reassembled.
_FAST_CONTRACTION = 0.02
_ADVICE = (
    "The PDE may have no solution for this value of the unknown: bound the unknown, "
    "or give the state a better starting value."
)


def solve_state(
    residual: Residual,
    values: Values,
    start: Array,
    *,
    error: float = 0.0,
    rtol: float = TIGHT,
    recycler: Recycler | None = None,
) -> Array:
    """Return the state's owned entries.

    Args:
        residual: The equation.
        values: Every input but the state.
        start: A first guess that meets the Dirichlet conditions.
        error: With a recycler, the 2-norm of the error that is allowed.
        rtol: With a recycler, the largest relative error that is allowed.
        recycler: Makes the solve inexact, and starts it from earlier ones.
    """
    state = residual.state
    at = {**values, **state.values(start)}
    solver = residual.jacobian.solver(at)
    if residual.is_linear:
        if recycler:
            return recycler.correct(solver, start, -residual(at), error, rtol)
        return start - solver.solve(residual(at))

    u, defect = start, residual(at)
    size, contraction = state.norm(defect), 1.0
    for count in range(_MOST_STEPS):
        scale = state.norm(u)
        allowed = max(min(error, rtol * scale), _NEWTON_TOLERANCE * scale)
        if contraction > _FAST_CONTRACTION:
            solver = residual.jacobian.solver(at)
        if recycler and count == 0:
            step = recycler.correct(solver, u, -defect, error / 2, rtol) - u
        else:
            step = -solver.solve(
                defect, error=allowed / 2 if recycler else TIGHT * scale, rtol=1e-6
            )
        length = state.norm(step)
        if length * min(1.0, 10 * contraction) <= allowed:
            return u + step
        fraction = 1.0
        while True:
            trial = u + fraction * step
            at = {**values, **state.values(trial)}
            defect = residual(at)
            new_size = state.norm(defect)
            if new_size <= (1 - 1e-4 * fraction) * size:
                break
            if length <= max(1e-8 * scale, 3 * allowed) and math.isfinite(new_size):
                return trial  # Rounding, or the inexact solve, hides any further gain.
            fraction /= 2 if new_size < 1e3 * size else 8
            if fraction < _SHORTEST_STEP:
                raise SolverError(
                    f"Newton's method found no step that lowers the residual. {_ADVICE}"
                )
        u, size, contraction = trial, new_size, new_size / size
    raise SolverError(f"Newton's method did not converge in {_MOST_STEPS} steps. {_ADVICE}")
