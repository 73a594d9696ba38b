"""Fitting a few constants of a model to a reference measurement."""

from collections.abc import Sequence
from dataclasses import dataclass

from pdeland.errors import InputError, SolverError, require_number
from pdeland.operators.base import ArrayOperator, Operator, as_array_operator, finite_array
from pdeland.spaces.arrays import ArraySpace
from pdeland.spaces.base import Array, ArrayMap, Space
from pdeland.spaces.collective import on_any_rank

import numpy as np
from dolfinx import fem

_DIFFERENCE_STEP = 1e-4
_MOST_STEPS = 50
_MOST_HALVINGS = 12
_SMALLEST_GAIN = 1e-6
# A guess is trusted to about this many e-folds.
_LOG_SPREAD = 3.0


def differentiate(function: ArrayMap, point: Array) -> Array:
    """Return forward differences in each entry of a point whose scale is 1, one row an entry."""
    value, steps = function(point), _DIFFERENCE_STEP * np.eye(len(point))
    return np.array([function(point + step) - value for step in steps]) / _DIFFERENCE_STEP


def fit_least_squares(misfit: ArrayMap, count: int, space: Space | None = None) -> Array:
    """Minimise ‖misfit(p)‖² + ‖p‖² over `count` numbers, by Gauss-Newton steps from p = 0.

    The misfit is in units of the noise, and each number in units of its likely error.
    """
    point = np.zeros(count)
    residual = misfit(point)
    space = space or ArraySpace(len(residual))
    cost = space.dot(residual, residual)
    for _ in range(_MOST_STEPS):
        rows = differentiate(misfit, point)
        curvature = space.gram(rows, np.ones(space.size)) + np.eye(count)
        step = np.linalg.solve(curvature, space.dots(rows, residual) + point)
        step /= max(1.0, np.abs(step).max())
        for halvings in range(_MOST_HALVINGS):
            trial = point - step / 2**halvings
            residual = misfit(trial)
            if (new_cost := space.dot(residual, residual) + trial @ trial) < cost:
                break
        else:
            return point
        if cost - new_cost <= _SMALLEST_GAIN * cost:
            return trial
        point, cost = trial, new_cost
    raise SolverError(
        f"The fit to the reference did not settle in {_MOST_STEPS} steps. Check that the "
        "reference belongs to this model, and start the constants nearer to their values."
    )


@dataclass(frozen=True)
class Calibration[X]:
    """The outcome of `calibrate`.

    Attributes:
        background: The fitted unknown, which is the start times `factor`.
        factor: That multiple.
        residual_norm: The norm of what the fitted model leaves of the reference.
    """

    background: X
    factor: float
    residual_norm: float


def calibrate[X, Y](
    operator: Operator[X, Y],
    data: Y,
    *,
    noise_level: float,
    constants: Sequence[fem.Constant] = (),
    x0: X | None = None,
) -> Calibration[X]:
    """Fit a multiple of the unknown, and Constants of the form, to a reference measurement.

    Every number is fitted in log scale, so it keeps its sign and its units do not matter. One
    that the data cannot resolve stays near its guess. A step costs an F(x) for each number.

    Args:
        operator: F, in the physical scale.
        data: The reference measurement. Readings of weight 0 may be NaN.
        noise_level: The norm of its noise; see `noise_level_of`.
        constants: Scalar or vector Constants. They hold guesses, and are left at the fitted values.
        x0: The shape of the background, and a guess of its size; by default the operator's start.
    """
    flat: ArrayOperator[X, Y] = as_array_operator(operator, x0, data)
    space, noise = flat.codomain, require_number("noise_level", noise_level)
    start = finite_array(flat.domain, flat.start() if x0 is None else x0, "The start")
    if not on_any_rank(flat.domain.comm, start.any()):
        raise InputError("The background is zero, so no multiple of it fits. Set it, or pass x0.")
    if not all(isinstance(c, fem.Constant) and np.all(c.value) for c in constants):
        raise InputError("constants must list dolfinx Constants, each with a guess other than 0.")
    readings = np.where(space.counted, space.array(data), 0.0)
    if on_any_rank(space.comm, not np.isfinite(readings).all()) or not space.dimension:
        raise InputError("The reference needs finite readings. Give the missing ones weight 0.")
    guesses = [np.array(constant.value) for constant in constants]
    ends = np.cumsum([1, *(guess.size for guess in guesses)])
    deviation = noise / np.sqrt(space.dimension)

    def install(point: Array) -> float:
        background, *factors = np.split(np.exp(_LOG_SPREAD * point), ends[:-1])
        for constant, guess, factor in zip(constants, guesses, factors, strict=True):
            constant.value[...] = guess * factor.reshape(guess.shape)
        return float(background[0])

    def misfit(point: Array) -> Array:
        return (flat.tangent(install(point) * start).value - readings) / deviation

    best = np.zeros(ends[-1])
    try:
        best = fit_least_squares(misfit, len(best), space)
    finally:
        factor = install(best)
    residual_norm = space.norm(misfit(best)) * deviation
    return Calibration(flat.domain.element(factor * start), factor, residual_norm)
