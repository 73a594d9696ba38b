"""A stiffness matrix and a lumped mass on ever coarser levels, for any mesh or grid."""

from collections.abc import Sequence
from functools import cached_property

from pdeland.solvers.linear.multigrid.hierarchy import COARSEST_SIZE
from pdeland.solvers.linear.petsc_options import PREFIXES, options_in_force
from pdeland.solvers.petsc_arrays import SparseMap, petsc_matrix, rows_of
from pdeland.spaces.base import Array, DiagonalSpace

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from petsc4py import PETSc

# One level of smoothed aggregation, with small aggregates, and no solvers.
_AGGREGATION = {
    "pc_type": "gamg",
    "pc_gamg_coarse_eq_limit": 2**31 - 1,
    "pc_gamg_threshold": 0.03,
    "pc_gamg_aggressive_coarsening": 0,
    "mg_levels_ksp_type": "richardson",
    "mg_coarse_pc_type": "none",
}


class Entries(DiagonalSpace[Array]):
    """Arrays that are spread over the ranks, in the order of the ranks."""

    def __init__(self, weights: Array, comm: MPI.Comm) -> None:
        self.weights, self.comm, self.size = weights, comm, len(weights)
        counts = comm.allgather(self.size)
        self.whole_size, self._first = sum(counts), sum(counts[: comm.rank])

    def array(self, element: Array) -> Array:
        return element

    def element(self, array: Array) -> Array:
        return array.copy()

    @property
    def positions(self) -> Array:
        return self._first + np.arange(self.size)

    def diagonal(self, values: Array) -> sp.csr_array:
        """Return this rank's rows of a diagonal matrix."""
        structure = self.positions, np.arange(self.size + 1)
        return sp.csr_array((values, *structure), shape=(self.size, self.whole_size))

    def matrix(self, rows: sp.sparray) -> PETSc.Mat:
        """Return the matrix with these rows, which acts on this space."""
        return petsc_matrix(sp.csr_array(rows), self.size, self.comm)


def _aggregated(matrix: PETSc.Mat, comm: MPI.Comm) -> PETSc.Mat | None:
    """Return an interpolation from GAMG, made to take averages."""
    multigrid, prefix = PETSc.PC().create(matrix.comm), next(PREFIXES)
    multigrid.setOptionsPrefix(prefix)
    multigrid.setOperators(matrix)
    with options_in_force(prefix, _AGGREGATION):
        multigrid.setFromOptions()
        multigrid.setUp()
    if multigrid.getMGLevels() < 2:
        return None
    interpolation = multigrid.getMGInterpolation(1).copy()
    # Its columns have norm 1. Find the factors with which they add up to a constant.
    factors, ones = interpolation.createVecs()
    ones.set(1)
    fit = PETSc.KSP().create(matrix.comm)
    fit.setOperators(interpolation)
    fit.setType("lsqr")
    fit.getPC().setType("none")
    fit.setTolerances(rtol=1e-4, max_it=50)
    fit.solve(ones, factors)
    interpolation.diagonalScale(R=factors)
    rows = rows_of(interpolation)
    rows.data = np.maximum(rows.data, 1e-12)
    sums = rows.sum(axis=1)
    averages = sp.csr_array(sp.diags_array(1 / np.where(sums > 0, sums, 1)) @ rows)
    return petsc_matrix(averages, factors.getLocalSize(), comm)


def _aggregated_alike(stiffness: sp.csr_array, space: Entries, order: Array) -> PETSc.Mat | None:
    """Aggregate the whole matrix in this order of its entries, which no partition changes."""
    comm = space.comm
    inverse = np.argsort(np.concatenate(comm.allgather(order)))
    whole = sp.csr_array(sp.vstack(comm.allgather(stiffness), format="csr")[inverse][:, inverse])
    found = _aggregated(petsc_matrix(whole, len(inverse), MPI.COMM_SELF), MPI.COMM_SELF)
    if found is None:
        return None
    rows = rows_of(found)[order]
    return petsc_matrix(
        rows, len(np.array_split(np.arange(rows.shape[1]), comm.size)[comm.rank]), comm
    )


class MultigridLevel:
    """One level.

    Args:
        space: Its entries and their masses.
        stiffness: This rank's rows of the stiffness matrix.
        dimension: The domain's dimension.
        interpolations: The geometric ones that are known, finest first.
        order: Each entry's place in an order that does not depend on the partition.
        is_cellwise: Whether the entries are cells, of which some may be tied very tightly.
    """

    # Up to this size every rank aggregates the whole level, so that the ranks change no result.
    _LARGEST_WHOLE = 300_000

    def __init__(
        self,
        space: Entries,
        stiffness: sp.csr_array,
        dimension: int,
        interpolations: Sequence[PETSc.Mat],
        order: Array | None = None,
        is_cellwise: bool = False,
    ) -> None:
        self.space, self.stiffness, self.dimension = space, stiffness, dimension
        self.is_cellwise, self.is_geometric = is_cellwise, bool(interpolations)
        self._interpolations, self._order = interpolations, order

    @cached_property
    def _below(self) -> tuple["MultigridLevel", SparseMap] | None:
        space = self.space
        if space.whole_size <= COARSEST_SIZE:  # It is factorised faster than it is coarsened.
            return None
        stiffness = space.matrix(self.stiffness)
        if self._interpolations:
            interpolation = self._interpolations[0]
        elif space.whole_size <= self._LARGEST_WHOLE:
            order = space.positions if self._order is None else self._order
            interpolation = _aggregated_alike(self.stiffness, space, order)
        else:
            interpolation = _aggregated(stiffness, space.comm)
        if interpolation is None:
            return None
        transfer = SparseMap(interpolation)
        coarse = Entries(transfer.transpose(space.weights), space.comm)
        rows = rows_of(stiffness.ptap(interpolation))
        return MultigridLevel(coarse, rows, self.dimension, self._interpolations[1:]), transfer

    @property
    def coarser(self) -> "MultigridLevel | None":
        return self._below[0] if self._below else None

    def coarsened(self, rows: sp.csr_array) -> sp.csr_array:
        """Return the coarser level's rows of the quadratic form that has these rows here."""
        assert self._below
        return rows_of(self.space.matrix(rows).ptap(self._below[1].matrix))

    def prolong(self, coarse: Array) -> Array:
        """Interpolate from the coarser level."""
        assert self._below
        return self._below[1](coarse)

    def restrict(self, fine: Array) -> Array:
        """Average onto the coarser level, which is the adjoint of `prolong`."""
        assert self._below
        level, transfer = self._below
        return transfer.transpose(fine * self.space.weights) / level.space.weights
