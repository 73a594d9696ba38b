"""Calling PETSc on NumPy arrays without copying them."""

from collections.abc import Callable

from pdeland.solvers.communicators import petsc_comm
from pdeland.spaces.base import Array

import numpy as np
import scipy.sparse as sp
from dolfinx import fem
from mpi4py import MPI
from petsc4py import PETSc


class ArrayCaller:
    """Lends arrays to a pair of PETSc vectors that fit a matrix."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        self._input, self._output = matrix.createVecs()
        self._size = self._output.getLocalSize()

    def __call__(self, action: Callable[[PETSc.Vec, PETSc.Vec], object], vector: Array) -> Array:
        """Return what `action(input, output)` writes."""
        result = np.empty(self._size)
        self._input.placeArray(vector)
        self._output.placeArray(result)
        try:
            action(self._input, self._output)
        finally:
            self._input.resetArray()
            self._output.resetArray()
        return result


def petsc_matrix(rows: sp.csr_array, owned_columns: int, comm: MPI.Comm) -> PETSc.Mat:
    """Make a PETSc matrix from this rank's rows, whose columns are numbered globally."""
    rows.sort_indices()
    return PETSc.Mat().createAIJ(
        ((rows.shape[0], None), (owned_columns, rows.shape[1])),
        csr=(rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data),
        comm=petsc_comm(comm),
    )


def rows_of(matrix: PETSc.Mat) -> sp.csr_array:
    """Return a copy of this rank's rows, whose columns are numbered globally."""
    shape = matrix.getLocalSize()[0], matrix.getSize()[1]
    return sp.csr_array(matrix.getValuesCSR()[::-1], shape=shape)


class SparseMap:
    """A distributed sparse matrix and its transpose, applied to arrays of owned entries."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        self.matrix = matrix
        self._flipped = self.matrix.transpose(PETSc.Mat())
        self._forward, self._backward = ArrayCaller(self.matrix), ArrayCaller(self._flipped)

    def __call__(self, vector: Array) -> Array:
        return self._forward(self.matrix.mult, vector)

    def transpose(self, vector: Array) -> Array:
        return self._backward(self._flipped.mult, vector)


def interpolation(source: fem.FunctionSpace, target: fem.FunctionSpace) -> SparseMap:
    """Return the interpolation from one space to another on the same mesh."""
    from dolfinx.fem.petsc import interpolation_matrix  # Slow to import, and seldom needed.

    matrix = interpolation_matrix(source, target)
    matrix.assemble()
    # A copy, since nothing could free the original once the mesh's communicator is gone.
    copy = petsc_matrix(rows_of(matrix), matrix.getLocalSize()[1], source.mesh.comm)
    matrix.destroy()
    return SparseMap(copy)
