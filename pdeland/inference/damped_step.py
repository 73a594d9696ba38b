"""One Gauss–Newton step with Levenberg–Marquardt damping, which lowers the posterior's objective.

Let z̄ = Σ wₖ zₖ be the mean over the members of an average. Twice the objective is

    ‖F(z̄) − y‖² + Σ wₖ (‖F′(zₖ − z̄)‖² + ‖zₖ − μₖ‖²),

in the norms of the noise and of each member's prior. For one member that is −2 log posterior.
Where a zₖ still lies a little beyond a bound, F is continued by its linearisation.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

from pdeland.errors import SolverError
from pdeland.inference.evidence import LinearData
from pdeland.inference.learning import Mixture
from pdeland.inference.linearisation import Residual
from pdeland.inference.posterior import NormalPosterior, Point
from pdeland.inference.unknowns import Unknowns
from pdeland.spaces.base import Array

import numpy as np

# A member's values, and the vector whose product with its prior's covariance gave them, if any.
type Origin = tuple[Array, Array | None]
type Points = dict[int, Point]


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

    def next_origin(self, point: Point) -> Origin:
        return point.values, point.force + (0 if self._force is None else point.kept * self._force)

    def prior_change(self, point: Point) -> float:
        origin, added = self.origin, point.rest - point.kept * self.origin.rest
        forces, images = map(np.array, zip(*self._tests, (point.force, added), strict=True))
        gram = forces @ images.T
        sizes = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), np.inf))
        along, cosines = forces @ origin.rest / sizes, (gram + gram.T) / 2 / np.outer(sizes, sizes)
        bound = along @ np.linalg.pinv(cosines, 1e-8, hermitian=True) @ along
        self._square = max(self._square, float(bound))
        change = (point.kept**2 - 1) * self._square
        change += float(point.force @ (2 * point.kept * origin.rest + added))
        return float(change + np.sum(point.coefficients**2 - origin.coefficients**2))

    def stride(self, point: Point) -> float:
        change = (point.coefficients - self.origin.coefficients) / self.posterior.strides
        return float(np.max(np.abs(change), initial=0))


class Arrival[E](NamedTuple):
    """The end of a step.

    Attributes:
        gain: The fall of twice the objective.
        values: x, on the grids.
        at: F there.
        origins: Those of each member's next step.
        damping: λ.
        stride: The largest change of a number or a level, in its own size.
        bend: How far the linearisation missed the readings, in the unit of `DampedStep.distance`.
    """

    gain: float
    values: Array
    at: E
    origins: dict[int, Origin]
    damping: float
    stride: float
    bend: float


class DampedStep[E: Residual]:
    """The step from some values, under a posterior that was made there. Collective.

    Attributes:
        distance: The length of the full step in posterior standard deviations, as a root mean
            square over the degrees of freedom.
    """

    # A step must gain this share of what its linearisation predicts.
    _SUFFICIENT = 0.05
    # How often a step is solved again with the residual at its end. That bends it along a curved
    # valley, for one PDE solve and no new linearisation.
    _CORRECTIONS = 4
    # Many models have a pole or a false minimum where a number changes its sign. So in one step a
    # number shrinks to no less than the first share of itself, until it is within the second share
    # of its start.
    _MOST_SHRINKING, _NEAR_ZERO = 0.2, 0.02
    # The dampings that are tried in turn. Each step is at most this share of the one before.
    _DAMPINGS, _SHORTER, _SHORTEST = (0.0, *np.logspace(-1, 20, 43)), 0.6, 1e-7

    def __init__(
        self,
        unknowns: Unknowns,
        mixture: Mixture,
        values: Array,
        origins: Mapping[int, Origin],
        evaluate: Callable[[Array], E],
    ) -> None:
        self._unknowns, self._mixture, self._values = unknowns, mixture, values
        self._evaluate, self._data = evaluate, mixture.reduction.data
        self._paths = {
            i: _Path(own, *origins.get(i, (values, None))) for i, own in mixture.posteriors.items()
        }
        self._before = self._misfit({i: own.origin for i, own in self._paths.items()}, self._data)
        self._full, self._freedom = self._points(0.0), max(mixture.freedom, 1)
        seen = np.sum(mixture.heaviest.response(self._mean(self._full) - values) ** 2)
        square = max(self._gain(self._full, self._data), seen)
        self.distance = float(np.sqrt(square / self._freedom))

    def _mean(self, points: Points) -> Array:
        weights, clip = self._mixture.weights, self._unknowns.clip
        return clip(sum(weights[i] * clip(own.values) for i, own in points.items()))  # type: ignore[arg-type]

    def _misfit(self, points: Points, data: LinearData) -> float:
        """Return twice the objective without the priors' terms, for the residual in `data`."""
        any_one, weights = self._mixture.heaviest, self._mixture.weights
        signal, found = any_one.rotated(data.signal), data.outside / any_one.variance
        for i, own in points.items():
            found += weights[i] * np.sum((signal - any_one.response(own.values)) ** 2)
        return float(found)

    def _gain(self, points: Points, data: LinearData) -> float:
        weights = self._mixture.weights
        priors = sum(weights[i] * self._paths[i].prior_change(own) for i, own in points.items())
        return self._before - self._misfit(points, data) - priors

    def _stride(self, points: Points) -> float:
        unknowns, after = self._unknowns, self._mean(points)
        for own, old, new in zip(
            unknowns.parts, *map(unknowns.split, (self._values, after)), strict=True
        ):
            is_far = (np.abs(old) > self._NEAR_ZERO * np.abs(own.start)) & (own.start != 0)
            has_collapsed = is_far & (new * old < self._MOST_SHRINKING * old**2)
            if own.grid.is_numbers and not own.is_log and has_collapsed.any():
                return np.inf
        return max(self._paths[i].stride(own) for i, own in points.items())

    def _points(self, damping: float, data: LinearData | None = None) -> Points:
        if data is None and not damping:
            return {i: path.full for i, path in self._paths.items()}
        return {
            i: own.mode(own.rotated(data.signal) if data else None, self._paths[i].origin, damping)
            for i, own in self._mixture.posteriors.items()
        }

    def _scales(self) -> Array:
        """Return a size for each entry, so that a step's length has no unit."""
        unknowns, change, found = self._unknowns, self._mean(self._full) - self._values, []
        sizes = np.linalg.norm(self._mixture.heaviest.wide_at_own_size, axis=0)
        for grid, span in zip(unknowns.grids, unknowns.spans, strict=True):
            own = np.full(grid.size, np.linalg.norm(change[span]))
            found.append(sizes[span] if grid.is_numbers and sizes[span].all() else own)
        return np.where((scales := np.concatenate(found)) > 0, scales, 1.0)

    def _ever_shorter(self, radius: float) -> Iterator[tuple[float, Points]]:
        longest, scales = np.inf, self._scales()
        for damping in self._DAMPINGS:
            points = self._points(damping)
            length = np.linalg.norm((self._mean(points) - self._values) / scales)
            if self._stride(points) <= radius and length <= longest:
                yield damping, points
                longest = self._SHORTER * float(length)
            if length < self._SHORTEST:
                return

    def _corrected(
        self, damping: float, points: Points, enough: float, radius: float
    ) -> Arrival[E] | None:
        """Return the best of a step and its corrections, unless the PDE fails at its end."""
        best: Arrival[E] | None = None
        for _ in range(1 + self._CORRECTIONS):
            try:
                at = self._evaluate(values := self._mean(points))
            except SolverError:
                break
            data = self._mixture.reduction.at(at, values)
            if not (gain := self._gain(points, data)) > (best.gain if best else -np.inf):
                break
            missed = self._mixture.heaviest.rotated(data.signal - self._data.signal)
            bend = float(np.sqrt(missed @ missed / self._freedom))
            origins = {i: self._paths[i].next_origin(own) for i, own in points.items()}
            best = Arrival(gain, values, at, origins, damping, self._stride(points), bend)
            if gain > enough or self._stride(points := self._points(damping, data)) > 2 * radius:
                break
        return best

    def take(self, radius: float, negligible: float) -> Arrival[E] | None:
        """Return the longest step that lowers the objective enough, if there is one.

        Args:
            radius: The longest stride.
            negligible: A distance that does not matter.
        """
        slack = negligible**2 * self._freedom
        for damping, points in self._ever_shorter(radius):
            predicted = self._gain(points, self._data)
            found = self._corrected(damping, points, predicted - slack, radius)
            if found and found.gain >= self._SUFFICIENT * predicted - slack * (not damping):
                return found
            if self.distance <= negligible:
                break
        return None
