"""A convergence test for CG that estimates the error from the size of its updates.

PETSc's own estimate is the preconditioned residual, which costs one more multigrid cycle than
the solve uses. With a good first guess that would double the work.
"""

import math

from petsc4py import PETSc

_REASON = PETSc.KSP.ConvergedReason
_CONTRACTION_RANGE = (0.02, 0.95)


class UpdateTest:
    """Stops when the rest of a geometric series of updates is below the KSP's tolerances.

    Attributes:
        reduction: The last solve's final update over its first.
    """

    def __init__(self) -> None:
        self._contraction = 0.5
        self._previous: PETSc.Vec | None = None
        self._first = self._last = 0.0
        self.reduction = 1.0

    def __call__(self, ksp: PETSc.KSP, step: int, _: float) -> int:
        if step == 0:
            return _REASON.ITERATING
        solution = ksp.getSolution()
        update = size = solution.norm()
        if step > 1:
            assert self._previous is not None
            self._previous.axpy(-1.0, solution)
            update = self._previous.norm()
        if not math.isfinite(update):
            return _REASON.DIVERGED_NANORINF
        if step == 1:
            self._first = update
        elif self._last:
            # One lucky step must not be trusted: the estimate falls slowly and rises at once.
            seen = update / self._last
            low, high = _CONTRACTION_RANGE
            self._contraction = min(max(seen, (seen + self._contraction) / 2, low), high)
        self._last = update
        self.reduction = update / self._first if self._first else 1.0
        error = update * self._contraction / (1 - self._contraction)
        if error <= max(ksp.atol, ksp.rtol * size):
            return _REASON.CONVERGED_ATOL
        self._previous = solution.copy(self._previous)
        return _REASON.ITERATING if step < ksp.max_it else _REASON.DIVERGED_MAX_IT
