"""Gauss–Newton steps with Levenberg–Marquardt damping, which lower the posterior's objective.

Let z̄ = Σ wₖ zₖ be the mean over the members of an average. Twice the objective is

    ‖F(z̄) − y‖² + Σ wₖ (‖F′(zₖ − z̄)‖² + ‖zₖ − μₖ‖²),

in the norms of the noise and of each member's prior. For one member that is −2 log posterior.
Where a zₖ still lies a little beyond a bound, F is continued by its linearisation.
"""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from pdeland.errors import SolverError
from pdeland.inference.evidence import LinearData
from pdeland.inference.learning import Learning, Mixture
from pdeland.inference.linearisation import Linearisation, Residual
from pdeland.inference.posterior import NormalPosterior, Point
from pdeland.spaces.base import Array

import numpy as np

_LOG = logging.getLogger(__name__)


@dataclass(frozen=True)
class Thresholds:
    """Those of the steps.

    Attributes:
        settled: The steps end with one whose squared length, in posterior standard deviations, is
            this much for each degree of freedom. The second figure is for numbers alone.
        near: A step is straight if its linearisation missed the readings at its end by less than so
            many standard deviations, as a root mean square over the degrees of freedom.
        same: After a step that missed them by less than this, nothing is learnt anew.
        most_setbacks: Learning ends after so many steps that are hardly shorter than an earlier one.
        most_steps: Likewise, how many there may be.
        first_radius: A number or a level changes by at most this share of its size at first.
        sufficient: A step must gain this share of what its linearisation predicts.
        corrections: How often a step is solved again with the residual at its end. That bends it
            along a curved valley, for one PDE solve and no new linearisation.
    """

    settled: tuple[float, float] = (0.02, 1e-5)
    near: float = 1.0
    same: float = 0.2
    most_setbacks: int = 2
    most_steps: tuple[int, int] = (30, 200)
    first_radius: float = 0.75
    sufficient: float = 0.05
    corrections: int = 4


class _Path:
    """One member's way from its last values, and the change of its terms of the objective.

    The prior's norm of those values would need the inverse of a covariance. A lower bound takes
    its place, which is exact if the prior has not changed. So a gain is never overstated.
    """

    def __init__(self, posterior: NormalPosterior, values: Array, force: Array | None) -> None:
        self.posterior, self.origin, self._square = posterior, posterior.point_at(values), 0.0
        self._force = force
        self._tests = [] if force is None else [(force, posterior.prior_times(force[None])[0])]
        self.full = posterior.mode()
        self._tests.append((self.full.force, self.full.rest))

    def force_at(self, point: Point) -> Array:
        return point.force + (0.0 if self._force is None else point.kept * self._force)

    def prior_change(self, point: Point) -> float:
        origin, added = self.origin, point.rest - point.kept * self.origin.rest
        forces, images = map(np.array, zip(*self._tests, (point.force, added), strict=True))
        gram = forces @ images.T
        sizes = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), np.inf))
        along = forces @ origin.rest / sizes
        inverse = np.linalg.pinv((gram + gram.T) / 2 / np.outer(sizes, sizes), 1e-8, hermitian=True)
        self._square = max(self._square, along @ inverse @ along)
        rest = (point.kept**2 - 1) * self._square + point.force @ (
            2 * point.kept * origin.rest + added
        )
        return float(rest + np.sum(point.coefficients**2 - origin.coefficients**2))

    def stride(self, point: Point) -> float:
        """Return the largest change of a number or a level, in its own size."""
        change = (point.coefficients - self.origin.coefficients) / self.posterior.units
        return float(np.max(np.abs(change), initial=0))


class _Trial[E](NamedTuple):
    gain: float
    points: dict[int, Point]
    values: Array
    at: E
    bend: float


class GaussNewton[E: Residual]:
    """Learns, steps and linearises in turn. Every call is collective.

    Attributes:
        mixture: The posterior on the last linearisation.
        values: The present x, on the grids.
        at: F there.
        share: 1/(1 + λ), for the damping λ of the last step.
        is_finished: Whether no step is to follow.
        distance: That of the last full step, in posterior standard deviations, as a root mean
            square over the degrees of freedom.
    """

    thresholds = Thresholds()
    mixture: Mixture

    def __init__(
        self, learning: Learning, evaluate: Callable[[Array], E], x: Array, is_linear: bool
    ) -> None:
        self.learning, self._unknowns, self._is_linear = learning, learning.unknowns, is_linear
        self._evaluate = lambda values: evaluate(self._unknowns.array(values))
        self.values = self._unknowns.clip(self._unknowns.restrict(x))
        self.at = self._evaluate(self.values)
        self._linear = Linearisation(self._unknowns, self.at, self.values)
        self._last: dict[int, tuple[Array, Array]] = {}
        self._is_few = self._unknowns.are_numbers
        self._radius = np.inf if is_linear else self.thresholds.first_radius
        self._count, self.share, self.distance, self.is_finished = 0, 1.0, np.inf, False
        self._is_weighed, self._weighings = learning.has_weights, 0
        self._setbacks, self._shortest, self._bend = 0, np.inf, np.inf

    @property
    def is_settled(self) -> bool:
        return self.distance**2 <= self.thresholds.settled[self._is_few]

    def linearise(self, *, is_final: bool = False) -> None:
        """Make the posterior at the present x.

        Cross-validation costs most. So it waits for a straight step, and is repeated only if its
        weights have led to a bent one. If learning keeps the steps from shortening, the
        prior and the noise are held, and the steps that remain lower one fixed objective.
        """
        learning, is_first = self.learning, self._count == 0
        if not is_first:
            self._linear.move_to(self.at, self.values, learning.noise.weights, self._is_linear)
        is_stuck = self._setbacks >= self.thresholds.most_setbacks
        is_near = is_final or is_stuck or self._is_linear or self._bend < self.thresholds.near
        if weigh := is_near and not self._is_weighed:
            self._weighings, self._is_weighed = self._weighings + 1, True
            self._setbacks, self._shortest = 0, np.inf
        # After a step that bent so little, learning would find what it has found.
        is_same = self._is_linear or self._bend < self.thresholds.same
        if is_first or weigh or self._is_few or not (is_same or is_stuck):
            learning.learn(self._linear, weigh=weigh, is_same=is_same and not self._is_few)
        self.mixture = learning.mixture(self._linear)

    def _mean(self, points: dict[int, Point]) -> Array:
        weights, clip = self.mixture.weights, self._unknowns.clip
        return clip(sum(weights[i] * clip(own.values) for i, own in points.items()))

    def _terms(self, points: dict[int, Point], data: LinearData) -> float:
        """Return twice the objective without the priors' terms, for the residual in `data`."""
        any_one, weights = self.mixture.heaviest, self.mixture.weights
        signal, found = any_one.rotated(data.signal), data.outside / any_one.variance
        for i, own in points.items():
            found += weights[i] * np.sum((signal - any_one.response(own.values)) ** 2)
        return float(found)

    def _gain(self, points: dict[int, Point], data: LinearData) -> float:
        weights = self.mixture.weights
        priors = sum(weights[i] * self._paths[i].prior_change(own) for i, own in points.items())
        return self._before - self._terms(points, data) - priors

    def _points(self, damping: float, data: LinearData | None = None) -> dict[int, Point]:
        if data is None and not damping:
            return {i: path.full for i, path in self._paths.items()}
        return {
            i: own.mode(data and own.rotated(data.signal), self._paths[i].origin, damping)
            for i, own in self.mixture.posteriors.items()
        }

    def _shorter_steps(self) -> Iterator[tuple[float, dict[int, Point]]]:
        """Yield steps within the radius, each about half as long as the one before."""
        longest, radius, scales = np.inf, self._radius, None
        for damping in (0.0, *np.logspace(-1, 20, 43)):
            points = self._points(damping)
            change = self._mean(points) - self.values
            if scales is None:
                scales = self._scales(change)
            length = np.linalg.norm(change / scales)
            self._stride = max(self._paths[i].stride(own) for i, own in points.items())
            if self._stride <= radius and length <= longest:
                yield damping, points
                longest = 0.6 * length
            if length < 1e-7 or self.is_settled:
                return

    def _scales(self, change: Array) -> Array:
        """Return a size for each entry, so that a step's length has no unit."""
        sizes, found = np.linalg.norm(self.mixture.heaviest.wide_at_own_size, axis=0), []
        for grid, span in zip(self._unknowns.grids, self._unknowns.spans, strict=True):
            own = np.full(grid.size, np.linalg.norm(change[span]))
            found.append(sizes[span] if grid.is_numbers and sizes[span].all() else own)
        return np.where((scales := np.concatenate(found)) > 0, scales, 1.0)

    def _tried(self, damping: float, points: dict[int, Point]) -> _Trial[E] | None:
        """Return the best of a step and its corrections, if that gains enough."""
        limits, reduction = self.thresholds, self.mixture.reduction
        predicted = self._gain(points, reduction.data)
        slack = limits.settled[self._is_few] * max(self.mixture.freedom, 1)
        best: _Trial[E] | None = None
        for _ in range(1 + limits.corrections):
            values = self._mean(points)
            try:
                at = self._evaluate(values)
            except SolverError:
                break
            data = reduction.at(at, values)
            gain = self._gain(points, data)
            if not gain > (best.gain if best else -np.inf):
                break
            missed = np.sum(self.mixture.heaviest.rotated(data.signal - reduction.data.signal) ** 2)
            best = _Trial(gain, points, values, at, np.sqrt(missed / max(self.mixture.freedom, 1)))
            if gain > predicted - slack:
                break
            points = self._points(damping, data)
            if max(self._paths[i].stride(own) for i, own in points.items()) > 1.5 * self._radius:
                break
        is_enough = best and best.gain >= limits.sufficient * predicted - slack * (not damping)
        return best if is_enough else None

    def step(self) -> None:
        """Move to a lower objective, if there is one."""
        self.linearise()
        mixture, self._count = self.mixture, self._count + 1
        self._paths = {
            i: _Path(own, *self._last.get(i, (self.values, None)))
            for i, own in mixture.posteriors.items()
        }
        origins = {i: path.origin for i, path in self._paths.items()}
        self._before = self._terms(origins, mixture.reduction.data)
        full = self._points(0.0)
        target = self._mean(full)
        seen = np.sum(mixture.heaviest.response(target - self.values) ** 2)
        square = max(self._gain(full, mixture.reduction.data), seen)
        self.distance = float(np.sqrt(square / max(mixture.freedom, 1)))
        trials = ((damping, self._tried(damping, own)) for damping, own in self._shorter_steps())
        damping, trial = next(((d, own) for d, own in trials if own), (np.inf, None))
        self.share = 1 / (1 + damping)
        if trial:
            self.values, self.at = trial.values, trial.at
            self._last = {
                i: (p.values, self._paths[i].force_at(p)) for i, p in trial.points.items()
            }
            self._radius = max(2 * self._stride, self._radius / 2, self.thresholds.first_radius)
            self._radius = np.inf if self._is_linear else self._radius
        is_last = self._count >= self.thresholds.most_steps[self._is_few]
        # A short step that is damped has met the nonlinearity, and not a change of the prior.
        self._setbacks += self.distance > 0.8 * self._shortest and (
            not damping or self.distance < 1
        )
        self._shortest = min(self._shortest, self.distance)
        self._bend = min(self.distance, trial.bend if trial and not damping else np.inf)
        if self._weighings == 1 and self._bend > self.thresholds.near:
            self._is_weighed = False
        self.is_finished = is_last or (self._is_weighed and (self.is_settled or not trial))
        if not trial and not self.is_finished:
            self.distance = 0.0
        _LOG.debug(
            "Gauss–Newton step %d: rank %d, distance %.3g, bend %.3g, damping %.3g, %s",
            *(self._count, len(self._linear), self.distance, self._bend, damping, mixture.weights),
        )
