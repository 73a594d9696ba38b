"""First guesses from the solutions of earlier, similar systems."""

from dataclasses import dataclass

from pdeland.solvers.linear.linear_solver import LinearSolver
from pdeland.spaces.base import Array

import numpy as np
from mpi4py import MPI
from scipy.linalg.lapack import dgesv

_MEMORY = 4
_DAMPING = 1e-4  # The stored products are only this accurate for the present matrix.


class Recycler:
    """Solves a sequence of systems, starting each from its projection on the last few solutions.

    PETSc's own `KSPGuess` forgets everything, or recomputes it, whenever the matrix changes.
    Here the matrix changes little, so the old products A·d still serve for a guess.
    """

    def __init__(self, *, transpose: bool = False) -> None:
        self._transpose = transpose
        self._count = 0
        self._solutions = self._tests = np.zeros((0, 0))
        self._symmetric = True
        self._gram = np.zeros((_MEMORY, _MEMORY))

    def correct(
        self, solver: LinearSolver, start: Array, residual: Array, error: float, rtol: float
    ) -> Array:
        """Return `start` + A⁻¹ `residual`, to within `error` and `rtol` of the result."""
        flip, norm = self._transpose, solver.state.norm
        if solver.is_direct:
            return start + solver.solve(residual, transpose=flip)
        step = self._guess(solver, residual)
        size = norm(start + step)
        while True:
            left = residual - solver.multiply(step, transpose=flip)
            step += solver.solve(
                left,
                error=min(error, rtol * size),
                rtol=1e-13 if size else rtol * 1e-2,
                transpose=flip,
            )
            result = start + step
            assumed, size = size, norm(result)
            if size >= assumed / 4 or size == 0:
                break
        self._remember(solver, step, residual)
        return result

    def _guess(self, solver: LinearSolver, residual: Array) -> Array:
        if solver.symmetric != self._symmetric:
            self._symmetric, self._count = solver.symmetric, 0
        used = min(self._count, _MEMORY)
        if used == 0:
            return np.zeros_like(residual)
        moments = self._tests[:used] @ residual
        solver.state.comm.Allreduce(MPI.IN_PLACE, moments)
        gram = self._gram[:used, :used]
        scale = np.sqrt(np.abs(gram.diagonal())) + 1e-300
        damped = gram / scale / scale[:, None]
        damped.flat[:: used + 1] += np.copysign(_DAMPING, gram.diagonal())
        *_, weights, is_singular = dgesv(damped, moments / scale)
        return (weights / scale) @ self._solutions[:used] if not is_singular else 0 * residual

    def _remember(self, solver: LinearSolver, solution: Array, load: Array) -> None:
        if self._count == 0:
            self._solutions = np.zeros((_MEMORY, len(solution)))
            # The guess is best in energy if the matrix is symmetric, and else in residual.
            self._tests = self._solutions if self._symmetric else np.zeros_like(self._solutions)
        slot = self._count % _MEMORY
        self._tests[slot] = load
        self._solutions[slot] = solution
        self._count += 1
        products = self._tests[: self._count] @ load
        solver.state.comm.Allreduce(MPI.IN_PLACE, products)
        self._gram[slot, : len(products)] = self._gram[: len(products), slot] = products


@dataclass(frozen=True)
class InexactTolerance:
    """What makes a solve inexact: the error that it may leave, and its first guesses."""

    error: float
    rtol: float
    recycler: Recycler
