"""The space of several unknowns, and that of the numbers among them."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Self

from pdeland.errors import InputError
from pdeland.spaces.arrays import real_array
from pdeland.spaces.base import Array, DiagonalSpace
from pdeland.spaces.product import ProductSpace

import numpy as np
from dolfinx import fem
from mpi4py import MPI


class ConstantSpace(DiagonalSpace[float | Array]):
    """The values of a `fem.Constant`: a float or an array, the same on every rank.

    Rank 0 alone holds the array form, so that sums over the ranks count each entry once.
    """

    def __init__(self, shape: tuple[int, ...], comm: MPI.Comm) -> None:
        self.shape, self.comm = tuple(shape), comm
        self.size = math.prod(shape) if comm.rank == 0 else 0
        self.weights = np.ones(self.size)

    def array(self, element: float | Array) -> Array:
        given = element.value if isinstance(element, fem.Constant) else element
        if isinstance(given, fem.Function):
            raise InputError("Expected the value of a Constant, but got a Function.")
        values = real_array(given, "The value of a Constant")
        if values.shape not in (self.shape, (self.size,), (math.prod(self.shape),)):
            wanted = f"an array of shape {self.shape}" if self.shape else "one number"
            raise InputError(f"Expected {wanted} for the Constant, but got shape {values.shape}.")
        return values.reshape(-1)[: self.size]

    def whole(self, array: Array) -> Array:
        values = np.zeros(math.prod(self.shape))
        values[: self.size] = array
        self.comm.Bcast(values, root=0)
        return values

    def element(self, array: Array) -> float | Array:
        values = self.whole(array)
        return values.reshape(self.shape) if self.shape else float(values[0])


class JointSpace(DiagonalSpace[list[Any]], ProductSpace):
    """Several unknowns. An element is a list, and its array form joins those of the parts."""

    parts: Sequence[DiagonalSpace[Any]]
    _entry = "unknown"

    def __init__(self, parts: Sequence[DiagonalSpace[Any]]) -> None:
        super().__init__(parts)
        self.weights = np.concatenate([part.weights for part in parts])
        origins = [part.origin for part in parts if part.origin]
        if len(origins) == len(parts):
            self.origin = lambda: np.concatenate([origin() for origin in origins])

    def with_weights(self, weights: Array) -> Self:
        other = super().with_weights(weights)
        other.parts = [
            part.with_weights(w) for part, w in zip(self.parts, self.split(weights), strict=True)
        ]
        return other

    def with_origin(self, origin: Callable[[], Array]) -> Self:
        def share(i: int) -> Callable[[], Array]:
            return lambda: self.split(origin())[i]

        other = super().with_origin(origin)
        other.parts = [part.with_origin(share(i)) for i, part in enumerate(self.parts)]
        return other
