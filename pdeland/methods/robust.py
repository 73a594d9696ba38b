"""The Huber-type misfit of `landweber`, which limits the pull of readings far from the fit."""

import math
from collections.abc import Sequence

from pdeland.methods.misfit import Misfit
from pdeland.spaces.base import Array, Space
from pdeland.spaces.product import ProductSpace
from pdeland.spaces.stacks import diagonal_weights, entry_shares

import numpy as np


class Outliers:
    """Judges the residuals in one space of data. Deviations are in the data's norm."""

    # Huber's function lets a reading pull in proportion up to this many deviations, which changes
    # 1 clean reading in 400. From the second number on, the pull fades.
    _FULL_PULL, _FADING = 3.0, 6.0
    # A clean reading lies this far out less than once in 100,000.
    _DISTRUSTED = 4.5

    def __init__(self, space: Space) -> None:
        self._space, weights = space, diagonal_weights(space)
        if weights is None:
            noise = space.random(np.random.default_rng(0))
            weights = space.counted * space.dot(noise, noise) / space.dimension
        self.roots, self._shares = np.sqrt(weights), entry_shares(space)

    def deviation(self, residual: Array) -> float:
        """Estimate the deviation of one reading. Up to a tenth of them may be wild."""
        squares, square = (self.roots * residual) ** 2, math.inf
        for _ in range(100):
            clipped = np.minimum(squares, self._FULL_PULL**2 * square)
            before, square = (
                square,
                self._space.total(self._shares @ clipped) / self._space.dimension,
            )
            if square >= 0.999 * before or not square:
                break
        return math.sqrt(square)

    def tamed(self, residual: Array, deviation: float) -> Array:
        """Return the residual with the pull of far readings limited."""
        tiny = np.finfo(float).tiny
        nearness = deviation / np.maximum(np.abs(self.roots * residual), 1e-3 * deviation + tiny)
        pull = np.minimum(self._FULL_PULL * nearness, 1) * np.minimum(self._FADING * nearness, 1)
        return residual * pull

    def distrusted(self, residual: Array, deviation: float, limit: float = _DISTRUSTED) -> Array:
        """Return the places of the far readings among all, the same on every rank."""
        space = self._space
        far = space.positions[np.abs(self.roots * residual) > limit * deviation]
        return np.unique(np.concatenate(space.comm.allgather(far)))


def deviation_of(misfit: Misfit, outliers: Outliers, residual: Array) -> float:
    stated = misfit.variance_among(misfit.readings) or 0.0
    return max(outliers.deviation(residual), stated**0.5)


def make_robust(misfit: Misfit) -> None:
    """Limit the pull of far readings in every residual from now on."""

    def screen(batch: Sequence[int], residual: Array) -> Array:
        outliers = Outliers(ProductSpace([misfit.equations[i].codomain for i in batch]))
        return outliers.tamed(residual, deviation_of(misfit, outliers, residual))

    misfit.screens.append(screen)
    misfit.is_robust = True
