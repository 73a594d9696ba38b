"""Nested meshes for geometric multigrid: found on tensor grids, or recorded by refinement."""

import itertools
import math
from collections.abc import Iterator, Sequence
from weakref import WeakKeyDictionary

from pdeland._compat import cell_nodes
from pdeland.solvers.petsc_arrays import petsc_matrix
from pdeland.spaces.base import Array
from pdeland.spaces.collective import on_any_rank
from pdeland.spaces.layout import Layout, cluster

import numpy as np
import scipy.sparse as sp
from dolfinx.mesh import Mesh
from petsc4py import PETSc

COARSEST_SIZE = 400
# A coarsest level up to this size goes to rank 0, to be factorised.
LARGEST_GATHERED = 10_000
# On a grid graded more than this, point smoothers fail and algebraic multigrid does better.
_MOST_GRADING = 3.0

_REFINEMENTS: WeakKeyDictionary[Mesh, Sequence[sp.csr_array]] = WeakKeyDictionary()


def record_refinement(mesh: Mesh, prolongations: Sequence[sp.csr_array]) -> None:
    """Remember that `mesh` came from refinement.

    Args:
        mesh: The finest mesh, with straight cells.
        prolongations: The same on every rank, coarsest first. Each interpolates from the nodes of
            one level to those of the next, in input numbering; a node keeps its number.
    """
    _REFINEMENTS[mesh] = prolongations


class _Refinement:
    """The levels of a refined mesh. A node's label is its input number."""

    def __init__(self, layout: Layout) -> None:
        mesh = layout.space.mesh
        labels = np.empty(layout.local_size, dtype=np.int64)
        labels[layout.space.dofmap.list] = mesh.geometry.input_global_indices[cell_nodes(mesh)]
        self.labels = labels[: layout.owned_size]
        self._prolongations = list(_REFINEMENTS[mesh])

    def coarsen(self, labels: Array) -> tuple[Array, Array, Array, Array] | None:
        """Return which nodes stay, and the interpolation as (row, parent's label, weight)."""
        if not self._prolongations:
            return None
        prolongation = self._prolongations.pop()
        ours = prolongation[labels].tocoo()
        return labels < prolongation.shape[1], ours.row, ours.col, ours.data


class _Grid:
    """The levels of a tensor grid. A node's label is its place in the finest grid."""

    def __init__(self, coordinates: Array, lines: list[Array]) -> None:
        self._lines = lines
        self._shape = tuple(len(axis) for axis in lines)
        self._kept = [np.arange(n) for n in self._shape]
        places = [
            np.searchsorted((a[1:] + a[:-1]) / 2, x)
            for a, x in zip(lines, coordinates.T, strict=True)
        ]
        self.labels = np.ravel_multi_index(places, self._shape)

    @staticmethod
    def find(layout: Layout) -> "_Grid | None":
        total = layout.index_map.size_global
        local = [cluster(np.unique(axis))[1] for axis in layout.coordinates.T]
        if on_any_rank(layout.comm, math.prod(len(axis) for axis in local) > total):
            return None
        lines = [cluster(np.concatenate(layout.comm.allgather(axis)))[1] for axis in local]
        if math.prod(len(axis) for axis in lines) != total or any(
            len(axis) < 2 or np.diff(axis).max() > _MOST_GRADING * np.diff(axis).min()
            for axis in lines
        ):
            return None
        return _Grid(layout.coordinates, lines)

    def coarsen(self, labels: Array) -> tuple[Array, Array, Array, Array] | None:
        """Return which nodes stay, and the interpolation as (row, parent's label, weight)."""
        spacings = [
            np.ptp(a) / (len(k) - 1) if len(k) > 2 else np.inf
            for a, k in zip(self._lines, self._kept, strict=True)
        ]
        if min(spacings) == np.inf:
            return None
        choices = []
        for axis, place in enumerate(np.unravel_index(labels, self._shape)):
            kept, lines = self._kept[axis], self._lines[axis]
            # Coarsening only the finest axes evens out stretched cells.
            if spacings[axis] < 1.5 * min(spacings):
                kept = self._kept[axis] = np.union1d(kept[::2], kept[-1:])
            cell = np.minimum(np.searchsorted(kept, place, side="right"), len(kept) - 1)
            low, high = kept[cell - 1], kept[cell]
            fraction = (lines[place] - lines[low]) / (lines[high] - lines[low])
            choices.append([(low, 1 - fraction), (high, fraction)])
        stays, pieces = np.zeros(len(labels), dtype=bool), []
        for corner in itertools.product(*choices):
            places, fractions = zip(*corner, strict=True)
            weights = np.prod(fractions, axis=0)
            rows = np.flatnonzero(weights)
            stays |= weights == 1
            pieces.append(
                (rows, np.ravel_multi_index([p[rows] for p in places], self._shape), weights[rows])
            )
        rows, parents, weights = (np.concatenate(column) for column in zip(*pieces, strict=True))
        return stays, rows, parents, weights


def prolongations(layout: Layout, fixed: Array) -> list[PETSc.Mat]:
    """Return the interpolation onto each level, finest first; none if there is no hierarchy.

    Nodes with a Dirichlet condition are left out of the coarse levels.
    """
    levels, comm = list(_interpolations(layout, fixed)), layout.comm
    if levels and (size := levels[-1][0].shape[1]) <= LARGEST_GATHERED:
        levels[-1] = levels[-1][0], size if comm.rank == 0 else 0
    return [petsc_matrix(rows, owned_columns, comm) for rows, owned_columns in levels]


def _interpolations(layout: Layout, fixed: Array) -> Iterator[tuple[sp.csr_array, int]]:
    """Yield this rank's rows of each interpolation, and how many coarse nodes it owns."""
    element, comm = layout.space.ufl_element(), layout.comm
    if (
        layout.block_size > 1
        or element.family_name not in ("P", "Lagrange")
        or element.discontinuous
        or not layout.has_points
    ):
        return
    levels: _Grid | _Refinement | None = _Grid.find(layout)
    if levels is None and layout.space.mesh in _REFINEMENTS and element.degree == 1:
        levels = _Refinement(layout)
    if levels is None:
        return
    labels, free = levels.labels, np.ones(layout.owned_size, dtype=bool)
    free[fixed] = False
    while (coarsening := levels.coarsen(labels)) is not None:
        stays, rows, parents, weights = coarsening
        coarse = labels[stays & free]
        everyones = np.concatenate(comm.allgather(coarse))
        if len(everyones) == 0:
            return
        order = np.argsort(everyones)
        columns = order[np.minimum(np.searchsorted(everyones[order], parents), len(order) - 1)]
        used = free[rows] & (everyones[columns] == parents)
        local = sp.csr_array(
            (weights[used], (rows[used], columns[used])), shape=(len(labels), len(everyones))
        )
        yield local, len(coarse)
        if len(everyones) <= COARSEST_SIZE:
            return
        labels, free = coarse, np.ones(len(coarse), dtype=bool)
