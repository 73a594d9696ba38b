"""The marginal likelihood of a linear problem, by which priors learn what is left out of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

from pdeland.inference.covariances import Covariance, Gaussian, Rows, Sum
from pdeland.spaces.base import Array, ArrayMap

import numpy as np
from scipy.linalg import solve_triangular


@dataclass(frozen=True)
class NoiseScale:
    """What is known of s², the variance of a reading of weight 1.

    Attributes:
        variance: Its present estimate.
        stated: As the user gave it, or 0.
        confidence: For how many readings that statement counts. Infinity makes it exact.
        least: It is never taken for less.
        least_chi_squared: A fit must leave this share of the stated variance in the residual.
    """

    variance: float
    stated: float = 0.0
    confidence: float = 0.0
    least: float = 0.0
    least_chi_squared: float = 0.0

    # If nothing is stated, a fit leaves this share of the readings to tell the noise.
    spare_share = 0.1

    @property
    def is_exact(self) -> bool:
        return self.confidence == np.inf

    def fixed(self) -> "NoiseScale":
        return NoiseScale(self.variance, self.variance, np.inf)

    def estimate(self, square: Array | float, count: float) -> Array:
        """Return the likeliest s², given a sum of so many squares."""
        if self.is_exact:
            return np.full(np.shape(square), self.stated)
        pooled = (square + self.confidence * self.stated) / max(count + self.confidence, 1e-3)
        return np.maximum(pooled, self.least)

    def deviance(self, square: Array | float, count: float, variance: Array | float) -> Array:
        """Return −2 log of the density of those squares and of s², up to a constant."""
        extra = 0.0 if self.is_exact else self.confidence
        return (square + extra * self.stated) / variance + (count + extra) * np.log(variance)


class Mix:
    """A matrix M that combines the rows of F′. It remembers M F′ C F′ᵀ Mᵀ for each covariance C.

    Args:
        apply: Applies a factor of M to each row of a stack.
        transposed: Likewise, its transpose.
        inner: The other factor, which acts first.
    """

    def __init__(self, apply: ArrayMap, transposed: ArrayMap, inner: "Mix | None" = None) -> None:
        self._apply, self._transposed, self._inner = apply, transposed, inner
        self._grams: WeakKeyDictionary[Covariance, Array] = WeakKeyDictionary()

    def __call__(self, rows: Array) -> Array:
        return self._apply(self._inner(rows) if self._inner else rows)

    def transposed(self, rows: Array) -> Array:
        rows = self._transposed(rows)
        return self._inner.transposed(rows) if self._inner else rows

    def gram(self, rows: Rows, covariance: Covariance) -> Array:
        if isinstance(covariance, Sum) and covariance.terms:
            return sum(f * self.gram(rows, own) for f, own in covariance.terms.values())  # type: ignore[return-value]
        if covariance not in self._grams:
            inner = self._inner.gram(rows, covariance) if self._inner else rows.gram(covariance)
            self._grams[covariance] = self._apply(self._apply(inner).T)
        return self._grams[covariance]


@dataclass(frozen=True, eq=False)
class LinearData:
    """signal = mix(Σ rowsᵢ zᵢ) + noise, for the unknowns' values zᵢ on their grids.

    The noise is white, with the variance s².

    Attributes:
        rows: For each unknown, F′ in the basis of a sketch.
        outside: The sum of squares of the readings' residual that no unknown can change.
        count: The number of readings.
    """

    rows: Sequence[Rows]
    mix: Mix
    signal: Array
    outside: float
    count: float

    def response(self, index: int, columns: Array) -> Array:
        """Return the signal of one unknown's values, or a row of it for each row of them."""
        return self.mix(columns @ self.rows[index].array.T)

    def gram(self, index: int, covariance: Covariance) -> Array:
        return self.mix.gram(self.rows[index], covariance)

    def less(self, index: int, values: Array) -> "LinearData":
        return replace(self, signal=self.signal - self.response(index, values))

    def _whitened(self, vectors: Array, gains: Array) -> "LinearData":
        """Take a further noise into account, whose variance is s² · gainᵢ along vectorᵢ."""
        shrunk = 1 - 1 / np.sqrt(1 + gains)

        def whiten(rows: Array) -> Array:
            return rows - ((rows @ vectors) * shrunk) @ vectors.T

        return replace(self, mix=Mix(whiten, whiten, self.mix), signal=whiten(self.signal))

    def beside(self, index: int, other: Gaussian, variance: float) -> "LinearData":
        """Return the problem that is left if this part of the unknowns counts as noise."""
        data = self.less(index, other.mean)
        if (gram := data.gram(index, other.covariance)).any():
            values, vectors = np.linalg.eigh(gram / variance)
            data = data._whitened(vectors, values.clip(0))
        response = data.response(index, other.columns).T / np.sqrt(variance)
        vectors, sizes, _ = np.linalg.svd(response, full_matrices=False)
        used = float(np.sum(sizes**2 / (1 + sizes**2)))
        return replace(data._whitened(vectors, sizes**2), count=self.count - used)


class Size(NamedTuple):
    """The factor on a covariance, −2 log of the marginal likelihood up to a constant, and s²."""

    factor: float
    deviance: float
    noise: float


class Evidence:
    """What the readings say of one unknown, when all else counts as noise.

    Attributes:
        data: The linear problem, in which the unknown has the place `index`.
        noise: What is known of the noise's size.
        values: The unknown's present estimate on its grid.
    """

    # Eigenvalues below this share of the largest are rounding.
    _ROUNDING = 1e-14
    # The ratios of the largest eigenvalue to the noise, over which sizes are integrated.
    _GAINS = np.logspace(-3, 14, 17 * 12 + 1)
    # An estimate without a prior shows a change if it is this many standard deviations from 0.
    _SIGNIFICANT = 3.0
    # A response that is this share of its terms has cancelled, as far as a solver can tell.
    _CANCELLED = 1e-5

    def __init__(self, data: LinearData, index: int, noise: NoiseScale, values: Array) -> None:
        self.data, self.index, self.noise, self.values = data, index, noise, values

    def beside(self, part: Gaussian) -> "Evidence":
        """Return the evidence of what this part of the unknown leaves."""
        data = self.data.beside(self.index, part, self.noise.variance)
        return Evidence(data, self.index, self.noise, self.values)

    def gram(self, covariance: Covariance) -> Array:
        return self.data.gram(self.index, covariance)

    def explaining_variance(self, gram: Array) -> float:
        """Return the factor on a covariance with which it would explain all of the signal."""
        square = self.data.signal @ self.data.signal + self.noise.variance
        return float(square / trace) if (trace := np.trace(gram)) > 0 else 0.0

    def shown_changes(self, origin: Array, columns: Array) -> tuple[Array, Array]:
        """Return how far the readings clearly move these directions, and how far they could."""
        data = self.data.less(self.index, origin)
        response = data.response(self.index, columns)
        norms = np.linalg.norm(response, axis=1)
        terms = np.linalg.norm(np.abs(columns) @ np.abs(data.rows[self.index].array).T, axis=1)
        plain = np.linalg.norm(columns @ data.rows[self.index].array.T, axis=1)
        norms[(norms == 0) | (plain <= self._CANCELLED * terms)] = np.inf
        inverse = np.linalg.pinv(response.T / norms, rcond=1e-7) / norms[:, None]
        changes = inverse @ data.signal
        square = data.outside + np.sum((data.signal - changes @ response) ** 2)
        variance = max(square / max(data.count - len(columns), 1), self.noise.stated)
        doubts = self._SIGNIFICANT**2 * variance * np.sum(inverse**2, axis=1)
        reach = np.sqrt(data.signal @ data.signal + self.noise.variance) / norms
        return np.sqrt(np.maximum(changes**2 - doubts, 0)), reach

    def solution(self, prior: Gaussian) -> Array:
        """Return the posterior mean under this prior, for less than a whole posterior costs."""
        data, gram = self.data.less(self.index, prior.mean), self.gram(prior.covariance)
        variance = max(self.noise.variance, self._ROUNDING * np.trace(gram))
        factor = np.linalg.cholesky(gram + variance * np.eye(len(gram)))
        given = np.vstack([data.response(self.index, prior.columns), data.signal])
        both = solve_triangular(factor, given.T, lower=True)
        wide, signal = both[:, :-1], both[:, -1]
        basis, triangle = np.linalg.qr(np.vstack([wide, np.eye(wide.shape[1])]))
        shift = np.linalg.solve(triangle, signal @ basis[: len(signal)])
        weights = solve_triangular(factor, signal - wide @ shift, lower=True, trans="T")
        force = data.mix.transposed(weights) @ data.rows[self.index].array
        return prior.mean + shift @ prior.columns + prior.covariance(force[None])[0]

    def spectrum(self, gram: Array) -> "Spectrum":
        return Spectrum(self, gram)


class Spectrum:
    """The marginal likelihood of one covariance, as a function of the factor on it."""

    def __init__(self, evidence: Evidence, gram: Array) -> None:
        self._evidence, (values, self._vectors) = evidence, np.linalg.eigh(gram)
        self._largest = float(np.max(values, initial=0.0))
        self._values = np.where(values > evidence._ROUNDING * self._largest, values, 0.0)
        self._signal = evidence.data.signal @ self._vectors

    def _terms(self, ratios: Array) -> tuple[Array, Array]:
        gains = np.multiply.outer(ratios, self._values)
        return 1 / (1 + gains), np.log1p(gains).sum(axis=1)

    @cached_property
    def _on_grid(self) -> tuple[Array, Array, Array]:
        ratios = self._evidence._GAINS / self._largest
        return ratios, *self._terms(ratios)

    def _deviances(
        self, ratios: Array, left: Array, logs: Array, noise: NoiseScale, extra: Array | None
    ) -> tuple[Array, Array]:
        """Return the deviance and s² for each ratio of the factor to s²."""
        data = self._evidence.data
        square = left @ self._signal**2 + data.outside
        if extra is not None:  # Woodbury's identity for a few further columns.
            along = self._evidence.data.response(self._evidence.index, extra) @ self._vectors
            inner = ratios[:, None, None] * ((left[:, None] * along) @ along.T) + np.eye(len(along))
            pull = ((left * self._signal) @ along.T)[..., None]
            square = square - ratios * np.sum(pull * np.linalg.solve(inner, pull), axis=(1, 2))
            logs = logs + np.linalg.slogdet(inner)[1]
        share = np.sum(1 - left, axis=1) / max(data.count, 1e-3)
        variances = noise.estimate(np.maximum(square, data.outside), data.count)
        deviances = noise.deviance(square, data.count, variances) + logs
        is_allowed = (share <= 1 - noise.spare_share) | (noise.confidence > 0) | (share == share[0])
        return np.where(is_allowed, deviances, np.inf), variances

    def at(self, factor: float, extra: Array | None = None) -> Size:
        """Judge a given factor, under the present estimate of the noise."""
        noise = self._evidence.noise.fixed()
        ratios = np.array([factor / noise.variance])
        deviance = self._deviances(ratios, *self._terms(ratios), noise, extra)[0][0]
        return Size(factor, float(deviance), noise.variance)

    def learnt(self, typical: float, extra: Array | None = None) -> Size:
        """Integrate over the factor, whose root has a half-Cauchy prior.

        That prior is flat near 0, so a signal that is lost in the noise keeps its error bars.

        Args:
            typical: The prior's median for the factor.
            extra: Columns whose outer products add to the covariance.
        """
        if not (self._largest and typical):
            return self.at(typical, extra)
        ratios = self._on_grid[0]
        deviances, variances = self._deviances(*self._on_grid, self._evidence.noise, extra)
        relative = ratios * variances / typical
        deviances = deviances - np.log(relative) + 2 * np.log1p(relative)
        weights = np.exp((deviances.min() - deviances) / 2)
        factor, noise = np.exp(np.log([ratios * variances, variances]) @ weights / weights.sum())
        return Size(float(factor), float(deviances.min() - 2 * np.log(weights.sum())), float(noise))
