"""Learning what is left out of the noise, from the residuals of a linear problem."""

from dataclasses import replace

from pdeland.inference.evidence import LinearData, NoiseScale
from pdeland.inference.linearisation import Linearisation
from pdeland.inference.noise.model import Noise
from pdeland.inference.noise.weighting import Weighting
from pdeland.inference.posterior import NormalPosterior
from pdeland.spaces.base import Array
from pdeland.spaces.stacks import diagonal_weights, entry_shares

import numpy as np

_MEDIAN_OF_SIZE = 0.6744897501960817  # Of a standard normal number.


class NoiseFit:
    """The noise of a run. Every call is collective.

    Attributes:
        scale: s², the variance of a reading of weight 1.
        trust: Each reading's probability of being no outlier, or None.
        is_redundant: Whether the residual that no unknown can change is left out of s².
    """

    # No noise is taken for less than this share of the readings, which solvers can deliver.
    _FINEST = 1e-9
    # Readings whose noise is less than this many times that are exact.
    _EXACT = 1e4
    # Outliers' errors have this many standard deviations as the width of their Cauchy density.
    _OUTLIER_WIDTH = 20.0
    # A reading is reported as an outlier below this probability.
    _DISTRUSTED = 0.05

    scale: NoiseScale

    def __init__(self, weighting: Weighting) -> None:
        self._weighting, self.noise, operator = weighting, weighting.noise, weighting.operator
        self._space = space = operator.codomain
        self._shares = entry_shares(space)
        self._sizes = None if weighting.parts is None else np.ones(2)
        self.trust = 1.0 * space.counted if self.noise.robust else None
        self.is_redundant = False

    def start(self, data: LinearData) -> None:
        """Take a first s² from the statement, or else from this first linear problem."""
        weighting, space = self._weighting, self._space
        square = space.norm(np.where(space.counted, weighting.data, 0.0)) ** 2
        least = float(self._FINEST**2 * (square or data.signal @ data.signal or 1) / data.count)
        if self._sizes is not None:
            self.scale = NoiseScale(1.0).fixed()
        elif weighting.level and weighting.unit:
            is_plain = diagonal_weights(space) is not None
            stated = weighting.unit**2 if is_plain else weighting.level**2 / data.count
            floor = weighting.operator.least_chi_squared
            self.scale = NoiseScale(
                stated, stated, self.noise.confidence, min(least, stated), floor
            )
        else:
            rest = data.count - len(data.signal)
            guess = (
                data.outside / rest if rest >= 1 else 1e-4 * data.signal @ data.signal / data.count
            )
            self.scale = NoiseScale(max(float(guess), least), least=least)

    @property
    def is_negligible(self) -> bool:
        """Whether the readings seem to be exact."""
        return not self.scale.stated and self.scale.variance < self._EXACT**2 * self.scale.least

    @property
    def has_weights(self) -> bool:
        return self.trust is not None or self._sizes is not None

    @property
    def _precisions(self) -> Array:
        parts = self._weighting.parts
        if parts is None or self._sizes is None:
            return np.ones(self._space.size)
        return parts.sum(axis=0) / (self._sizes @ parts)

    @property
    def weights(self) -> Array | None:
        """The factor on each reading's weight, unless it is 1."""
        if not self.has_weights:
            return None
        return self._precisions * (1.0 if self.trust is None else self.trust)

    def _sum(self, values: Array) -> Array:
        return self._space.total(values @ self._shares)

    def trusted(self, count: float) -> float:
        """Return how many of so many readings are no outliers."""
        return count if self.trust is None else float(self._sum(self.trust))

    def counted(self, data: LinearData) -> LinearData:
        """Return the linear problem with only those readings that tell of the noise."""
        count = self.trusted(data.count)
        if self.is_redundant:
            return replace(data, count=min(len(data.signal), count), outside=0.0)
        return replace(data, count=count)

    def refit_scale(self, posterior: NormalPosterior) -> float:
        """Take MacKay's step towards the likeliest s². Return the change of its logarithm."""
        data, scale, freedom = posterior.data, self.scale, posterior.freedom
        gap = posterior.signal - posterior.response(posterior.mean())
        square = data.outside + scale.variance * gap @ gap
        share = freedom / max(data.count, 1e-3)
        found = float(scale.estimate(square, data.count - freedom))
        if scale.least_chi_squared and square and not scale.is_exact:
            # The residual grows about as s² does. Readings that the start fits cannot raise it.
            shortfall = scale.least_chi_squared * scale.stated * data.count / square
            found = max(found, min(scale.variance * shortfall**0.7, 10 * scale.stated))
        if not scale.confidence and share > 1 - scale.spare_share and freedom > len(posterior.wide):
            found = max(found, scale.variance)
        self.scale = replace(scale, variance=found)
        return abs(np.log(found / scale.variance))

    def refit_weights(
        self, linear: Linearisation, posterior: NormalPosterior, *, is_wary: bool
    ) -> float:
        """Judge each reading by its leave-one-out residual. Return the largest change of a weight.

        Args:
            linear: That of the posterior.
            posterior: The present one.
            is_wary: Whether outliers may still inflate the noise and the prior. Then the residuals
                are measured against their own median.
        """
        before, space = self.weights, self._space
        assert before is not None
        own = diagonal_weights(space) * self._precisions
        residual = linear.residual(posterior.mean()) * np.sqrt(own / self.scale.variance)
        spread = linear.variances(posterior.row_covariances()) * own / posterior.variance
        trust = 1.0 * space.counted if self.trust is None else self.trust
        spare = np.maximum(1 - trust * spread, 1e-12)
        if self.trust is not None:
            scores = np.abs(residual) / np.sqrt(spare * (spare + spread))
            everyone = np.concatenate(space.comm.allgather(scores[self._shares > 0]))
            typical = max(float(np.median(everyone)) / _MEDIAN_OF_SIZE, 1e-12)
            # Most readings are no outliers, even if the stated noise is far too small.
            found = self._trust(scores / (typical if is_wary else max(typical / 2, 1)))
            # Half steps keep two neighbours from blaming each other in turn.
            self.trust = np.where(found < self._DISTRUSTED, found, (self.trust + found) / 2)
        if (parts := self._weighting.parts) is not None and self._sizes is not None:
            shares = trust * parts / (self._sizes @ parts)
            found, expected = self._sum(shares * residual**2), self._sum(shares * spare)
            is_learnt = [self.noise.std is None, self.noise.relative is None]
            factors = np.where(is_learnt, (found + 1e-12) / (expected + 1e-12), 1)
            self._sizes = np.maximum(self._sizes * factors, self._FINEST)
        assert self.weights is not None
        change = np.abs(self.weights - before) / self._precisions
        if self.trust is not None:  # A wild reading pulls even with a small weight.
            change = np.maximum(
                change, np.minimum(np.abs(self.trust - trust) * np.abs(residual), 1)
            )
        return space.largest(change * space.counted)

    def _trust(self, scores: Array) -> Array:
        assert self.trust is not None
        space, width = self._space, self._OUTLIER_WIDTH
        # The share of outliers has Jeffreys's prior.
        outliers = self._sum(space.counted - self.trust) + 0.5
        odds = min(outliers / (space.dimension + 1 - outliers), 1.0)
        logs = np.log(odds * np.sqrt(2 / np.pi) * width / (width**2 + scores**2)) + scores**2 / 2
        return space.counted / (1 + np.exp(np.minimum(logs, 700)))

    def distrusted(self) -> tuple[int, ...]:
        """Return the places of the outliers among all readings."""
        if self.trust is None:
            return ()
        space = self._space
        far = space.positions[space.counted & (self.trust < self._DISTRUSTED)]
        return tuple(np.unique(np.concatenate(space.comm.allgather(far))).tolist())

    def learnt(self) -> Noise:
        return self._weighting.learnt(self.scale.variance, self._sizes)

    def folds(self, linearisation: Linearisation, count: int) -> list[Array]:
        """Deal the readings into folds by their size, which their order does not change."""
        space = self._space
        own = np.array([linearisation.at.unscreened, self._weighting.data])[:, space.counted]
        places = space.positions[space.counted]
        keys, everyone = (np.concatenate(space.comm.allgather(a), axis=-1) for a in (own, places))
        everyone, first = np.unique(everyone, return_index=True)
        turns = np.argsort(np.lexsort(keys[:, first]))[np.searchsorted(everyone, places)]
        fold = np.full(space.size, -1)
        # Readings that repeat each other are neighbours in that order, and are left out together.
        run = max(round(len(everyone) / len(linearisation)), 1) if self.is_redundant else 1
        fold[space.counted] = turns // run % count
        return [fold == index for index in range(min(count, len(everyone)))]
