"""Covariances of one unknown's values on its grid, as maps of stacks of rows."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from weakref import WeakKeyDictionary

from pdeland.solvers.linear.direct.definite import Factoriser
from pdeland.solvers.linear.direct.substitution import BlockFactor
from pdeland.spaces.base import Array, ArrayMap

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from numpy.random import Generator

# Beyond this size, SciPy's factors of a solid's matrix fill in too much.
_LARGEST_SOLID = 5000
_BLOCK = 256


def inverse_of(matrix: sp.sparray, dimension: int) -> ArrayMap:
    """Factorise a sparse definite matrix of a grid, and return its inverse for stacks of rows."""
    size = matrix.shape[0]
    if (dimension < 3 or size <= _LARGEST_SOLID) and (factor := BlockFactor(matrix)).is_available:
        return factor
    return Factoriser(sp.csr_array(matrix), np.ones(size), 1, MPI.COMM_SELF)(np.ones(size, bool))


class Rows:
    """A stack of functionals R, which remembers R C Rᵀ for each covariance C."""

    def __init__(self, array: Array) -> None:
        self.array = np.ascontiguousarray(array)
        self._grams: WeakKeyDictionary[Covariance, Array] = WeakKeyDictionary()

    def gram(self, covariance: "Covariance") -> Array:
        if covariance not in self._grams:
            self._grams[covariance] = covariance.gram(self)
        return self._grams[covariance]


class Covariance(ABC):
    """A symmetric matrix C that is never formed."""

    # Lanczos steps for a draw. They give its leading modes exactly, and the rest on average.
    _STEPS = 150

    @abstractmethod
    def __call__(self, rows: Array) -> Array:
        """Apply C to each row."""

    def gram(self, rows: Rows) -> Array:
        return rows.array @ self(rows.array).T

    def draws(self, generator: Generator, count: int, size: int) -> Array:
        """Return rows of normal numbers with this covariance."""
        return np.array([*map(self._root_times, generator.standard_normal((count, size)))])

    def variances(self, size: int) -> Array:
        """Return the diagonal, at the cost of one product for each entry."""
        starts = range(0, size, _BLOCK)
        return np.concatenate(
            [self(np.eye(min(_BLOCK, size - i), size, i)).diagonal(i) for i in starts]
        )

    def _root_times(self, noise: Array) -> Array:
        """Apply the square root of C by the Lanczos method."""
        basis, images = [noise / np.linalg.norm(noise)], []
        while True:
            images.append(new := self(basis[-1][None])[0])
            known = np.array(basis)
            for _ in range(2):
                new = new - (known @ new) @ known
            is_spent = np.linalg.norm(new) <= 1e-12 * np.linalg.norm(images[0])
            if is_spent or len(basis) >= min(self._STEPS, len(noise)):
                break
            basis.append(new / np.linalg.norm(new))
        values, vectors = np.linalg.eigh(known @ np.array(images).T)
        return np.linalg.norm(noise) * (vectors @ (np.sqrt(values.clip(0)) * vectors[0])) @ known


class Given(Covariance):
    """A covariance of which only the products are known."""

    def __init__(self, product: ArrayMap) -> None:
        self._product = product

    def __call__(self, rows: Array) -> Array:
        return self._product(rows)


class Factored(Covariance):
    """C = S Sᵀ. Without a width, S is square."""

    def __init__(self, root: ArrayMap, transposed: ArrayMap, width: int | None = None) -> None:
        self._root, self._transposed, self._width = root, transposed, width

    @staticmethod
    def diagonal(std: Array) -> "Factored":
        return Factored(lambda rows: rows * std, lambda rows: rows * std)

    @staticmethod
    def of_columns(columns: Array) -> "Factored":
        """Return Σ cᵢ cᵢᵀ over these rows."""
        return Factored(lambda rows: rows @ columns, lambda rows: rows @ columns.T, len(columns))

    def __call__(self, rows: Array) -> Array:
        return self._root(self._transposed(rows))

    def gram(self, rows: Rows) -> Array:
        half = self._transposed(rows.array)
        return half @ half.T

    def draws(self, generator: Generator, count: int, size: int) -> Array:
        return self._root(generator.standard_normal((count, self._width or size)))


class Mapped(Covariance):
    """The covariance of spread · (u − its mean), where u has another.

    Args:
        inner: That of u.
        spread: A factor for each entry.
        level: The rows that take each component's mean, and those that are 1 on its entries. If
            there are none, u keeps its mean.
    """

    def __init__(
        self,
        inner: Covariance,
        spread: Array | float = 1.0,
        level: tuple[Array, Array] | None = None,
    ) -> None:
        self._inner, self._spread, self._level = inner, spread, level

    def _forward(self, rows: Array) -> Array:
        if self._level:
            rows = rows - (rows @ self._level[0].T) @ self._level[1]
        return rows * self._spread

    def _transposed(self, rows: Array) -> Array:
        rows = rows * self._spread
        return rows - (rows @ self._level[1].T) @ self._level[0] if self._level else rows

    def __call__(self, rows: Array) -> Array:
        return self._forward(self._inner(self._transposed(rows)))

    def gram(self, rows: Rows) -> Array:
        return self._inner.gram(Rows(self._transposed(rows.array)))

    def draws(self, generator: Generator, count: int, size: int) -> Array:
        return self._forward(self._inner.draws(generator, count, size))


class Sum(Covariance):
    """Σ factorᵢ Cᵢ. Each term has a number that seeds its draws, whatever the others are."""

    def __init__(self, terms: Mapping[int, tuple[float, Covariance]] | None = None) -> None:
        self.terms = {key: term for key, term in (terms or {}).items() if term[0]}

    def __call__(self, rows: Array) -> Array:
        each = (factor * own(rows) for factor, own in self.terms.values())
        return sum(each, np.zeros(rows.shape))

    def gram(self, rows: Rows) -> Array:
        each = (factor * rows.gram(own) for factor, own in self.terms.values())
        return sum(each, np.zeros((len(rows.array),) * 2))

    def draws(self, generator: Generator, count: int, size: int) -> Array:
        seed, found = int(generator.integers(2**62)), np.zeros((count, size))
        for key, (factor, own) in self.terms.items():
            found += np.sqrt(factor) * own.draws(np.random.default_rng([seed, key]), count, size)
        return found


def scaled(factor: float, covariance: Covariance) -> Sum:
    return Sum({0: (factor, covariance)})


@dataclass(frozen=True, eq=False)
class Gaussian:
    """The normal distribution of mean + u + Σ cᵢ wideᵢ, where each cᵢ is standard normal.

    Attributes:
        covariance: That of u.
        wide: Directions in which the prior may be far wider than the posterior, such as a field's
            level. They are kept apart, since rounding would otherwise drown the rest.
        units: For each of those, the cᵢ that changes the unknown by its own size.
        strides: Likewise by its present size, in which steps are measured, if that is another.
    """

    mean: Array
    covariance: Covariance = field(default_factory=Sum)
    wide: Array = field(default_factory=lambda: np.zeros((0, 1)))
    units: Array = field(default_factory=lambda: np.zeros(0))
    strides: Array | None = None

    @cached_property
    def columns(self) -> Array:
        """`wide`, in the right shape also if it is empty."""
        return self.wide if len(self.wide) else np.zeros((0, len(self.mean)))
