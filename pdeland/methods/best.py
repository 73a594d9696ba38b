"""The best iterate so far, and whether the run still gains."""

import bisect
import math
from dataclasses import dataclass, field

from pdeland.spaces.base import Array

# A run has stalled if its second half closed less than this share of the gap to its target.
_LEAST_GAIN = 0.02


@dataclass
class Best:
    """Tracks the lowest score: the residual's norm, or that on the held-out readings.

    Attributes:
        x: The array form of the best iterate.
        improvements: The iteration and the score, each time that the score fell.
    """

    x: Array
    improvements: list[tuple[int, float]] = field(default_factory=list)

    @property
    def iteration(self) -> int:
        return self.improvements[-1][0]

    @property
    def score(self) -> float:
        return self.improvements[-1][1] if self.improvements else math.inf

    def offer(self, iteration: int, x: Array, score: float) -> None:
        if score < self.score:
            self.improvements.append((iteration, score))
            self.x = x

    def has_stalled(
        self, iteration: int, patience: int, target: float, gain: float = _LEAST_GAIN
    ) -> bool:
        """Tell whether the score has rested for `patience` iterations and for half the run."""
        since = iteration - max(patience, iteration // 2)
        if since < 0:
            return False
        earlier = self.improvements[bisect.bisect_right(self.improvements, (since, math.inf)) - 1][
            1
        ]
        return earlier - self.score <= gain * (self.score - target)
