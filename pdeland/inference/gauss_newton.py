"""The order in which `invert` linearises, learns and steps."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from pdeland.inference.damped_step import DampedStep, Origin
from pdeland.inference.learning import Learning, Mixture
from pdeland.inference.linearisation import Linearisation, Residual
from pdeland.spaces.base import Array

import numpy as np

_LOG = logging.getLogger(__name__)


@dataclass(frozen=True)
class Thresholds:
    """Distances are in posterior standard deviations. Pairs are for fields, and for numbers alone.

    Attributes:
        short: Learning ends with a step of this length, after which it would change nothing.
        settled: The run ends with a step of this length.
        most_steps: How many there may be.
        most_setbacks: Learning also ends after so many steps that are hardly shorter than an
            earlier one, since a prior and its solution can chase each other for ever.
        bent: The members are weighed again if their first step bent by this much.
        first_radius: A number or a level changes by at most this share of its size at first.
    """

    short: tuple[float, float] = (0.25, 3e-3)
    settled: tuple[float, float] = (0.1, 3e-3)
    most_steps: tuple[int, int] = (40, 200)
    most_setbacks: int = 2
    bent: float = 1.0
    first_radius: float = 0.75


class GaussNewton[E: Residual]:
    """Leads to the posterior's mode. Every call is collective.

    Attributes:
        mixture: The posterior on the last linearisation.
        values: The present x, on the grids.
        at: F there.
        damping: λ, that of the last step.
        distance: The length that the last step had without it.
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
        self._origins: dict[int, Origin] = {}
        self._is_few = self._unknowns.are_numbers
        self._radius = np.inf if is_linear else self.thresholds.first_radius
        self._count, self._bend, self.damping, self.distance = 0, 0.0, 0.0, np.inf

    def linearise(self, *, learn: bool, weigh: bool) -> None:
        """Make the posterior at the present x. Learn the first member, and weigh all, if asked."""
        learning, linear = self.learning, self._linear
        if linear.at is not self.at:
            linear.move_to(self.at, self.values, learning.noise.weights, self._is_linear)
        if learn or weigh:
            learning.learn(linear, weigh=weigh and not learning.has_weights, is_same=not learn)
        self.mixture = learning.mixture(linear)

    def _step(self, *, learn: bool, weigh: bool = False) -> None:
        self.linearise(learn=learn, weigh=weigh)
        step = DampedStep(self._unknowns, self.mixture, self.values, self._origins, self._evaluate)
        found = step.take(self._radius, self.thresholds.settled[self._is_few])
        self._count, self.distance = self._count + 1, step.distance
        self.damping = self._bend = np.inf
        if found:
            self.values, self.at, self._origins = found.values, found.at, found.origins
            self.damping, self._bend = found.damping, step.distance if found.damping else found.bend
            self._radius = max(2 * found.stride, self._radius / 2, self.thresholds.first_radius)
        _LOG.debug(
            "Gauss–Newton step %d: rank %d, distance %.3g, damping %.3g, weights %s",
            *(self._count, len(self._linear), self.distance, self.damping, self.mixture.weights),
        )

    def _goes_on(self, distance: tuple[float, float]) -> bool:
        is_stuck = self.damping == np.inf or self._count >= self.thresholds.most_steps[self._is_few]
        return self.distance > distance[self._is_few] and not is_stuck

    def _learning_steps(self) -> Iterator[None]:
        setbacks, shortest = 0, self.distance
        while self._goes_on(self.thresholds.short) and setbacks < self.thresholds.most_setbacks:
            self._step(learn=True)
            yield
            # A long step that is damped has met the nonlinearity, and not a change of the prior.
            is_blamed = not self._is_few and (not self.damping or self.distance < 1)
            setbacks += is_blamed and self.distance > 0.8 * shortest
            shortest = min(shortest, self.distance)

    def steps(self) -> Iterator[None]:
        """Take the steps, and yield after each.

        The first member alone leads to its own mode, which no start changes. All members are
        weighed there. At the end nothing more is learnt, so the last steps lower one objective.
        """
        if self._is_linear and not self._is_few:
            self._step(learn=True, weigh=True)
            yield
        else:
            yield from self._learning_steps()
            for _ in range(0 if self.learning.has_weights else 2):
                self._step(learn=False, weigh=True)
                bend = self._bend
                yield
                yield from self._learning_steps()
                if bend < self.thresholds.bent:
                    break
        while self._goes_on(self.thresholds.settled):
            self._step(learn=False)
            yield
