"""Priors that are normal once a pattern is known, and that take it from their own solution."""

from abc import abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, Self

from pdeland.errors import InputError
from pdeland.inference.covariances import Covariance, Gaussian, scaled
from pdeland.inference.evidence import Evidence
from pdeland.inference.priors.base import Learnt, Prior, require_neighbours
from pdeland.inference.unknowns import Unknown
from pdeland.spaces.base import Array

import numpy as np

# The shape is learnt once the pattern has lost the first solution's ripples, and as it sharpens.
_SHAPING_ROUNDS = (1, 3, 8)


@dataclass(frozen=True, eq=False)
class Pattern:
    """What such a prior has learnt.

    Attributes:
        widths: What it has taken from the solution, for each entry.
        base: Its mean and its wide directions.
        shape: What else a subclass has learnt.
        size: The factor on the covariance.
        rounds: How many have led to it.
        points: Those of its grid.
    """

    widths: Array
    base: Gaussian
    shape: Any
    size: float
    rounds: int
    points: Array | None


def _is_same(points: Array | None, others: Array | None) -> bool:
    if points is None or others is None:
        return points is others
    return points.shape == others.shape and np.abs(points - others).max() <= 1e-6 * np.ptp(points)


@dataclass(frozen=True, eq=False)
class Reweighted(Prior):
    """Iteratively reweighted least squares, with the size that the evidence gives in each round."""

    _pattern: Pattern | None = field(default=None, init=False, repr=False)

    @abstractmethod
    def _base(self, unknown: Unknown, evidence: Evidence, values: Array) -> Gaussian:
        """Return the mean and the wide directions for a solution."""

    @abstractmethod
    def _widths(self, unknown: Unknown, values: Array) -> Array:
        """Return the pattern of a solution."""

    @abstractmethod
    def _covariance(self, unknown: Unknown, widths: Array, shape: Any) -> Covariance:
        """Return the covariance for a pattern, up to its size."""

    def _shape(self, unknown: Unknown, evidence: Evidence, widths: Array) -> Any:
        return None

    def bind(self, unknown: Unknown) -> Self:
        require_neighbours(self, unknown)
        if self._pattern and not _is_same(self._pattern.points, unknown.grid.points):
            name = type(self).__name__
            raise InputError(f"This {name} was learnt on another mesh. Pass a new {name}().")
        return super().bind(unknown)

    def learn(self, unknown: Unknown, evidence: Evidence) -> Learnt:
        if not (pattern := self._pattern):
            return self.reweighted(unknown, evidence)
        covariance = scaled(pattern.size, self._covariance(unknown, pattern.widths, pattern.shape))
        return Learnt(self, replace(pattern.base, covariance=covariance))

    def reweighted(self, unknown: Unknown, evidence: Evidence) -> Learnt:
        values = unknown.clip(evidence.values)
        base = self._base(unknown, evidence, values)
        rest, widths = evidence.beside(base), self._widths(unknown, values)
        shape, done = (self._pattern.shape, self._pattern.rounds) if self._pattern else (None, 0)
        if done in _SHAPING_ROUNDS:
            shape = self._shape(unknown, rest, widths)
        gram = rest.gram(covariance := self._covariance(unknown, widths, shape))
        size = rest.spectrum(gram).learnt(rest.explaining_variance(gram)).factor
        learnt = self._with(
            _pattern=Pattern(widths, base, shape, size, done + 1, unknown.grid.points), rounds=0
        )
        return Learnt(learnt, replace(base, covariance=scaled(size, covariance)))
