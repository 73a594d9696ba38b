"""The order of F's Taylor remainder along one direction, on whatever scale F responds."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from pdeland.errors import SolverError
from pdeland.operators.base import ArrayOperator
from pdeland.spaces.base import Array

import numpy as np


@dataclass(frozen=True)
class Sample:
    """For one step ε, the norms of F(x + εh) − F(x), of εF′h, and of their difference."""

    step: float
    actual: float
    predicted: float
    remainder: float

    @property
    def change(self) -> float:
        return max(self.actual, self.predicted)


class TaylorTest:
    """Finds a step that F's value shows clearly, and shrinks it until the order is plain.

    The size of x is only a first guess at that step: x may be tiny by chance, and not by its unit.

    Attributes:
        order: 2 for a correct derivative, and infinite if the remainder is rounding alone.
        samples: The steps whose remainder is above `noise`.
        first: The largest step.
        noise: The rounding error of F's value.
    """

    LOWEST_ORDER = 1.8
    RISING = 1.1  # A wrong derivative has order 1, so one above this may be on its way to 2.
    # As fractions of the data's norm: what a solver may leave, and what any arithmetic leaves.
    SOLVER_ROUNDING, LEAST_ROUNDING = 1e-11, 2e-15
    # The change of the data that a step aims at, and the least for which a larger step is kept.
    AIM, VISIBLE = 3e-3, 1e-7
    MARGIN = 1e3  # A remainder this far above rounding leaves room to shrink the step.
    NOISE_MARGIN = 30  # Noise is measured once, so a remainder must be well above it.
    SMOOTH = 5  # Rounding has second differences as large as its first.
    GROWTH, MOST_STEPS = 1e3, 20
    FAR = 0.3  # A remainder above this fraction of the change is far from the limit.

    def __init__[X, Y](
        self, operator: ArrayOperator[X, Y], x: Array, h: Array, value: Array, slope: Array
    ) -> None:
        self._operator, self._norm = operator, operator.codomain.norm
        self._x, self._h, self._value, self._slope = x, h, value, slope
        self._level, self._rate = self._norm(value), self._norm(slope)
        self.first = self._enlarged(natural := self._first_sample())
        self.noise = max(
            min(self.SOLVER_ROUNDING * self._level, self.first.change / self.MARGIN),
            self.LEAST_ROUNDING * self._level,
        )
        if self.first is not natural and not self._is_smooth(self.first.step):
            # A huge step shows in the data through rounding alone.
            self.first, self.noise = natural, self.SOLVER_ROUNDING * self._level
        taken = self._shrinking()
        self._judge(taken)
        # Among remainders that are noise, one pair may show any order by chance.
        if (
            min([self.order, *map(_order, self.samples[-4:], self.samples[-4:][1:])])
            < self.LOWEST_ORDER
        ):
            self.noise = max(self.noise, self.NOISE_MARGIN * self._roughness(self.samples[-1].step))
            self._judge(taken)

    @property
    def responds(self) -> bool:
        """Whether the data, or the derivative, shows more than rounding."""
        return self.first.change > self.noise

    def _at(self, step: float) -> Array:
        with np.errstate(all="ignore"):
            value = self._operator.tangent(self._x + step * self._h).value
            is_finite = math.isfinite(self._norm(value))
        if not is_finite:
            raise SolverError("The operator's value is NaN or infinite right next to x.")
        return value

    def _sample(self, step: float) -> Sample:
        change = self._at(step) - self._value
        remainder = self._norm(change - step * self._slope)
        return Sample(step, self._norm(change), step * self._rate, remainder)

    def _first_sample(self) -> Sample:
        """Change x by a few percent or, from x = 0, the data by a little."""
        is_zero = self._operator.domain.largest(np.abs(self._x) * (self._h != 0)) == 0
        step = self.AIM * self._level / self._rate if is_zero and self._rate else 0.0
        step = step or 0.025
        for attempt in range(1, self.MOST_STEPS):
            try:
                return self._sample(step)
            except SolverError:
                step /= 2**attempt
        return self._sample(step)

    def _enlarged(self, first: Sample) -> Sample:
        """Return a larger step if this one hardly shows in the data, and a larger one does."""
        sample, aim = first, self.AIM * self._level
        if first.remainder > self.MARGIN * self.SOLVER_ROUNDING * self._level:
            return first
        limit = self.GROWTH
        for _ in range(self.MOST_STEPS):
            if sample.actual >= aim / 10:
                break
            try:
                larger = self._sample(sample.step * aim / max(sample.actual, aim / limit))
            except (SolverError, ArithmeticError):
                if limit == self.GROWTH:
                    break
                limit = self.GROWTH
                continue
            if self.SOLVER_ROUNDING * self._level < sample.actual > larger.actual / 2:
                break  # F has levelled off.
            sample, limit = larger, min(limit * self.GROWTH, self.GROWTH**3)
        return sample if sample.actual >= self.VISIBLE * self._level else first

    def _is_rounding(self, sample: Sample) -> bool:
        return sample.remainder <= self.noise + self.SOLVER_ROUNDING * sample.predicted

    def _shrinking(self) -> list[Sample]:
        taken, halvings = [self.first], 0
        while len(taken) < self.MOST_STEPS and not self._is_rounding(last := taken[-1]):
            is_far = last.remainder > self.FAR * last.change
            if not is_far and halvings >= 4 and abs(_order(*taken[-2:]) - 2) < 0.05:
                break
            halvings += not is_far
            taken.append(self._sample(last.step / (50 if is_far else 2 if halvings <= 4 else 8)))
        return taken

    def _judge(self, taken: Sequence[Sample]) -> None:
        count = next((i for i, s in enumerate(taken) if self._is_rounding(s)), len(taken))
        self.samples = list(taken[:count])
        self.order = _order(*taken[count - 2 : count]) if count >= 2 else -math.inf
        if count == 0:
            self.order = math.inf
        elif count < len(taken) and (count == 1 or self.RISING < self.order < self.LOWEST_ORDER):
            # Rounding came before the limit. The next remainder is all the evidence that is left.
            self.order = max(self.order, _order(*taken[count - 1 : count + 1]))

    def _roughness(self, step: float) -> float:
        """Measure the noise by second differences, which do not use the derivative."""
        return self._differences(step)[1] / 2

    def _is_smooth(self, step: float) -> bool:
        first, second = self._differences(step)
        return self.SMOOTH * second < first

    def _differences(self, step: float) -> list[float]:
        """Return the largest first and second difference of F's values around a step."""
        values = [self._at(step * share) for share in np.linspace(0.98, 1.02, 5)]
        return [max(map(self._norm, np.diff(values, n=n, axis=0))) for n in (1, 2)]


def _order(larger: Sample, smaller: Sample) -> float:
    if smaller.remainder == 0:
        return math.inf
    return math.log(larger.remainder / smaller.remainder) / math.log(larger.step / smaller.step)
