"""The best iterate so far, and whether the run still gains."""

import bisect
import math
from typing import Any

from pdeland.spaces.base import Array

import numpy as np

# A run has stalled if its second half closed less than this share of the gap to its target.
_LEAST_GAIN = 0.02
# As with τ in the discrepancy principle, the last tenth of a score is bought by fitting noise.
_NEAR_LOWEST = 1.1
# An iterate is kept if it beats the last one kept by this factor, so at most four are near.
_SPACING = 0.97
_MOST_KEPT = 4


class Best:
    """Finds the earliest iterate whose score is near the lowest of the run.

    The score is the residual's norm, on all readings or on those held out.
    """

    def __init__(self) -> None:
        self._lows: list[tuple[int, float]] = []
        self._kept: list[tuple[int, float, Array]] = []

    def offer(self, iteration: int, x: Array, score: float) -> None:
        if self._lows and score >= self._lows[-1][1]:
            return
        self._lows.append((iteration, score))
        if not self._kept or score < _SPACING * self._kept[-1][1]:
            self._kept.append((iteration, score, x))
        self._kept = [kept for kept in self._kept if kept[1] <= _NEAR_LOWEST * score]

    def choice(self) -> tuple[int, Array]:
        """Return the chosen iterate's number and its array form."""
        return self._kept[0][0], self._kept[0][2]

    def has_stalled(self, iteration: int, patience: int, target: float) -> bool:
        """Tell whether the score has rested for `patience` iterations and for half the run."""
        since = iteration - max(patience, iteration // 2)
        if since < 0:
            return False
        earlier = self._lows[bisect.bisect_right(self._lows, (since, math.inf)) - 1][1]
        return earlier - self._lows[-1][1] <= _LEAST_GAIN * (self._lows[-1][1] - target)

    def table(self, size: int) -> Array:
        """Return the kept iterates as the rows of an array of fixed shape, for a checkpoint."""
        rows = np.zeros((_MOST_KEPT, size))
        for row, (_, _, x) in zip(rows, self._kept, strict=False):
            row[:] = x
        return rows

    def notes(self) -> dict[str, Any]:
        return {"lows": self._lows, "kept": [kept[:2] for kept in self._kept]}

    def restore(self, table: Array, notes: dict[str, Any]) -> None:
        self._lows = [(k, score) for k, score in notes["lows"]]
        self._kept = [(k, score, x) for (k, score), x in zip(notes["kept"], table, strict=False)]
