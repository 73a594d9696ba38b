"""How a function space's entries are spread over the ranks."""

from contextlib import suppress
from functools import cached_property

from pdeland._compat import cell_nodes
from pdeland.spaces.base import Array

import basix
import numpy as np
from dolfinx import fem, la
from dolfinx.mesh import Mesh
from mpi4py import MPI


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


def bounding_box(mesh: Mesh) -> tuple[Array, Array]:
    """Return the lowest and the highest corner, in three coordinates."""
    nodes = mesh.geometry.x
    corners = np.array([nodes.min(axis=0, initial=np.inf), (-nodes).min(axis=0, initial=np.inf)])
    mesh.comm.Allreduce(MPI.IN_PLACE, corners, op=MPI.MIN)
    return corners[0], -corners[1]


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
        """Return the space's one layout, since each holds MPI communicators. Collective.

        The space keeps it. A weak cache would lose it on each rank at another time.
        """
        if "pdeland_layout" not in vars(space):
            space.pdeland_layout = Layout(space)
        return space.pdeland_layout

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
    def has_points(self) -> bool:
        """Whether each block is the value at a point, and not a moment or a flux."""
        return not self.space.ufl_element().is_mixed and self.space.element.interpolation_ident

    @cached_property
    def coordinates(self) -> Array:
        """The point of each owned block, in a space that has points."""
        points = self.space.tabulate_dof_coordinates()
        return points[: self.index_map.size_local, : self.space.mesh.geometry.dim].copy()

    @cached_property
    def positions(self) -> Array:
        """Each owned entry's place in an order that no partition changes.

        Points are sorted by x, then y, then z. Other entries follow the first cell that has them.
        """
        if self.has_points:
            places = _places(self.comm, self.coordinates, self._first_cells())
        else:
            places = self._by_cells[0][: self.index_map.size_local]
        return unroll(places, self.block_size)

    @cached_property
    def group_positions(self) -> Array:
        """Like `positions`, but one number for all entries that orienting an edge or face mixes."""
        if not self.space.element.needs_dof_transformations:
            return self.positions
        places, topology = self._by_cells[0].copy(), self.space.mesh.topology
        dofs, entities = self.space.dofmap.list, self.space.dofmap.dof_layout
        for dimension in range(1, topology.dim):
            for entity in range(len(basix.topology(self.space.mesh.basix_cell())[dimension])):
                if members := entities.entity_dofs(dimension, entity):
                    places[dofs[:, members]] = places[dofs[:, members]].min(axis=1, keepdims=True)
        return unroll(places[: self.index_map.size_local], self.block_size)

    def oriented(self, numbers: Array) -> Array:
        """Turn numbers that follow `positions` into the same Function on any partition.

        DOLFINx orients edges and faces by numbers that the partition gives to their vertices. So
        the numbers are taken as coefficients on the reference cell, in each entry's first cell.
        """
        if not self.space.element.needs_dof_transformations:
            return numbers
        first, topology = self._by_cells[1], self.space.mesh.topology
        topology.create_entity_permutations()
        entries = unroll(self.space.dofmap.list[: len(first)], self.block_size)
        values = self.with_ghosts(numbers)[entries].astype(float)
        _orient(self.space, values, topology.get_cell_permutation_info()[: len(first)])
        local, first = np.zeros(self.local_size), np.repeat(first, self.block_size, axis=1)
        local[entries[first]] = values[first]
        return self.accumulate(local)

    @cached_property
    def _by_cells(self) -> tuple[Array, Array]:
        """Each local block's place, and which blocks of each owned cell are in no earlier cell."""
        mesh, comm = self.space.mesh, self.comm
        count = mesh.topology.index_map(mesh.topology.dim).size_local
        midpoints = mesh.geometry.x[cell_nodes(mesh)[:count]].mean(axis=1)
        dofs = self.space.dofmap.list[:count]
        cells = _places(comm, midpoints, cell_labels(mesh)[:count])
        keys = cells[:, None] * dofs.shape[1] + np.arange(dofs.shape[1])
        local = np.arange(self.local_size // self.block_size, dtype=np.int32)
        least = np.full(len(local), np.iinfo(np.int64).max)
        np.minimum.at(least, dofs.ravel(), keys.ravel())
        pieces, shares = comm.gather((self.index_map.local_to_global(local), least), root=0), None
        if pieces is not None:
            overall = np.full(self.index_map.size_global, np.iinfo(np.int64).max)
            for numbers, theirs in pieces:
                overall[numbers] = np.minimum(overall[numbers], theirs)
            places = np.argsort(np.argsort(overall))
            shares = [(places[numbers], overall[numbers]) for numbers, _ in pieces]
        places, least = comm.scatter(shares, root=0)
        return places, keys == least[dofs]

    def _first_cells(self) -> Array:
        """The input number of a cell at each owned block, to tell apart coincident nodes."""
        dofs = self.space.dofmap.list
        first = np.full(self.local_size // self.block_size, np.iinfo(np.int64).max)
        np.minimum.at(first, dofs.ravel(), np.repeat(cell_labels(self.space.mesh), dofs.shape[1]))
        return first[: self.index_map.size_local]


def _orient(space: fem.FunctionSpace, values: Array, turns: Array) -> None:
    """Turn each cell's row of reference coefficients into entries, in place."""
    if space.ufl_element().is_mixed:  # DOLFINx crashes if it is asked to do this.
        parts = [space.sub(i) for i in range(space.num_sub_spaces)]
        ends = np.cumsum([part.element.space_dimension for part in parts])
        for part, columns in zip(parts, np.hsplit(values, ends[:-1]), strict=True):
            _orient(part, columns, turns)
    elif space.element.needs_dof_transformations and len(turns):
        for component in range(count := space.ufl_element().block_size):
            flat = values[:, component::count].flatten()
            element = (space.sub(component) if count > 1 else space).element
            element.Tt_inv_apply(flat, turns, 1)
            values[:, component::count] = flat.reshape(len(turns), -1)


def _places(comm: MPI.Comm, points: Array, ties: Array) -> Array:
    """Return each point's place when all ranks' are sorted by x, y, z and then `ties`."""
    pieces, shares = comm.gather((points, ties), root=0), None
    if pieces is not None:
        points, ties = (np.concatenate(column) for column in zip(*pieces, strict=True))
        keys = [cluster(axis)[0] for axis in points.T[::-1]]
        places = np.empty(len(points), dtype=np.int64)
        places[np.lexsort([ties, *keys])] = np.arange(len(points))
        shares = np.split(places, np.cumsum([len(piece[0]) for piece in pieces])[:-1])
    return comm.scatter(shares, root=0)


def cluster(values: Array) -> tuple[Array, Array]:
    """Group values that differ by rounding alone. Return each one's group, and their values."""
    distinct, inverse = np.unique(values, return_inverse=True)
    if not len(distinct):
        return inverse, distinct
    tolerance = 1e-11 * np.ptp(distinct) + 1e-14 * np.abs(distinct).max()
    starts = np.append(True, np.diff(distinct) > tolerance)
    return (np.cumsum(starts) - 1)[inverse], distinct[starts]
