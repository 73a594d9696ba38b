"""Snapshots of the Functions and Constants in a form, so that no cached result goes stale."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from pdeland.spaces.base import Array

import numpy as np

# The local array of each Function and Constant. The arrays are never written to.
type Values = Mapping[Any, Array]


def storage(source: Any) -> Array:
    """Return the live array of a Function or a Constant."""
    return source.x.array if hasattr(source, "x") else source.value


def snapshot(sources: Iterable[Any], earlier: Values) -> dict[Any, Array]:
    """Copy the present values, sharing with `earlier` those that are unchanged."""
    return {
        s: earlier[s]
        if s in earlier and np.array_equal(earlier[s], storage(s))
        else np.array(storage(s))
        for s in sources
    }


@contextmanager
def installed(sources: Iterable[Any], values: Values) -> Iterator[None]:
    """Give the sources these values for the length of the block."""
    saved = [(storage(s), storage(s).copy(), values[s]) for s in sources]
    try:
        for live, _, wanted in saved:
            live[...] = wanted
        yield
    finally:
        for live, original, _ in saved:
            live[...] = original


class Watch:
    """Tells whether some inputs differ, on this rank, from when it was last asked."""

    def __init__(self, sources: Iterable[Any]) -> None:
        self.sources = list(sources)
        self._seen: list[Array] | None = None

    def changed(self, values: Values) -> bool:
        before, self._seen = self._seen, [values[source] for source in self.sources]
        return before is None or not all(
            a is b or np.array_equal(a, b) for a, b in zip(before, self._seen, strict=True)
        )

    def forget(self) -> None:
        """Report a change next time, because the work that the last one called for failed."""
        self._seen = None
