"""The reasons to doubt a result, as facts and in words."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

# The data has informed the result where it has removed this share of the prior's variance.
INFORMED = 0.5
# At this correlation, knowing one number would make the other's standard deviation 5 times smaller.
_INSEPARABLE = 0.98
# Readings that scatter this many times more than stated miss their noise.
_MOST_SCATTER = 1.15

# The place of an unknown in the list of unknowns, and that of an entry in it.
type Entry = tuple[int, int]


class NumberFacts(NamedTuple):
    """An unknown number. `bound` is "lower" or "upper" if it has ended there."""

    entry: Entry
    name: str
    informed: float
    bound: str


@dataclass(frozen=True)
class Wording:
    """What things are called. A problem file has its own names for them.

    Attributes:
        numbers: The name of each number.
        fields: That of each field.
        sections: What stands before the name of a bound, for each unknown.
        readings: A description of some readings, by their places in the flat data.
        further: Concerns that only the problem file's knowledge reveals.
    """

    numbers: Mapping[Entry, str] = field(default_factory=dict)
    fields: Mapping[int, str] = field(default_factory=dict)
    sections: Mapping[int, str] = field(default_factory=dict)
    readings: Mapping[int, str] = field(default_factory=dict)
    further: Sequence[str] = ()
    robust: str = "Check those readings, or set robust=True."
    refine: str = ""


@dataclass(frozen=True)
class Diagnosis:
    """What a run has found that bears on its grade.

    Attributes:
        readings: How many were trusted.
        chi_squared: Their mean squared residual over the stated variance, if the fit was to be the
            best and not only within the noise.
        scatter: The standard deviation that the residual shows, over the stated one.
        far_out: How many residuals stand far out, and the place of the worst.
        is_start: Whether the start already fitted.
        numbers: The unknown numbers.
        correlations: Theirs, for each pair of places in that list.
        loose_levels: The fields whose level the readings do not fix.
        notes: Further concerns, in words.
    """

    readings: int = 0
    chi_squared: float | None = None
    scatter: float = 1.0
    far_out: tuple[int, int] | None = None
    is_start: bool = False
    numbers: Sequence[NumberFacts] = ()
    correlations: Mapping[tuple[int, int], float] = field(default_factory=dict)
    loose_levels: Mapping[int, str] = field(default_factory=dict)
    notes: Sequence[str] = ()
    wording: Wording = Wording()

    def _about_unknowns(self) -> Iterator[str]:
        wording = self.wording
        names = [wording.numbers.get(own.entry, own.name) for own in self.numbers]
        for name, own in zip(names, self.numbers, strict=True):
            if own.bound:
                section = wording.sections.get(own.entry[0])
                bound = f"{section}.{own.bound}" if section else f"its {own.bound} bound"
                yield f"{name} has ended at {bound}. The readings may want it beyond."
        for (i, j), correlation in self.correlations.items():
            if abs(correlation) >= _INSEPARABLE:
                yield (
                    f"The data can hardly tell {names[i]} from {names[j]} (correlation "
                    f"{correlation:.3f}). Give one a known value, or add readings that separate "
                    "them."
                )
        for name, own in zip(names, self.numbers, strict=True):
            if own.informed < INFORMED:
                yield f"The readings say little about {name}, so the start or the prior decides it."
        for place, name in self.loose_levels.items():
            name = wording.fields.get(place, name)
            yield f"The readings hardly fix the level of {name}. The start or the prior does."

    def _about_residuals(self) -> Iterator[str]:
        square = self.chi_squared
        limit = max(_MOST_SCATTER**2, 1 + 3 * math.sqrt(2 / max(self.readings, 1)))
        if square is not None and (square > limit or self.scatter > _MOST_SCATTER):
            yield (
                f"The readings are further from the fit than their noise allows (χ² = "
                f"{square:.3g}). The stated noise may be too small, or the mesh too coarse"
                f"{self.wording.refine}."
            )
        if self.far_out:
            count, worst = self.far_out
            yield (
                f"The residuals do not look like noise: {count} of {self.readings} stand far out, "
                f"the worst at {self.wording.readings.get(worst, f'index {worst}')}. "
                + self.wording.robust
            )

    def concerns(self) -> Iterator[str]:
        yield from self._about_unknowns()
        yield from self.wording.further
        yield from self._about_residuals()
        yield from self.notes
        if self.is_start:
            yield (
                "The result is the initial value or the prior's mean, which the readings do not "
                "contradict. They may say nothing about the unknown, or the noise may be too large."
            )
