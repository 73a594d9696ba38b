"""Matérn covariances on a grid, from the stochastic PDE (I − ℓ²Δ)^(p/2) u = white noise.

Only even orders p are solved for. Any lower order is a mixture of those at shorter lengths, so one
ladder of lengths serves all orders.
"""

import math
import operator
from typing import NamedTuple

from pdeland.inference.covariances import Covariance, Factored, Mapped, inverse_of
from pdeland.inference.grid import Grid
from pdeland.inference.sketch import SEED
from pdeland.spaces.base import Array, ArrayMap

import numpy as np
import scipy.sparse as sp

# Up to this size the variances that even out a kernel are exact, and beyond it a smoothed estimate.
_MOST_EVENED, _EVENING_DRAWS = 5000, 512
# The boundary condition is ℓ ∂u/∂n + this · u = 0. Without the second term, a field would be flat
# at the boundary, and have twice the variance there.
_ROBIN = 0.6


class Kernel(NamedTuple):
    """The covariance of one such PDE.

    Attributes:
        reach: ℓ.
        order: p, or 0 for independent entries: white noise, or with a reach, a nugget.
        stretch: How many times longer ℓ is at right angles to `normal`.
    """

    reach: float
    order: int
    stretch: float = 1.0
    normal: tuple[float, ...] = ()

    def _inverse(self, grid: Grid) -> ArrayMap:
        stiffness = grid.stiffness + sp.diags_array(_ROBIN / self.reach * grid.boundary)
        if self.stretch != 1:
            for tangent in np.linalg.svd(np.array([self.normal]))[2][1:]:
                slope = sp.csr_array(sum(map(operator.mul, tangent, grid.gradient)))
                along = slope.T @ sp.diags_array(grid.weights) @ slope
                stiffness = stiffness + (self.stretch**2 - 1) * along
        return inverse_of(sp.diags_array(grid.weights) + self.reach**2 * stiffness, grid.dimension)

    def covariance(self, grid: Grid) -> Covariance:
        """Return it with a variance of 1, where it is far from the boundary and well resolved."""
        if not self.order:
            variances = np.ones(grid.size) if self.reach else grid.weights.mean() / grid.weights
            return Factored.diagonal(np.sqrt(variances))
        key, weights, d = self._replace(order=0), grid.weights, grid.dimension
        # A direction changes from one linearisation to the next, so its factors are not kept.
        solve = self._inverse(grid) if self.normal else grid.kept(key, lambda: self._inverse(grid))
        variance = (
            math.gamma(self.order - d / 2) / math.gamma(self.order) / (4 * math.pi) ** (d / 2)
        )
        scale = np.sqrt(weights * self.reach**d * self.stretch ** (d - 1) / variance)

        def smoothed(rows: Array) -> Array:
            rows = solve(rows)
            for _ in range(self.order // 2 - 1):
                rows = solve(rows * weights)
            return rows

        return Factored(lambda rows: smoothed(rows * scale), lambda rows: smoothed(rows) * scale)

    def evened(self, grid: Grid) -> Covariance:
        """Return it with a variance of 1 at every entry."""
        own = self.covariance(grid)
        if grid.size <= _MOST_EVENED or not self.order:
            return Mapped(own, own.variances(grid.size) ** -0.5)
        draws = own.draws(np.random.default_rng(SEED), _EVENING_DRAWS, grid.size)
        smooth = self._replace(reach=self.reach / 2)._inverse(grid)
        variances, ones = smooth(
            np.array([np.mean(draws**2, axis=0), np.ones(grid.size)]) * grid.weights
        )
        return Mapped(own, np.sqrt(ones / variances))


def pilot(grid: Grid) -> Covariance:
    """Return a covariance that is rougher than most that the readings will choose."""
    kernel = (
        Kernel(0.0, 0)
        if grid.points is None or grid.may_be_unordered
        else Kernel(0.1 * grid.extent, 2)
    )
    return grid.kept("pilot", lambda: kernel.covariance(grid))


def mixture(order: float, even: int, dimension: int, rungs: int, ratio: float) -> Array:
    """Return the shares of the kernels of an even order that add up to a lower order.

    The share u = (ℓ′/ℓ)² of a shorter length has the density u^(ν−1) (1 − u)^(even − order − 1).

    Args:
        order: The order that is wanted, which is ν + dimension/2.
        even: That of the kernels.
        dimension: That of the domain.
        rungs: How many kernels there are, from the length that is wanted down to the mesh's.
        ratio: That of each one's length to the next one's.
    """
    if order == even or rungs == 1:
        return np.eye(rungs)[0]
    gap, depth = even - order, rungs + 6 / math.log(ratio)
    power = max(1 / gap, 1.0) * 2  # These nodes remove the density's pole at u = 1.
    steps = (np.arange(2000) + 0.5) / 2000
    places, widths = depth * steps**power, steps ** (power - 1)
    logs = -2 * math.log(ratio) * np.maximum(places, 1e-300)
    masses = widths * np.exp((order - dimension / 2) * logs) * (-np.expm1(logs)) ** (gap - 1)
    # The last rung takes the variance of all shorter ones, as values at the nodes do. Where that is
    # infinite, it takes their power in the long waves.
    if order - dimension / 2 < 0.5:
        masses *= ratio ** (-dimension * np.maximum(places - (rungs - 1), 0))
    hats = np.maximum(1 - np.abs(np.minimum(places, rungs - 1) - np.arange(rungs)[:, None]), 0)
    return hats @ masses / masses.sum()
