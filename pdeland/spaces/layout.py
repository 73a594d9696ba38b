"""How a function space's entries are spread over the ranks."""

from contextlib import suppress
from functools import cached_property
from weakref import WeakValueDictionary

from pdeland.spaces.base import Array

import numpy as np
from dolfinx import fem, la
from dolfinx.mesh import Mesh

_LAYOUTS: WeakValueDictionary[int, "Layout"] = WeakValueDictionary()


def unroll(blocks: Array, block_size: int) -> Array:
    """Expand block indices, along the last axis, to the indices of their entries."""
    if block_size == 1:
        return blocks
    entries = blocks[..., None] * block_size + np.arange(block_size, dtype=blocks.dtype)
    return entries.reshape(*blocks.shape[:-1], blocks.shape[-1] * block_size)


def cell_labels(mesh: Mesh) -> Array:
    """Return the input number of each local cell. A submesh has none, and gives global numbers."""
    cells = mesh.topology.index_map(mesh.topology.dim)
    local = np.arange(cells.size_local + cells.num_ghosts, dtype=np.int32)
    with suppress(RuntimeError):
        labels = np.asarray(mesh.topology.original_cell_index)
        if len(labels) == len(local):
            return labels
    return cells.local_to_global(local)


class Layout:
    """Moves between *owned* arrays and *local* ones, which have the ghost entries behind."""

    def __init__(self, space: fem.FunctionSpace) -> None:
        self.space = space
        self.comm = space.mesh.comm
        self.index_map = space.dofmap.index_map
        self.block_size = space.dofmap.index_map_bs
        self.owned_size = self.index_map.size_local * self.block_size
        self.local_size = self.owned_size + self.index_map.num_ghosts * self.block_size
        self._buffer = la.vector(self.index_map, self.block_size) if self.comm.size > 1 else None
        if self._buffer is not None:
            # Only the owned entries that are ghosts elsewhere need to pass through the buffer.
            self._buffer.array[self.owned_size :] = 1
            self._buffer.scatter_reverse(la.InsertMode.add)
            self._shared = np.flatnonzero(self._buffer.array[: self.owned_size])

    @staticmethod
    def of(space: fem.FunctionSpace) -> "Layout":
        """Return the space's one layout, since each holds MPI communicators."""
        layout = _LAYOUTS.get(id(space))
        if layout is None:
            layout = _LAYOUTS[id(space)] = Layout(space)
        return layout

    def with_ghosts(self, owned: Array) -> Array:
        """Append the ghost values. On one rank this is `owned` itself."""
        if self._buffer is None:
            return owned
        values = self._buffer.array
        values[self._shared] = owned[self._shared]
        self._buffer.scatter_forward()
        return np.concatenate([owned, values[self.owned_size :]])

    def accumulate(self, local: Array) -> Array:
        """Add each ghost entry to its owner's. On one rank this is `local` itself."""
        if self._buffer is None:
            return local
        values, total = self._buffer.array, local[: self.owned_size].copy()
        values[self._shared], values[self.owned_size :] = 0, local[self.owned_size :]
        self._buffer.scatter_reverse(la.InsertMode.add)
        total[self._shared] += values[self._shared]
        return total

    @cached_property
    def coordinates(self) -> Array:
        """The point of each owned block."""
        points = self.space.tabulate_dof_coordinates()
        return points[: self.index_map.size_local, : self.space.mesh.geometry.dim].copy()

    @cached_property
    def positions(self) -> Array:
        """Each owned entry's place when all are sorted by x, then y, then z."""
        pieces = self.comm.gather((self.coordinates, self._first_cells()), root=0)
        shares = None
        if pieces is not None:
            points, cells = (np.concatenate(column) for column in zip(*pieces, strict=True))
            keys = [cluster(axis)[0] for axis in points.T[::-1]]
            places = np.empty(len(points), dtype=np.int64)
            places[np.lexsort([cells, *keys])] = np.arange(len(points))
            shares = np.split(places, np.cumsum([len(piece[0]) for piece in pieces])[:-1])
        return unroll(self.comm.scatter(shares, root=0), self.block_size)

    def _first_cells(self) -> Array:
        """The input number of a cell at each owned block, to tell apart coincident nodes."""
        dofs = self.space.dofmap.list
        first = np.full(self.local_size // self.block_size, np.iinfo(np.int64).max)
        np.minimum.at(first, dofs.ravel(), np.repeat(cell_labels(self.space.mesh), dofs.shape[1]))
        return first[: self.index_map.size_local]


def cluster(values: Array) -> tuple[Array, Array]:
    """Group values that differ by rounding alone. Return each one's group, and their values."""
    distinct, inverse = np.unique(values, return_inverse=True)
    if not len(distinct):
        return inverse, distinct
    tolerance = 1e-11 * np.ptp(distinct) + 1e-14 * np.abs(distinct).max()
    starts = np.append(True, np.diff(distinct) > tolerance)
    return (np.cumsum(starts) - 1)[inverse], distinct[starts]
