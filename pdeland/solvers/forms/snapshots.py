"""Snapshots of the Functions and Constants in a form, so that no cached result goes stale."""

from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any
from weakref import WeakValueDictionary

from pdeland._compat import is_function
from pdeland.spaces.base import Array
from pdeland.spaces.collective import on_any_rank

import numpy as np
from dolfinx import fem
from mpi4py import MPI

type Input = fem.Function | fem.Constant
# The local array of each Function and Constant. The arrays are never written to.
type Values = Mapping[Input, Array]

_SHARED: WeakValueDictionary[Hashable, Any] = WeakValueDictionary()


def shared[T](comm: MPI.Comm, key: Hashable, make: Callable[[], T]) -> T:
    """Return one object for each key, for as long as it is in use. Collective.

    MPI has about 2,000 communicators, and each Function, space or matrix holds some, so operators
    must share them. The object must keep alive whatever the key names by its `id`.
    """
    found = _SHARED.get(key)
    if on_any_rank(comm, found is None) or found is None:
        found = _SHARED[key] = make()
    return found


def spare_function(space: fem.FunctionSpace, role: Hashable) -> fem.Function:
    """Return a shared Function that has values only while they are `installed`. Collective."""
    return shared(space.mesh.comm, ("function", id(space), role), lambda: fem.Function(space))


def storage(source: Input) -> Array:
    """Return the live array of a Function or a Constant."""
    return source.x.array if is_function(source) else source.value


def update_ghosts(sources: Iterable[Input]) -> None:
    """Give the Functions' ghost entries their owners' values, which users forget. Collective."""
    for function in filter(is_function, sources):
        function.x.scatter_forward()


def snapshot(sources: Collection[Input], earlier: Values) -> dict[Input, Array]:
    """Copy the present values, sharing with `earlier` those that are unchanged. Collective."""
    update_ghosts(sources)
    return {
        s: earlier[s]
        if s in earlier and np.array_equal(earlier[s], storage(s))
        else np.array(storage(s))
        for s in sources
    }


@contextmanager
def installed(sources: Iterable[Input], values: Values) -> Iterator[None]:
    """Give the sources these values for the length of the block."""
    saved = [(storage(s), storage(s).copy(), values[s]) for s in sources]
    try:
        for live, _, wanted in saved:
            live[...] = wanted
        yield
    finally:
        for live, original, _ in saved:
            live[...] = original


class Cache[T]:
    """A result that is computed again only when one of its inputs has changed.

    Args:
        sources: The Functions and Constants that it depends on.
        comm: If computing is collective, the ranks that must decide together.
    """

    def __init__(self, sources: Iterable[Input], comm: MPI.Comm = MPI.COMM_SELF) -> None:
        self.sources, self._comm = list(sources), comm
        self._entry: tuple[list[Array], T] | None = None

    def __call__(self, values: Values, compute: Callable[[], T]) -> T:
        now = [values[source] for source in self.sources]
        changed = self._entry is None or not all(
            a is b or np.array_equal(a, b) for a, b in zip(self._entry[0], now, strict=True)
        )
        if on_any_rank(self._comm, changed) or self._entry is None:
            self._entry = None  # This frees the old result, and leaves none if computing fails.
            self._entry = now, compute()
        return self._entry[1]
