"""Products of spaces, whose elements are lists."""

import itertools
from collections.abc import Sequence
from functools import cached_property
from typing import Any

from pdeland.errors import InputError
from pdeland.spaces.arrays import ArraySpace
from pdeland.spaces.base import Array, DiagonalSpace, Law, Space

import numpy as np


class ProductSpace(Space[list[Any]]):
    """Y₁ × … × Y_N, with the sum of the inner products."""

    parts: Sequence[Space[Any]]
    _entry = "equation"

    def __init__(self, parts: Sequence[Space]) -> None:
        self.parts = list(parts)
        self.comm = max((part.comm for part in self.parts), key=lambda comm: comm.size)
        ends = [0, *itertools.accumulate(part.size for part in self.parts)]
        self._spans, self.size = list(map(slice, ends, ends[1:])), int(ends[-1])

    @cached_property
    def flat(self) -> Space | None:
        """One space with the same array forms and inner product, which saves a loop."""
        if len(self.parts) == 1:
            return self.parts[0]
        weights = [part.weights for part in self.parts if isinstance(part, DiagonalSpace)]
        if len(weights) < len(self.parts) or self.comm.size > 1:
            return None
        return ArraySpace(self.size, np.concatenate(weights))

    def split(self, array: Array) -> list[Array]:
        return [array[..., span] for span in self._spans]

    def array(self, element: Sequence[object] | Array) -> Array:
        if isinstance(element, np.ndarray) and element.shape == (self.size,):
            return element
        if not hasattr(element, "__len__") or len(element) != len(self.parts):
            raise InputError(
                f"Expected a list of {len(self.parts)} entries, one for each {self._entry}."
            )
        return np.concatenate([part.array(e) for part, e in zip(self.parts, element, strict=True)])

    def element(self, array: Array) -> list[Any]:
        return [part.element(a) for part, a in zip(self.parts, self.split(array), strict=True)]

    def dot(self, a: Array, b: Array) -> float:
        if self.flat:
            return self.flat.dot(a, b)
        lefts = self.split(a)
        pieces = zip(self.parts, lefts, lefts if b is a else self.split(b), strict=True)
        return sum(part.dot(left, right) for part, left, right in pieces)

    @property
    def counted(self) -> Array:
        return np.concatenate([part.counted for part in self.parts])

    def count(self, mask: Array) -> int:
        return sum(part.count(m) for part, m in zip(self.parts, self.split(mask), strict=True))

    @property
    def positions(self) -> Array:
        starts = np.cumsum([0, *(part.count(np.ones(part.size)) for part in self.parts)])
        return np.concatenate([s + p.positions for s, p in zip(starts, self.parts, strict=False)])

    def random(self, generator: np.random.Generator, law: Law = np.asarray) -> Array:
        return np.concatenate([part.random(generator, law) for part in self.parts])

    def random_mask(self, generator: np.random.Generator, fraction: float) -> Array:
        return np.concatenate([part.random_mask(generator, fraction) for part in self.parts])


def factors[X](space: Space[X]) -> list[Space[Any]]:
    """Return the spaces that a product, or a product of products, is made of."""
    if isinstance(space, ProductSpace):
        return [factor for part in space.parts for factor in factors(part)]
    return [space]
