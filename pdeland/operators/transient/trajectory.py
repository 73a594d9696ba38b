"""The levels of one time integration: all kept if they fit in memory, and otherwise recomputed."""

import itertools
import math
import zlib
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from pdeland.errors import InputError
from pdeland.solvers.forms.snapshots import Values
from pdeland.spaces.base import Array
from pdeland.spaces.collective import on_any_rank

import numpy as np
from mpi4py import MPI

FEWEST_KEPT = 4


class TimeLevel(NamedTuple):
    """The state at one time, and the inputs of the step that led to it.

    Attributes:
        settings: What `TimeInputs` needs to go on from here. It is empty if all levels are kept.
    """

    number: int
    state: Array
    inputs: Values
    settings: Values


# Yields the levels after this one, up to the one with this number.
type March = Callable[[TimeLevel, int], Iterator[TimeLevel]]


def rising(levels: Iterable[TimeLevel]) -> Iterator[tuple[TimeLevel, TimeLevel | None]]:
    """Pair each level, from the first on, with the one before it."""
    before = None
    for level in levels:
        yield level, before
        before = level


def falling(levels: Iterable[TimeLevel]) -> Iterator[tuple[TimeLevel, TimeLevel | None]]:
    """Do the same for levels that come from the last to the first."""
    later = None
    for level in levels:
        if later:
            yield later, level
        later = level
    if later:
        yield later, None


def _checksum(level: TimeLevel) -> int:
    return sum(zlib.crc32(np.ascontiguousarray(array)) for array in level.settings.values())


def _stride(last: int, capacity: int) -> int:
    """Return the least gap between kept levels that leaves room for the levels in one gap."""
    fitting = (gap for gap in range(1, capacity) if last // gap + gap <= capacity)
    return next(fitting, -(-last // (capacity // 2 - 1)))


class Trajectory:
    """Levels 0 to `last`, of which at most `capacity` are held at a time. Collective.

    Evenly spaced levels are kept for good, since one integration serves many adjoints. With room
    for 2√last levels, a pass in either direction computes each of the others once.
    """

    def __init__(self, march: March, last: int, capacity: int, comm: MPI.Comm) -> None:
        self._march, self._last, self._comm = march, last, comm
        self._stride = _stride(last, capacity) if last >= capacity else 1
        self._spare = capacity - 1 - last // self._stride
        self._kept: list[TimeLevel] = []
        self._checksums: list[int] = []

    def record(self, levels: Iterable[TimeLevel]) -> Iterator[TimeLevel]:
        """Pass on the levels of the first integration, and keep some."""
        for level in levels:
            self._checksums.append(_checksum(level))
            if level.number % self._stride == 0:
                self._kept.append(level)
            yield level

    def forwards(self) -> Iterator[TimeLevel]:
        for level, count in self._gaps():
            yield level
            end = level.number + count
            while level.number < end:
                run = self._after(level, min(self._spare, end - level.number))
                level = run[-1]
                yield from run
                del run

    def backwards(self) -> Iterator[TimeLevel]:
        for level, count in reversed(self._gaps()):
            yield from self._reversed(level, count, self._spare)
            yield level

    def _gaps(self) -> list[tuple[TimeLevel, int]]:
        return [(level, min(self._stride - 1, self._last - level.number)) for level in self._kept]

    def _reversed(self, base: TimeLevel, count: int, spare: int) -> Iterator[TimeLevel]:
        """Yield the levels after `base`, the last first, by Griewank's binomial schedule.

        With room for s levels, and computing none more than r times, one can reverse
        C(s + r, r) − 1 of them.
        """
        while count > spare:
            repeats = next(r for r in itertools.count(2) if math.comb(spare + r, r) > count)
            ahead = math.comb(spare + repeats - 1, repeats - 1)
            (middle,) = self._after(base, ahead, keep=1)
            yield from self._reversed(middle, count - ahead, spare - 1)
            yield middle
            count = ahead - 1
            del middle
        run = self._after(base, count)
        while run:
            yield run.pop()

    def _after(self, base: TimeLevel, count: int, keep: int | None = None) -> deque[TimeLevel]:
        """Compute so many levels again, and return all of them, or the last few."""
        run: deque[TimeLevel] = deque(maxlen=keep)
        if not count:
            return run
        differs = False
        for level in self._march(base, base.number + count):
            differs |= _checksum(level) != self._checksums[level.number]
            run.append(level)
        if on_any_rank(self._comm, differs):
            raise InputError(
                "update no longer sets the values that it set when F was evaluated, so the states "
                "that did not fit in memory cannot be computed again. Evaluate F anew."
            )
        return run
