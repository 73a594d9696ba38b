"""How well a filtered solution of the linearised problem predicts the data.

With G = F′ C F′* and its eigenvalues λ, Landweber's iteration for a time t fits the share
f = 1 − exp(−tλ) of the data's coordinate b along each eigenvector. Σf are its degrees of freedom.
"""

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from pdeland.inference.noise.model import STATED_READINGS
from pdeland.spaces.base import Array

import numpy as np


@dataclass(frozen=True)
class Scatter:
    """What is known of the noise, apart from the coordinates in a sketch.

    Attributes:
        count: How many readings tell of the noise.
        outside: The squared norm of the part of their residual that lies outside the sketch.
        stated: The variance of one reading as the user gave it, or None.
    """

    count: float
    outside: float
    stated: float | None

    # With no stated noise, a fit to so many readings leaves this share of them to tell it.
    _SPARE, _SEVERAL = 0.1, 20

    @property
    def most_freedom(self) -> float:
        is_limited = self.stated is None and self.count >= self._SEVERAL
        return (1 - self._SPARE) * self.count if is_limited else np.inf

    def _pooled(self, inside: Array | float) -> tuple[Array | float, float]:
        extra = 0 if self.stated is None else STATED_READINGS
        square = inside + self.outside + extra * (self.stated or 0.0)
        return np.maximum(square, np.finfo(float).tiny), self.count + extra

    def risk(self, inside: Array | float, freedom: Array | float) -> Array:
        """Estimate the squared error of the predicted readings, in variances, up to a constant.

        This is generalised cross-validation. As the stated deviation gains weight, it becomes the
        unbiased estimate ‖r‖²/s² + 2Σf.
        """
        square, count = self._pooled(inside)
        return count * (np.log(square) - 2 * np.log(np.maximum(count - freedom, 1e-3)))

    def variance(self, inside: float, freedom: float) -> float:
        """Estimate the variance of one reading from a fit."""
        square, count = self._pooled(inside)
        return float(square / max(count - freedom, 1.0))

    def surprise(self, inside: Array | float, log_determinant: Array | float) -> Array:
        """Return −2 log of the evidence, for the likeliest variance, up to a constant."""
        square, count = self._pooled(inside)
        return count * np.log(square / max(count, 1)) + log_determinant


class Fit(NamedTuple):
    """A filtered solution: its time t, degrees of freedom, score and variance of a reading."""

    time: float
    freedom: float
    score: float
    variance: float


class Spectrum:
    """The eigenpairs of G, and the data's coordinates along them."""

    # Eigenvalues below this share of the largest are rounding.
    _ROUNDING = 1e-14
    _TIMES_A_DECADE = 16
    # Readings are redundant, or the model errs, if the noise in the sketch has this many times the
    # variance of that outside, and if chance would explain that in fewer than 1 case in 300.
    _LOUDER, _SIGNIFICANT = 1.6, 9.0
    # So many readings give a variance to a third.
    _ENOUGH = 20

    def __init__(self, gram: Array, signal: Array, scatter: Scatter) -> None:
        values, self.vectors = np.linalg.eigh((gram + gram.T) / 2)
        largest = np.max(values, initial=0.0)
        self.values = np.where(values > self._ROUNDING * largest, values, 0.0)
        self.signal, self.scatter = signal @ self.vectors, scatter
        decades = -np.log10(self._ROUNDING) + 2
        steps = np.logspace(-2, decades - 2, int(decades * self._TIMES_A_DECADE) + 1)
        times = np.append(0.0, steps / largest if largest else [])
        self.times = times[self.fitted(times).sum(axis=1) <= scatter.most_freedom]

    def fitted(self, time: Array | float) -> Array:
        """Return f, with a row for each time."""
        return -np.expm1(-np.multiply.outer(time, self.values))

    def _bayesian(self) -> tuple[Array, Array, Array]:
        gains = np.multiply.outer(self.times, self.values)
        inside = (1 / (1 + gains)) @ self.signal**2
        return gains, inside, self.scatter.surprise(inside, np.log1p(gains).sum(axis=1))

    @cached_property
    def likeliest(self) -> Fit:
        """The Bayesian fit under the prior covariance t·s²·C, for the t of the most evidence."""
        gains, inside, scores = self._bayesian()
        best = int(np.argmin(scores))
        freedom = float(np.sum(gains[best] / (1 + gains[best])))
        return Fit(self.times[best], freedom, scores[best], self.scatter.variance(inside[best], 0))

    def trusted_scatter(self) -> Scatter:
        """Leave out the readings' part outside the sketch, if it is much quieter than the rest.

        Errors of the model, and errors that readings share, lie where the unknown can fit them.
        The quiet remainder would make them look like signal.
        """
        whole, rank = self.scatter, len(self.values)
        rest = whole.count - rank
        if rest < 1:
            return whole
        own = replace(whole, count=rank, outside=0.0)
        together, apart = (
            self.with_scatter(replace(s, stated=None)).likeliest for s in (whole, own)
        )
        quiet = max(whole.outside / rest, np.finfo(float).tiny)
        gain = together.score - apart.score - rest * np.log(quiet)
        return own if apart.variance > self._LOUDER * quiet and gain > self._SIGNIFICANT else whole

    def with_scatter(self, scatter: Scatter) -> "Spectrum":
        other = copy.copy(self)
        other.scatter = scatter
        vars(other).pop("likeliest", None)
        return other

    @property
    def least_variance(self) -> float:
        """A variance of one reading that is not raised by signal which C cannot express."""
        rest, variance = self.scatter.count - len(self.values), self.likeliest.variance
        return min(variance, self.scatter.outside / rest) if rest >= self._ENOUGH else variance
