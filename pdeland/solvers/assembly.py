"""Assembly on this rank's cells, repeated only when an input has changed.

Results are this rank's *share*: ghost rows are not yet added to their owners'.
"""

from collections.abc import Sequence

from pdeland._jit import Compiler
from pdeland.solvers.inputs import Values, Watch, installed
from pdeland.solvers.terms import inputs_of
from pdeland.spaces.base import Array
from pdeland.spaces.layout import Layout, unroll

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import cpp, fem, la
from petsc4py import PETSc

# DOLFINx assembles into its own matrices only with square blocks, up to this size.
_LARGEST_BLOCK = 9


class VectorForm:
    """A linear form, which may be empty."""

    def __init__(self, form: ufl.Form, size: int, compiler: Compiler) -> None:
        self.empty = form.empty()
        self._compiled = None if self.empty else compiler(form)
        self._watch = Watch(inputs_of(form))
        self._result = np.zeros(0 if self.empty else size)

    def add_to(self, total: Array, values: Values) -> None:
        if self.empty:
            return
        if self._watch.changed(values):
            self._result[:] = 0
            with installed(self._watch.sources, values):
                fem.assemble_vector(self._result, self._compiled)
        total += self._result


class Pattern:
    """The entries that some bilinear forms can fill. Their matrices are arrays of those entries."""

    def __init__(self, forms: Sequence[fem.Form], rows: Layout, columns: Layout) -> None:
        sparsity = fem.create_sparsity_pattern(forms[0])
        for form in forms[1:]:
            fem.build_sparsity_pattern(sparsity, form)
        sparsity.finalize()
        self._scratch = la.matrix_csr(sparsity)
        self.rows, self.columns = rows, columns
        blocks = rows.block_size, columns.block_size
        indices, indptr = self._scratch.indices, self._scratch.indptr
        # Finalising adds columns that only other ranks' cells reach; our share there is zero.
        ours = indices < columns.local_size // blocks[1]
        self._order: Array | None = None
        if blocks != (1, 1) or not ours.all():
            slots = np.arange(len(self._scratch.data)).reshape(-1, *blocks)[ours]
            indptr = np.append(0, np.cumsum(ours))[indptr]
            shape = rows.local_size, columns.local_size
            entries = sp.bsr_array((slots, indices[ours], indptr), shape=shape).tocsr()
            self._order, indices, indptr = entries.data, entries.indices, entries.indptr
        self.indices = indices.astype(np.int32, copy=False)
        self.indptr = indptr.astype(np.int32)
        self.size = len(self.indices)
        self._row_lengths = np.diff(self.indptr)

    def assemble(self, form: fem.Form) -> Array:
        if not self.rows.block_size == self.columns.block_size <= _LARGEST_BLOCK:
            return self._assemble_by_petsc(form)
        self._scratch.data[:] = 0
        fem.assemble_matrix(self._scratch, form)
        data = self._scratch.data
        return data.copy() if self._order is None else data[self._order]

    def _assemble_by_petsc(self, form: fem.Form) -> Array:
        layouts, alone = (self.rows, self.columns), PETSc.COMM_SELF
        matrix = PETSc.Mat().createAIJ(
            [layout.local_size for layout in layouts],
            bsize=[layout.block_size for layout in layouts],
            csr=(self.indptr.astype(PETSc.IntType), self.indices.astype(PETSc.IntType)),
            comm=alone,
        )
        blocks = [np.arange(s.local_size // s.block_size, dtype=PETSc.IntType) for s in layouts]
        matrix.setLGMap(
            *(
                PETSc.LGMap().create(b, s.block_size, alone)
                for b, s in zip(blocks, layouts, strict=True)
            )
        )
        cpp.fem.petsc.assemble_matrix(
            matrix, form._cpp_object, fem.pack_constants(form), fem.pack_coefficients(form), []
        )
        matrix.assemble()
        entries = matrix.getValuesCSR()[2]
        matrix.destroy()
        return entries

    def matrix(self, entries: Array) -> sp.csr_array:
        shape = self.rows.local_size, self.columns.local_size
        return sp.csr_array((entries, self.indices, self.indptr), shape=shape, copy=False)

    def by_row(self, values: Array) -> Array:
        """Return, for each entry, the value of its row."""
        return np.repeat(values, self._row_lengths)

    def outer(self, left: Array, right: Array) -> Array:
        """Return the entries of left · rightᵀ."""
        product = self.by_row(left)
        product *= right.take(self.indices, mode="wrap")  # The mode that checks least.
        return product


def cell_entries(space: fem.FunctionSpace) -> Array:
    """Return the local entries of each cell, one row a cell."""
    return unroll(space.dofmap.list, space.dofmap.bs)


class MatrixForm:
    """A bilinear form that is not empty."""

    def __init__(self, form: ufl.Form, compiler: Compiler) -> None:
        self.compiled = compiler(form)
        self._watch = Watch(inputs_of(form))
        self._entries = np.zeros(0)

    def entries(self, pattern: Pattern, values: Values) -> Array:
        if self._watch.changed(values):
            with installed(self._watch.sources, values):
                self._entries = pattern.assemble(self.compiled)
        return self._entries
