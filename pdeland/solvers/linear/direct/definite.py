"""Factorisations of a definite matrix on some of its entries, for many right-hand sides.

Every rank factorises the whole matrix. At the sizes where a factorisation pays, that is faster than
sharing the work.
"""

import functools
from collections.abc import Callable, Sequence
from weakref import WeakKeyDictionary

from pdeland.solvers.linear.direct.factorisation import Factorisation
from pdeland.solvers.linear.direct.substitution import BlockFactor
from pdeland.solvers.petsc_arrays import petsc_matrix, rows_of
from pdeland.spaces.base import Array

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from petsc4py import PETSc

type Solve = Callable[[Array], Array]

# Forming a product of matrices may cost its smoothest mode this much relative accuracy.
_MOST_ROUNDING = 1e-5
# PETSc's own factors are slower to make than those of MUMPS, but quicker to apply. They pay up to
# this many nonzeros for a few solves, and up to that many for a whole run's.
_LARGEST_OWN, _LARGEST_OWN_LASTING = 8_000, 150_000
# Up to so many nonzeros, this many right-hand sides are quicker side by side.
_LARGEST_BLOCKED, _FEWEST_BLOCKED = 300_000, 8
_FAILURE = (
    "The penalty's matrix could not be factorised. Check the mesh for flat cells, and the free "
    "memory."
)
# Each of MUMPS's factorisations holds five of MPI's few communicators. Results keep their
# penalties, so the oldest are dropped, and made again if they are used.
_MOST_ALIVE = 40
_ALIVE: WeakKeyDictionary[Solve, Factorisation] = WeakKeyDictionary()


class _Inverse:
    """Solves for stacks of rows, with factors that are made when they are needed."""

    def __init__(self, factorise: Callable[[], Factorisation]) -> None:
        self._factorise = factorise

    def __call__(self, rows: Array) -> Array:
        if (factors := _ALIVE.pop(self, None)) is None:
            factors = self._factorise()
            factors.set_up()
        if len(_ALIVE) >= _MOST_ALIVE:
            del _ALIVE[next(iter(_ALIVE))]
        _ALIVE[self] = factors
        return factors.solve_many(rows)


class Factoriser:
    """Factorises parts of A = B (W⁻¹B)^(power − 1), with B sparse and definite and W diagonal.

    Args:
        rows: This rank's rows of B, with globally numbered columns.
        weights: Its entries of W.
        power: The number of factors B.
        comm: The ranks that share the rows.
    """

    def __init__(self, rows: sp.csr_array, weights: Array, power: int, comm: MPI.Comm) -> None:
        self._comm, self._power = comm, power
        self._counts = np.array(comm.allgather(len(weights)))
        start = self._counts[: comm.rank].sum()
        self._own = slice(start, start + len(weights))
        self._base = sp.vstack(comm.allgather(rows), format="csr") if comm.size > 1 else rows
        self._weights = self._whole(weights)
        product = self._base
        for _ in range(power - 1):
            product = product @ sp.diags_array(1 / self._weights) @ self._base
        rounding = np.finfo(float).eps * product.diagonal().sum() / self._weights.sum()
        self._product = None
        if power == 1 or rounding <= _MOST_ROUNDING:
            # Nested dissection never ends if rounding has left a zero on one side only.
            product = sp.csr_array((product + product.T) / 2)
            self._product = petsc_matrix(product, len(self._weights), MPI.COMM_SELF)

    def _whole(self, values: Array) -> Array:
        """Join the ranks' parts of the last axis."""
        if self._comm.size == 1:
            return values
        whole = np.empty((self._counts.sum(), *values.shape[:-1]), dtype=values.dtype)
        counts = self._counts * int(np.prod(values.shape[:-1]))
        self._comm.Allgatherv(np.ascontiguousarray(values.T), (whole, counts))
        return whole.T

    def __call__(self, free: Array, *, lasting: bool = False) -> Solve:
        """Return the inverse of A on the free entries, as a map of stacks of rows.

        Its results are zero on the other entries.
        """
        chosen = np.flatnonzero(self._whole(free))
        if not len(chosen):
            return np.zeros_like
        inverse = self._chained(chosen) if self._product is None else self._direct(chosen, lasting)

        def solve(rows: Array) -> Array:
            if len(rows) and len(chosen) == len(self._weights):
                return np.ascontiguousarray(inverse(self._whole(rows))[:, self._own])
            result = np.zeros((len(rows), len(self._weights)))
            if len(rows):
                result[:, chosen] = inverse(self._whole(rows).take(chosen, axis=1))
            return np.ascontiguousarray(result[:, self._own])

        return solve

    def _direct(self, chosen: Array, lasting: bool) -> Solve:
        assert self._product is not None
        entries = PETSc.IS().createGeneral(chosen.astype(PETSc.IntType), MPI.COMM_SELF)
        matrix = self._product.createSubMatrix(entries, entries)
        limit = _LARGEST_OWN_LASTING if lasting else _LARGEST_OWN
        entry_count = matrix.getInfo()["nz_used"]
        by_mumps = entry_count > limit
        factor = _Inverse(lambda: Factorisation(matrix, "definite", _FAILURE, by_mumps=by_mumps))
        if not lasting or entry_count > _LARGEST_BLOCKED:
            return factor
        blocked = functools.cache(lambda: BlockFactor(rows_of(matrix)))
        return lambda rows: (
            blocked() if len(rows) >= _FEWEST_BLOCKED and blocked().is_available else factor
        )(rows)

    def _chained(self, chosen: Array) -> Solve:
        """Solve for x, W⁻¹Bx, (W⁻¹B)²x, … together, which is conditioned like B and not like A."""
        step = sp.csr_array(sp.diags_array(1 / self._weights) @ self._base)
        weights = self._weights[chosen]
        blocks: Sequence[list[sp.sparray | None]] = [
            [None] * self._power for _ in range(self._power)
        ]
        blocks[0][-1] = step[chosen]
        for i in range(1, self._power):
            blocks[i][i - 1] = step if i > 1 else step[:, chosen]
            blocks[i][i] = -sp.eye_array(step.shape[0])
        system = sp.block_array(blocks, format="csr")
        size = system.shape[0]
        matrix = petsc_matrix(system, size, MPI.COMM_SELF)
        inverse = _Inverse(lambda: Factorisation(matrix, "general", _FAILURE, room=200))
        padding = (0, 0), (0, size - len(chosen))
        return lambda rows: inverse(np.pad(rows / weights, padding))[:, : len(chosen)]
