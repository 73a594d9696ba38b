"""The space protocol: an inner product, and a flat array for each element."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from statistics import NormalDist
from typing import Any, Self

from pdeland.errors import require_count, require_number
from pdeland.spaces.collective import reduced
from pdeland.spaces.overridable import overridable

import numpy as np
import numpy.typing as npt
from mpi4py import MPI

type Array = npt.NDArray[Any]
type ArrayMap = Callable[[Array], Array]
type Law = ArrayMap

quantile = NormalDist().inv_cdf

_GRAM_CHUNK = 4096  # Entries at a time, so that the temporaries stay in cache.


class Space[X](ABC):
    """A Hilbert space whose elements (Functions, arrays, lists) have flat array forms.

    The array form holds this rank's own entries. The loop works on it alone, so it creates no
    DOLFINx or PETSc object.

    Attributes:
        comm: The ranks that share the entries; `COMM_SELF` if each rank has them all.
        size: The length of the array form on this rank.
        origin: Gives the default start, for the space of an operator's parameter.
        weights: wᵢ, in a `DiagonalSpace`.
    """

    comm: MPI.Comm = MPI.COMM_SELF
    size: int
    origin: Callable[[], Array] | None = None
    weights: Array | None = None

    @overridable
    def parts(self) -> Sequence["Space[Any]"]:
        """The factors of a product. A plain space is a product of one."""
        return [self]

    def split(self, array: Array) -> list[Array]:
        """Return each part's share of an array form."""
        return [array]

    @abstractmethod
    def array(self, element: X | Array) -> Array:
        """Return the array form of an element; it may be a view. An array form passes through."""

    @abstractmethod
    def element(self, array: Array) -> X:
        """Return a new element with the given array form."""

    @abstractmethod
    def dot(self, a: Array, b: Array) -> float:
        """Return the inner product of two array forms."""

    def inner(self, a: X | Array, b: X | Array) -> float:
        """Return the inner product of two elements."""
        return self.dot(self.array(a), self.array(b))

    def norm(self, a: X | Array) -> float:
        """Return the norm of an element."""
        array = self.array(a)
        return float(np.sqrt(max(self.dot(array, array), 0.0)))

    def distance(self, a: X | Array, b: X | Array) -> float:
        """Return the norm of a − b."""
        return self.norm(self.array(a) - self.array(b))

    def with_origin(self, origin: Callable[[], Array]) -> Self:
        """Return this space with another default start."""
        other = copy.copy(self)
        other.origin = origin
        return other

    def dots(self, rows: Array, b: Array) -> Array:
        """Return the inner product of each row with `b`."""
        return np.array([self.dot(row, b) for row in rows])

    def gram(self, rows: Array, factor: Array) -> Array:
        """Return the matrix of ⟨rowᵢ, factor · rowⱼ⟩."""
        return np.array([self.dots(rows, factor * row) for row in rows])

    def integral(self, a: Array) -> float:
        """Return ⟨1, a⟩."""
        return self.dot(np.ones(self.size), a)

    def total(self, local: Any) -> Any:
        """Sum a number or an array over the ranks."""
        if self.comm.size == 1:
            return local
        result = np.array(local, dtype=float)
        self.comm.Allreduce(MPI.IN_PLACE, result)
        return result if result.ndim else float(result)

    def largest(self, a: Array) -> float:
        """Return the largest entry on any rank. NaN counts as infinite, so that ranks agree."""
        local = float(np.max(a, initial=-np.inf))
        return reduced(self.comm, np.inf if np.isnan(local) else local, MPI.MAX)

    @property
    def counted(self) -> Array:
        """Which entries the norm sees."""
        return np.ones(self.size, dtype=bool)

    @property
    def dimension(self) -> int:
        """How many entries the norm sees, on all ranks together."""
        return self.count(self.counted)

    def count(self, mask: Array) -> int:
        """Return how many entries of a mask are true, on all ranks together."""
        return int(self.total(np.count_nonzero(mask)))

    @property
    def positions(self) -> Array:
        """Where this rank's entries stand in an order that does not depend on the partition."""
        return np.arange(self.size)

    def whole(self, array: Array) -> Array:
        """Return all entries of a small array form on every rank, in the order of `positions`."""
        entries = np.zeros(int(self.total(self.size)))
        entries[self.positions] = array
        return self.total(entries)

    def random(self, generator: np.random.Generator, law: Law = np.asarray) -> Array:
        """Draw the same element on any partition, from `law` of standard normal numbers."""
        return law(self._draw(generator, self.positions)) * self.counted

    def random_mask(self, generator: np.random.Generator, fraction: float) -> Array:
        """Choose about this fraction of the counted entries, the same on any partition."""
        return (self._draw(generator, self.positions) < quantile(fraction)) & self.counted

    def _draw(self, generator: np.random.Generator, positions: Array) -> Array:
        return generator.standard_normal(int(self.total(self.size)))[positions]


class DiagonalSpace[X](Space[X]):
    """A space with the inner product Σ wᵢ aᵢ bᵢ, as an unknown needs."""

    weights: Array

    @overridable
    def volumes(self) -> Array:
        """What each entry stands for, which `with_weights` leaves as it is."""
        return self.weights

    def with_weights(self, weights: Array) -> Self:
        """Return this space with other weights in its inner product."""
        other = copy.copy(self)
        other.weights, other.volumes = weights, self.volumes
        return other

    def dot(self, a: Array, b: Array) -> float:
        return float(self.total(a @ (self.weights * b)))

    def dots(self, rows: Array, b: Array) -> Array:
        return self.total(rows @ (self.weights * b))

    def gram(self, rows: Array, factor: Array) -> Array:
        used, gram = np.flatnonzero(factor), np.zeros((len(rows), len(rows)))
        for start in range(0, len(used), _GRAM_CHUNK):
            entries = used[start : start + _GRAM_CHUNK]
            part = rows.take(entries, axis=1)
            gram += (part * (self.weights[entries] * factor[entries])) @ part.T
        return self.total(gram)

    def integral(self, a: Array) -> float:
        return float(self.total(self.weights @ a))

    @property
    def counted(self) -> Array:
        return self.weights > 0


def add_noise[Y](space: Space[Y], data: Y, noise_level: float, *, seed: int = 0) -> Y:
    """Return `data` plus Gaussian noise whose norm in `space` is exactly `noise_level`.

    The noise depends on the seed alone, not on the number of ranks.
    """
    level = require_number("noise_level", noise_level, zero_allowed=True)
    noise = space.random(np.random.default_rng(require_count("seed", seed, minimum=0)))
    return space.element(space.array(data) + level / space.norm(noise) * noise)
