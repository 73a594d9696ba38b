"""A low-rank approximation of F′(x), from a few derivative and adjoint solves."""

from typing import Protocol

from pdeland.penalties.base import RowMap
from pdeland.spaces.base import Array, Space
from pdeland.spaces.joint import JointSpace
from pdeland.spaces.stacks import diagonal_weights, products

import numpy as np

# Simulated noise often has a small seed, and must not be drawn again here.
SEED = 1_954_071


class Derivative(Protocol):
    """F′(x), applied to stacks of array forms."""

    @property
    def space(self) -> Space:
        """The space of the data."""

    def derivatives(self, rows: Array) -> Array: ...

    def adjoints(self, rows: Array) -> Array: ...


class Sketch:
    """F′(x) ≈ Σ basisᵢ ⟨rowsᵢ, ·⟩, by the block Lanczos method on F′ C F′*.

    C is the `geometry`: the sketch is best for the directions that C favours. The start is random
    and not the data, so that the noise in the basis is like the noise outside it.

    Attributes:
        basis: Orthonormal array forms of the data's space.
        rows: F′(x)* of each.
        is_complete: Whether the basis holds all that the data can show.
    """

    BLOCK = 16
    # What is left of a vector below this share of its norm is the solver's rounding.
    _ROUNDING = 1e-8
    # Larger sketches cost more than the iterations that they are to judge. If F′ is a dense matrix,
    # they need no solves and may have twice the rank.
    _HIGHEST_RANK, _MOST_ENTRIES_A_RANK = 1024, 400_000_000

    def __init__(self, at: Derivative, domain: Space, geometry: RowMap) -> None:
        self._at, self.domain, self.geometry = at, domain, geometry
        self.basis, self.rows = np.zeros((0, at.space.size)), np.zeros((0, domain.size))
        self.is_complete, self._newest = False, self.rows
        self._generator = np.random.default_rng([SEED, 0])
        entries = (domain.dimension + at.space.dimension) / domain.comm.size
        highest = self._HIGHEST_RANK * (1 if getattr(at, "matrix", None) is None else 2)
        self._limit = min(highest, int(self._MOST_ENTRIES_A_RANK / entries))

    def __len__(self) -> int:
        return len(self.basis)

    @property
    def can_grow(self) -> bool:
        return not self.is_complete and len(self) < self._limit

    def grow(self, rank: float) -> None:
        """Add blocks until the sketch has this rank, or can have no more."""
        while len(self) < rank and self.can_grow:
            is_fresh = not len(self._newest)
            sources = self._white_noise() if is_fresh else self._newest
            block = self._newest = self.include(self._at.derivatives(self.geometry(sources)))
            everything = min(self._at.space.dimension, self.domain.dimension)
            self.is_complete = len(self) >= everything or (is_fresh and len(block) < self.BLOCK)

    def _white_noise(self) -> Array:
        if isinstance(self.domain, JointSpace):  # White noise has no units that suit all its parts.
            space = self._at.space
            return self._at.adjoints(
                np.array([space.random(self._generator) for _ in range(self.BLOCK)])
            )
        noise = np.array([self.domain.random(self._generator) for _ in range(self.BLOCK)])
        weights = diagonal_weights(self.domain)
        return noise if weights is None else noise / np.sqrt(np.where(weights > 0, weights, 1))

    def _orthonormal(self, block: Array) -> Array:
        """Return orthonormal rows for what the block adds to the basis."""
        block = np.where(self._at.space.counted, block, 0.0)
        # A row that was mostly cancelled has lost its right angles to the basis, or lies in it.
        for least_share in (self._ROUNDING, self._ROUNDING, 0.5):
            block = self._gram_schmidt(block, least_share)
        return block

    def _gram_schmidt(self, block: Array, least_share: float) -> Array:
        space = self._at.space
        sizes = np.sqrt(np.diag(products(space, block, block)))
        block -= products(space, block, self.basis) @ self.basis
        kept = block[:0]
        for row, size in zip(block[:, None], sizes, strict=True):
            for _ in range(2):
                row -= products(space, row, kept) @ kept
            if (norm := space.norm(row[0])) > least_share * size:
                kept = np.concatenate([kept, row / norm])
        return kept

    def move_to(self, at: Derivative) -> None:
        """Follow F′ to another x, in the same basis."""
        self._at = at
        if len(self):
            self.rows = at.adjoints(self.basis)
            self._newest = self.rows[:0]

    def added_by(self, data: Array) -> tuple[Array, Array]:
        """Return the basis and the rows that would add these array forms to its span."""
        block = self._orthonormal(data)
        return block, self._at.adjoints(block) if len(block) else self.rows[:0]

    def include(self, data: Array) -> Array:
        """Add these array forms of the data's space to the basis. Return the new rows."""
        block, rows = self.added_by(data)
        self.basis, self.rows = np.vstack([self.basis, block]), np.vstack([self.rows, rows])
        return rows

    def gram(self, covariance: RowMap, known: Array | None = None) -> Array:
        """Return F′ C F′* in the basis, for this C. `known` is the same from before it grew."""
        first, gram = 0 if known is None else len(known), np.zeros((len(self), len(self)))
        gram[:first, :first] = 0 if known is None else known
        if first < len(self):
            gram[:, first:] = products(self.domain, self.rows, covariance(self.rows[first:]))
            gram[first:, :first] = gram[:first, first:].T
        return gram

    def of_data(self, data: Array) -> Array:
        """Return the coordinates of an array form of the data's space."""
        return products(self._at.space, self.basis, data[None])[:, 0]

    def of_change(self, h: Array) -> Array:
        """Return the coordinates of F′(x) h."""
        return products(self.domain, self.rows, h[None])[:, 0]

    def reading_count(self) -> float:
        """Return the noise's squared norm over its variance along a vector of the basis."""
        space = self._at.space
        if diagonal_weights(space) is not None or not len(self):
            return space.dimension
        # In L² of a mesh, noise at the nodes is stronger along smooth vectors than along others.
        generator = np.random.default_rng([SEED, 2])
        noise = np.array([space.random(generator) for _ in range(self.BLOCK)])
        along = np.mean(products(space, noise, self.basis) ** 2)
        return max(float(np.mean([space.dot(row, row) for row in noise]) / along), len(self))


def rank_for(freedom: float) -> float:
    """Return the rank that a sketch needs, so that what it leaves out is hardly fitted."""
    return 2 * freedom + 16
