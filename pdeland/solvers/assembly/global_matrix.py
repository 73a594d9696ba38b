"""The PETSc matrix that is filled from the ranks' shares, without Dirichlet rows and columns."""

from collections.abc import Mapping, Sequence

from pdeland.solvers.assembly.cached_forms import Pattern
from pdeland.solvers.communicators import petsc_comm
from pdeland.solvers.forms.state import State
from pdeland.spaces.base import Array

import numpy as np
from petsc4py import PETSc


class SummedMatrix:
    """Any number of blocks and ranks. PETSc sums the entries through a map that it builds once."""

    def __init__(self, patterns: Mapping[tuple[int, int], Pattern], state: State) -> None:
        numbers, local = state.global_numbers()
        local = [block.astype(PETSc.IntType) for block in local]
        fixed = numbers[state.fixed].astype(PETSc.IntType)
        rows = [pattern.by_row(local[i]) for (i, _), pattern in patterns.items()]
        columns = [local[j][pattern.indices] for (_, j), pattern in patterns.items()]
        self.matrix = PETSc.Mat().create(petsc_comm(state.comm))
        block_size = state.layouts[0].block_size if len(state.layouts) == 1 else 1
        self.matrix.setSizes([(state.size, state.global_size)] * 2, block_size)
        self.matrix.setType(PETSc.Mat.Type.AIJ)
        self.matrix.setPreallocationCOO(
            np.concatenate([*rows, fixed]), np.concatenate([*columns, fixed])
        )
        self._entries, self._fixed_count = np.empty(sum(map(len, rows)) + len(fixed)), len(fixed)

    def fill(self, entries: Sequence[Array], fixed_diagonal: float) -> None:
        np.concatenate([*entries, np.full(self._fixed_count, fixed_diagonal)], out=self._entries)
        self.matrix.setValuesCOO(self._entries)


class BorrowedMatrix:
    """One block on one rank. PETSc uses the pattern's own arrays, which halves its memory."""

    def __init__(self, pattern: Pattern, state: State) -> None:
        is_fixed = state.freed(np.ones(state.size)) == 0
        in_row, in_column = pattern.by_row(is_fixed), is_fixed[pattern.indices]
        self._dropped = np.flatnonzero(in_row | in_column)
        rows = np.searchsorted(pattern.indptr, self._dropped, side="right") - 1
        self.diagonal = self._dropped[rows == pattern.indices[self._dropped]]
        self._entries = np.zeros(pattern.size)
        structure = (a.astype(PETSc.IntType, copy=False) for a in (pattern.indptr, pattern.indices))
        self.matrix = PETSc.Mat().createAIJWithArrays(
            state.size,
            (*structure, self._entries),
            state.layouts[0].block_size,
            petsc_comm(state.comm),
        )

    def fill(self, entries: Sequence[Array], fixed_diagonal: float) -> None:
        self._entries[:] = entries[0]
        self._entries[self._dropped] = 0
        self._entries[self.diagonal] = fixed_diagonal
        self.matrix.assemble()  # Tells PETSc that the entries have changed.


def global_matrix(
    patterns: Mapping[tuple[int, int], Pattern], state: State
) -> SummedMatrix | BorrowedMatrix:
    """Return the leaner kind that can hold these blocks."""
    if state.comm.size == 1 and len(state.layouts) == 1:
        borrowed = BorrowedMatrix(patterns[0, 0], state)
        if len(borrowed.diagonal) == len(state.fixed):
            return borrowed
    return SummedMatrix(patterns, state)
