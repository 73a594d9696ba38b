"""Inner products of many array forms at once."""

from pdeland.spaces.base import Array, DiagonalSpace, Space
from pdeland.spaces.fields import L2Space
from pdeland.spaces.product import ProductSpace

import numpy as np


def diagonal_weights(space: Space) -> Array | None:
    """Return wᵢ if the space's inner product is Σ wᵢ aᵢ bᵢ."""
    if space.weights is not None or not isinstance(space, ProductSpace):
        return space.weights
    parts = [own for own in map(diagonal_weights, space.parts) if own is not None]
    return np.concatenate(parts) if len(parts) == len(space.parts) else None


def entry_shares(space: Space, ranks: int | None = None) -> Array:
    """Return weights under which a sum over the ranks counts each counted entry once."""
    ranks = ranks or space.comm.size
    if isinstance(space, ProductSpace):
        return np.concatenate([entry_shares(part, ranks) for part in space.parts])
    return space.counted * (space.comm.size / ranks)


def products(space: Space, a: Array, b: Array) -> Array:
    """Return the inner product of each row of `a` with each row of `b`."""
    if isinstance(space, DiagonalSpace):
        if a is b:  # NumPy takes half of the time for a matrix times its own transpose.
            a = b = a * np.sqrt(space.weights)
            return space.total(a @ b.T)
        a, b = (a * space.weights, b) if len(a) < len(b) else (a, b * space.weights)
        return space.total(a @ b.T)
    if isinstance(space, ProductSpace) and space.flat:
        return products(space.flat, a, b)
    if isinstance(space, ProductSpace):
        return sum(map(products, space.parts, space.split(a), space.split(b)))  # type: ignore[return-value]
    if isinstance(space, L2Space):
        duals = [space.layout.accumulate(space.dual(row)) for row in b]
        return space.total(a @ np.reshape(duals, b.shape).T)
    return np.reshape([space.dots(a, row) for row in b], (len(b), len(a))).T
