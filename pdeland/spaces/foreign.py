"""Adapts a user's space, which has only `inner` and `norm`, to the array forms of the loop."""

from typing import Protocol

from pdeland.spaces.arrays import ArraySpace, real_array
from pdeland.spaces.base import Array, Law, Space
from pdeland.spaces.fields import FunctionStorage
from pdeland.spaces.product import ProductSpace

import numpy as np
from dolfinx import fem


class InnerProduct[X](Protocol):
    """All that a space of your own needs."""

    def inner(self, a: X, b: X, /) -> float:
        """Return the inner product of two elements."""

    def norm(self, a: X, /) -> float:
        """Return the norm of an element."""


class _ForeignFunctions(FunctionStorage):
    def __init__(
        self, space: InnerProduct[fem.Function], function_space: fem.FunctionSpace
    ) -> None:
        super().__init__(function_space)
        self._space = space
        self._arguments = fem.Function(function_space), fem.Function(function_space)

    def dot(self, a: Array, b: Array) -> float:
        for function, values in zip(self._arguments, (a, b), strict=True):
            function.x.array[:] = self.layout.with_ghosts(values)
        return float(self._space.inner(*self._arguments))


class StoredLike[X](Space[X]):
    """The elements and array forms of another space, under a new inner product."""

    def __init__(self, storage: Space[X]) -> None:
        self._storage, self.size, self.comm = storage, storage.size, storage.comm

    def array(self, element: X | Array) -> Array:
        return self._storage.array(element)

    def element(self, array: Array) -> X:
        return self._storage.element(array)

    @property
    def positions(self) -> Array:
        return self._storage.positions


class _Foreign[X](StoredLike[X]):
    def __init__(self, space: InnerProduct[X], storage: Space) -> None:
        super().__init__(storage)
        self._space = space

    def count(self, mask: Array) -> int:
        return self._storage.count(mask)

    def random(self, generator: np.random.Generator, law: Law = np.asarray) -> Array:
        return self._storage.random(generator, law)

    def random_mask(self, generator: np.random.Generator, fraction: float) -> Array:
        return self._storage.random_mask(generator, fraction)

    def dot(self, a: Array, b: Array) -> float:
        return float(self._space.inner(self.element(a), self.element(b)))


def as_space[X](space: InnerProduct[X], example: object) -> Space[X]:
    """Return `space` as a `Space` whose elements are stored like `example`."""
    if isinstance(space, Space):
        return space
    if isinstance(example, fem.Function):
        return _ForeignFunctions(space, example.function_space)
    if isinstance(example, list | tuple) and any(
        hasattr(e, "shape") or isinstance(e, fem.Function) for e in example
    ):
        # The parts only store: their own inner products are never taken.
        return _Foreign(space, ProductSpace([as_space(space, part) for part in example]))
    return _Foreign(space, ArraySpace(real_array(example, "An element of a space").shape))
