"""The dense Jacobian of readings that share a symmetric matrix A(x).

If A uᵢ is source i and A pⱼ is sensor j, then reading (i, j) changes by −pⱼᵀ A′(x)h uᵢ.
"""

from pdeland.solvers.forms.snapshots import Values
from pdeland.solvers.nonlinear.jacobian import JacobianBlock
from pdeland.spaces.base import Array
from pdeland.spaces.layout import Layout

import numpy as np

_CHUNK = 256  # Unknowns at a time, so that the temporaries stay in cache.


def field_products(
    block: JacobianBlock, values: Values, unknown: Layout, sources: Array, sensors: Array
) -> Array:
    """Return the slopes of sensorⱼᵀ A(x) sourceᵢ, by i, j and owned entry of x. Collective.

    Args:
        block: A, which must have a tensor.
        values: The form's inputs.
        unknown: The layout of x.
        sources: A local array of the state, with its ghosts, in each row.
        sensors: Likewise.
    """
    assert block.tensor is not None
    tensor, pattern = block.tensor._rows(values), block.pattern
    rows = np.repeat(np.arange(len(pattern.indptr) - 1), np.diff(pattern.indptr))
    left, right = np.ascontiguousarray(sources.T), np.ascontiguousarray(sensors.T)
    lengths = np.diff(tensor.indptr)
    slopes = np.zeros((len(lengths), len(sources), len(sensors)))
    # Unknowns that touch equally many entries of A form a stack of small matrix products.
    for length in np.unique(lengths[lengths > 0]):
        alike = np.flatnonzero(lengths == length)
        for group in np.split(alike, range(_CHUNK, len(alike), _CHUNK)):
            slots = tensor.indptr[group, None] + np.arange(length)
            entries, factors = tensor.indices[slots], tensor.data[slots]
            i, j = rows[entries], pattern.indices[entries]
            if block.tensor._is_half:
                i, j = np.hstack([i, j]), np.hstack([j, i])
                factors = np.tile(factors, 2) / (1 + (i == j))
            slopes[group] = (left[i] * factors[..., None]).transpose(0, 2, 1) @ right[j]
    shares = slopes.reshape(len(slopes), len(sources) * len(sensors)).T
    if unknown.comm.size > 1:
        shares = np.array([unknown.accumulate(share) for share in shares])
    return shares.reshape(len(sources), len(sensors), unknown.owned_size)
