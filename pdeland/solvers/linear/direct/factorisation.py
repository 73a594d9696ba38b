"""PETSc's sparse factorisations: the choice of package, its failures, and solves."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Literal

from pdeland.errors import SolverError
from pdeland.solvers.linear.petsc_options import PREFIXES, options_in_force
from pdeland.solvers.petsc_arrays import ArrayCaller, petsc_matrix
from pdeland.spaces.base import Array
from pdeland.spaces.collective import on_any_rank

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from petsc4py import PETSc

_FAILED = "PETSc failed in a direct solve"
_MINIMUM_FILL = 2  # Among MUMPS's orderings.


class LinearSolveError(SolverError):
    """One method failed; another may not."""


@contextmanager
def petsc_errors_as(problem: str) -> Iterator[None]:
    """Turn an error of PETSc's into a `LinearSolveError`."""
    try:
        yield
    except PETSc.Error as error:
        raise LinearSolveError(f"{problem}: {error}") from None


class Factorisation:
    """The factors of a matrix, on the ranks that hold it. Every method is collective.

    Args:
        matrix: Its entries may change before each `set_up`.
        structure: What is known of it. "definite" is symmetric and positive definite.
        if_singular: The message for a matrix that cannot be factorised.
        by_mumps: Whether to use MUMPS if PETSc has it. PETSc's own factors do not pivot, and on
            several ranks it takes any other package that it has.
        room: MUMPS's spare workspace for pivoting, in percent, if not its default.
        minimum_fill: Whether MUMPS is to order by minimum fill, and not as it chooses.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        structure: Literal["general", "symmetric", "definite"],
        if_singular: str,
        *,
        by_mumps: bool = True,
        room: int | None = None,
        minimum_fill: bool = False,
    ) -> None:
        self._matrix, self._if_singular = matrix, if_singular
        self._by_mumps = by_mumps and PETSc.Sys.hasExternalPackage("mumps")
        # MUMPS's controls are options, since PETSc forgets them when a matrix's pattern changes.
        self._controls: dict[str, int] = {}
        self.ksp = PETSc.KSP().create(matrix.comm)
        self.ksp.setOptionsPrefix(next(PREFIXES))
        self.ksp.setOperators(matrix)
        self.ksp.setType("preonly")
        pc, is_definite = self.ksp.getPC(), structure == "definite"
        is_cholesky = is_definite or (structure == "symmetric" and self._by_mumps)
        pc.setType("cholesky" if is_cholesky else "lu")
        if is_definite:
            matrix.setOption(PETSc.Mat.Option.SPD, True)
        if not self._by_mumps:
            pc.setFactorOrdering("nd")
            # Pivots have units, so no fixed threshold can call one zero.
            pc.setFactorPivot(np.finfo(float).tiny)
            return
        pc.setFactorSolverType("mumps")
        if room is not None:
            self._controls["mat_mumps_icntl_14"] = room
        if minimum_fill:
            self._controls["mat_mumps_icntl_7"] = _MINIMUM_FILL

    def set_up(self) -> None:
        """Factorise the matrix as it is now, and keep the factors until the next call."""
        pc = self.ksp.getPC()
        pc.setReusePreconditioner(False)
        with petsc_errors_as(_FAILED), options_in_force(pc.getOptionsPrefix(), self._controls):
            pc.setUp()
        pc.setReusePreconditioner(True)
        if on_any_rank(self._matrix.comm.tompi4py(), pc.getFailedReason()):
            pc.reset()  # MUMPS would hold its failure against the next entries.
            pc.setOperators(self._matrix)
            raise LinearSolveError(self._if_singular)

    @cached_property
    def _call(self) -> ArrayCaller:
        return ArrayCaller(self._matrix)

    def solve(self, load: Array, transpose: bool = False) -> Array:
        with petsc_errors_as(_FAILED):
            return self._call(self.ksp.solveTranspose if transpose else self.ksp.solve, load)

    def solve_many(self, loads: Array | sp.csr_array, transpose: bool = False) -> Array:
        """Solve for each row. Sparse rows are for a matrix on one rank, without `transpose`."""
        solutions = np.empty(loads.shape)
        given, wanted = self._columns(loads), self._columns(solutions)
        factor = self.ksp.getPC().getFactorMatrix()
        try:
            with petsc_errors_as(_FAILED):
                (self.ksp.matSolveTranspose if transpose else factor.matSolve)(given, wanted)
        finally:
            given.destroy()
            wanted.destroy()
        return solutions

    def _columns(self, rows: Array | sp.csr_array) -> PETSc.Mat:
        """Return rows as the columns of a matrix, which shares their memory if it can."""
        if isinstance(rows, sp.csr_array):
            if self._by_mumps:  # It skips their zeros.
                return PETSc.Mat().createTranspose(petsc_matrix(rows, rows.shape[1], MPI.COMM_SELF))
            rows = rows.toarray()
        sizes = self._matrix.getSizes()[0], (PETSc.DECIDE, len(rows))
        entries = np.ascontiguousarray(rows, dtype=float).T
        return PETSc.Mat().createDense(sizes, array=entries, comm=self._matrix.comm)
