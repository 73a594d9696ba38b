"""A convergence test for CG that estimates the error from the size of its updates.

PETSc's own estimate is the preconditioned residual, which costs one more multigrid cycle than
the solve uses. With a good first guess that would double the work.
"""

from pdeland.spaces.base import Array

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

_REASON = PETSc.KSP.ConvergedReason
_CONTRACTION_RANGE = (0.02, 0.95)


class UpdateTest:
    """Stops when the rest of a geometric series of updates is below the KSP's tolerances.

    Attributes:
        reduction: The last solve's final update over its first.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._contraction = 0.5
        self._previous: Array | float = 0.0
        self._first = self._last = 0.0
        self.reduction = 1.0

    def __call__(self, ksp: PETSc.KSP, step: int, _: float) -> int:
        if step == 0:
            self._previous = 0.0
            return _REASON.ITERATING
        solution = ksp.getSolution().getArray(readonly=True).copy()
        change = solution - self._previous
        squares = np.array([change @ change, solution @ solution])
        self._comm.Allreduce(MPI.IN_PLACE, squares)
        update, size = np.sqrt(squares).tolist()
        if not np.isfinite(update):
            return _REASON.DIVERGED_NANORINF
        if step == 1:
            self._first = update
        elif self._last:
            # One lucky step must not be trusted: the estimate falls slowly and rises at once.
            seen = update / self._last
            low, high = _CONTRACTION_RANGE
            self._contraction = min(max(seen, (seen + self._contraction) / 2, low), high)
        self._previous, self._last = solution, update
        self.reduction = update / self._first if self._first else 1.0
        error = update * self._contraction / (1 - self._contraction)
        if error <= max(ksp.atol, ksp.rtol * size):
            return _REASON.CONVERGED_ATOL
        return _REASON.ITERATING if step < ksp.max_it else _REASON.DIVERGED_MAX_IT
