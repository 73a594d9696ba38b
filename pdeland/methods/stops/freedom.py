"""Counting the degrees of freedom that a run has used, under any penalty."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Self

from pdeland.inference.sketch import Sketch, rank_for
from pdeland.methods.iterate import Iterate
from pdeland.methods.misfit import Evaluation
from pdeland.methods.run import Notes, Part, Run
from pdeland.methods.stops.noise_check import NoiseCheck
from pdeland.methods.stops.spectrum import Scatter, Spectrum
from pdeland.spaces.base import Array
from pdeland.spaces.saved import Saved

import numpy as np


@dataclass
class _Look:
    """What the latest look found. `left_out` is the part of a squared residual not trusted."""

    sketched_norm: float = math.inf
    rank: int = 0
    eigenvalues: list[float] = field(default_factory=list)
    readings: float = 0.0
    left_out: float = 0.0
    variance: float = 0.0
    most_freedom: float = math.inf


def _freedom(eigenvalues: Array, time: float) -> float:
    return float(-np.expm1(-time * np.maximum(eigenvalues, 0)).sum())


def _needed_rank(gram: Array, time: float) -> float:
    """Ask for half as much again if the last third of the sketch still adds a twentieth."""
    rank = len(gram)
    early, whole = (_freedom(np.linalg.eigvalsh(gram[:k, :k]), time) for k in (2 * rank // 3, rank))
    return max(rank_for(whole), 1.5 * rank if whole > 1.05 * early + 0.3 else 0)


class FreedomCount(Part):
    """Takes the run for Landweber's iteration in the geometry of the mirror map's derivative."""

    # A nonlinear F is sketched anew when the residual has fallen by this factor.
    _STALE = 4.0
    # Total variation and sparsity also fit noise by placing their edges and spikes, which the
    # derivative misses. So its count is multiplied, and is at least the noise that has gone.
    _PLACING = 2.0

    _sketch: Sketch | None
    _sketched_at: Array

    def bind(self, run: Run) -> Self:
        bound = super().bind(run)
        bound._look, bound._sketch, bound._sketched_at = _Look(), None, run.start[0].copy()
        return bound

    @property
    def variance(self) -> float:
        """The variance of one reading."""
        return self._look.variance

    @property
    def most_freedom(self) -> float:
        """The degrees of freedom of the Bayesian fit with the most evidence."""
        return self._look.most_freedom

    def _scatter(self, outside: float = 0.0) -> Scatter:
        misfit, readings = self.run.misfit, self._look.readings
        among = misfit.readings if self._look.left_out else readings
        return Scatter(readings, outside, misfit.variance_among(among))

    def risk(self, square: Array | float, freedom: Array | float) -> Array:
        look = self._look
        return self._scatter().risk(np.maximum(square - look.left_out, 0), freedom)

    def noise_square(self, freedom: float) -> float:
        """Return the squared residual that a fit leaves if it holds only noise."""
        return self._look.left_out + self.variance * (self._look.readings - freedom)

    def noise_check(self, square: float, freedom: float) -> NoiseCheck:
        scatter = self._scatter()
        return NoiseCheck(
            max(square - self._look.left_out, 0), scatter.count, freedom, scatter.stated
        )

    def freedom(self, time: float, residual: Array) -> float:
        """Return the degrees of freedom of a fit with this sum of step sizes and this residual."""
        freedom = _freedom(np.array(self._look.eigenvalues), time)
        if not self.run.penalty.places_features:
            return freedom
        missing = np.cumsum(1 - self._sketched().of_data(residual) ** 2 / self.variance)
        return max(self._PLACING * freedom, float(np.max(missing, initial=0)))

    def _sketched(self) -> Sketch:
        if self._sketch is None:
            at, penalty = self.run.misfit.evaluate(self._sketched_at), self.run.penalty
            self._sketch = Sketch(at, penalty.space, penalty.unconstrained)
            self._sketch.grow(max(self._look.rank, rank_for(0)))
        return self._sketch

    def look(self, iterate: Iterate, whole: Evaluation, time: float) -> float:
        """Linearise the mirror map here. Return the least risk that seems within reach."""
        run, look, x = self.run, self._look, iterate.array
        is_stale = whole.norm * self._STALE < look.sketched_norm
        if not look.rank or (is_stale and not run.misfit.operator.is_linear):
            self._sketched_at, look.sketched_norm, self._sketch = x, whole.norm, None
        sketch, covariance = self._sketched(), run.penalty.linearized(iterate.xi, x)
        gram = sketch.gram(covariance)
        while sketch.can_grow and len(sketch) < (needed := _needed_rank(gram, 2 * time)):
            sketch.grow(needed)
            gram = sketch.gram(covariance, known=gram)
        inside = sketch.of_data(whole.residual)
        outside = max(whole.norm**2 - inside @ inside, 0)
        look.rank, look.readings, look.left_out = len(sketch), sketch.reading_count(), 0.0
        reached = sketch.of_change(covariance((iterate.xi - run.start[1])[None])[0])
        spectrum = Spectrum(gram, reached - inside, self._scatter(outside))
        look.most_freedom = math.inf
        if sketch.is_complete or look.rank >= rank_for(spectrum.likeliest.freedom):
            spectrum = spectrum.with_scatter(spectrum.trusted_scatter())
            if not run.penalty.places_features:
                look.most_freedom = spectrum.likeliest.freedom
        look.readings, look.left_out = spectrum.scatter.count, outside - spectrum.scatter.outside
        look.eigenvalues, look.variance = spectrum.values.tolist(), spectrum.least_variance

        later = spectrum.times[spectrum.times >= time]
        gains = spectrum.fitted(2 * later) @ (inside @ spectrum.vectors) ** 2
        freedoms = spectrum.fitted(time + later).sum(axis=1)
        freedoms *= self._PLACING if self.run.penalty.places_features else 1
        risks = self.risk(whole.norm**2 - gains, freedoms)
        return float(np.min(risks[freedoms <= look.most_freedom], initial=math.inf))

    def memory(self) -> dict[str, Saved]:
        return {"sketched_at": self._saved(self._sketched_at)}

    def notes(self) -> Notes:
        return {"look": asdict(self._look)}

    def restore(self, arrays: Mapping[str, Saved], notes: Notes) -> None:
        self._look = _Look(**notes["look"])
