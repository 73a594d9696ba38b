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


@dataclass(frozen=True, eq=False)
class Pattern:
    """What such a prior has learnt.

    Attributes:
        values: The solution that it follows.
        base: Its mean and its wide directions.
        shape: What else a subclass has learnt.
        size: The factor on the covariance.
    """

    values: Array
    base: Gaussian
    shape: Any
    size: float


@dataclass(frozen=True, eq=False)
class Reweighted(Prior):
    """Iteratively reweighted least squares, with the size that the evidence gives in each round."""

    _pattern: Pattern | None = field(default=None, init=False, repr=False)

    @abstractmethod
    def _base(self, unknown: Unknown, evidence: Evidence, values: Array) -> Gaussian:
        """Return the mean and the wide directions for a solution."""

    @abstractmethod
    def _covariance(self, unknown: Unknown, values: Array, shape: Any) -> Covariance:
        """Return the covariance for a solution, up to its size."""

    def _shape(self, unknown: Unknown, evidence: Evidence, values: Array) -> Any:
        return None

    def bind(self, unknown: Unknown) -> Self:
        require_neighbours(self, unknown)
        if self._pattern and len(self._pattern.values) != unknown.grid.size:
            name = type(self).__name__
            raise InputError(f"This {name} was learnt on another mesh. Pass a new {name}().")
        return super().bind(unknown)

    def learn(self, unknown: Unknown, evidence: Evidence) -> Learnt:
        if not (pattern := self._pattern):
            return self.reweighted(unknown, evidence)
        covariance = scaled(pattern.size, self._covariance(unknown, pattern.values, pattern.shape))
        return Learnt(self, replace(pattern.base, covariance=covariance))

    def reweighted(self, unknown: Unknown, evidence: Evidence) -> Learnt:
        values = unknown.clip(evidence.values)
        base = self._base(unknown, evidence, values)
        rest = evidence.beside(base)
        shape = self._pattern.shape if self._pattern else self._shape(unknown, rest, values)
        gram = rest.gram(covariance := self._covariance(unknown, values, shape))
        size = rest.spectrum(gram).learnt(rest.explaining_variance(gram)).factor
        learnt = self._with(_pattern=Pattern(values, base, shape, size), rounds=0)
        return Learnt(learnt, replace(base, covariance=scaled(size, covariance)))
