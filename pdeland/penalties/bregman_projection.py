"""The Bregman projection onto a few half-spaces, through its small dual problem.

It minimises R*(ξ − Σ tⱼgⱼ) + Σ tⱼbⱼ over t ≥ 0. The gradient in tⱼ is minus the amount by which
x(t) violates half-space j. Only gradients are used, since the values cancel to rounding.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from pdeland.penalties.half_spaces import HalfSpaces
from pdeland.spaces.base import Array, Space

import numpy as np

# The half-spaces must be met to this fraction of the worst violation at the start.
_TOLERANCE = 1e-2
# A line search ends once the slope is down to this fraction.
_FLAT_ENOUGH = 0.3
# Newton's method needs two to five steps. Far more mean that the half-spaces do not meet.
_MOST_STEPS, _MOST_TRIALS = 25, 30
# Keeps the multipliers finite where rows are parallel. The rows have norm 1.
_DAMPING = 1e-10


class MirrorMap(Protocol):
    """What the projection needs of a penalty."""

    space: Space

    def follow(self, xi: Array) -> Array: ...

    def dual_norm(self, g: Array) -> float: ...

    def curvature(self, xi: Array, x: Array, half_spaces: HalfSpaces) -> Array: ...


class Projection(NamedTuple):
    """The new ξ and x, and the multipliers t."""

    xi: Array
    x: Array
    multipliers: Array


def quadratic_solver(curvature: Array) -> Callable[[Array, Array], Array]:
    """Return the map from (t, violations at t) to the quadratic model's minimiser over t ≥ 0."""
    from scipy.optimize import nnls  # Slow to import, and a linear `invert` never needs it.

    eigenvalues, vectors = np.linalg.eigh(curvature)
    roots = np.sqrt(np.maximum(eigenvalues, 0) + _DAMPING)
    factor, inverse = (vectors * roots).T, (vectors / roots).T

    def solve(multipliers: Array, violations: Array) -> Array:
        target = factor @ multipliers + inverse @ violations
        size = np.abs(target).max()
        return nnls(factor, target / size, maxiter=1000)[0] * size if size else target

    return solve


def unmet(multipliers: Array, violations: Array) -> float:
    """Return how far t is from optimal."""
    return float(np.max(np.where(multipliers > 0, np.abs(violations), violations)))


def project_by_newton(
    penalty: MirrorMap, xi: Array, x: Array, half_spaces: HalfSpaces, violations: Array
) -> Projection | None:
    """Take Newton steps with a line search. None means no convergence."""
    rows, multipliers = half_spaces.rows, np.zeros(len(half_spaces))
    target = _TOLERANCE * violations.max()
    for _ in range(_MOST_STEPS):
        minimise = quadratic_solver(penalty.curvature(xi, x, half_spaces))
        direction = minimise(multipliers, violations) - multipliers
        descent, shift = violations @ direction, direction @ rows
        if not descent > 0:
            return None
        low, high, fraction = (0.0, float(descent)), (np.inf, 0.0), 1.0
        for _ in range(_MOST_TRIALS):
            new_xi = xi - fraction * shift
            new_x = penalty.follow(new_xi)
            new_violations = violations + penalty.space.dots(rows, new_x - x)
            slope = new_violations @ direction
            if abs(slope) <= _FLAT_ENOUGH * descent or (slope > 0 and high[0] == np.inf):
                break
            low, high = ((fraction, slope), high) if slope > 0 else (low, (fraction, slope))
            # R* curves no more than ½‖·‖², so the minimum is not nearer than this.
            nearest = max(low[0], float(descent) / penalty.dual_norm(shift) ** 2)
            if high[0] > 4 * nearest:
                fraction = np.sqrt(nearest * high[0])
            else:
                secant = np.clip(low[1] / (low[1] - high[1]), 0.1, 0.9)
                fraction = low[0] + secant * (high[0] - low[0])
        else:
            return None
        multipliers = np.maximum(multipliers + fraction * direction, 0)
        xi, x, violations = new_xi, new_x, new_violations
        if unmet(multipliers, violations) <= target:
            return Projection(xi, x, multipliers)
    return None
