"""Assembly on this rank's cells, repeated only when an input has changed.

Results are this rank's *share*: ghost rows are not yet added to their owners'.
"""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Protocol

from pdeland._compat import add_local_matrix
from pdeland._jit import Compiler
from pdeland.solvers.forms.measures import region_key
from pdeland.solvers.forms.snapshots import Cache, Values, installed, shared
from pdeland.solvers.forms.terms import inputs_of, kernels_of
from pdeland.spaces.base import Array
from pdeland.spaces.layout import Layout

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem, la
from petsc4py import PETSc

# DOLFINx assembles into its own matrices only with square blocks, up to this size.
_LARGEST_BLOCK = 9
_CHUNK = 16_384  # Entries at a time, so that the temporaries stay in cache.


def compile_parts(form: ufl.Form, compiler: Compiler) -> list[fem.Form]:
    """Return compiled forms that add up to this one: usually one, and none if it is empty."""
    return [compiler(part) for part in kernels_of(form)]


class VectorForm:
    """A linear form, which may be empty."""

    def __init__(self, form: ufl.Form, compiler: Compiler) -> None:
        self._compiled = compile_parts(form, compiler)
        self._cache: Cache[Array] = Cache(inputs_of(form))

    def add_to(self, total: Array, values: Values) -> None:
        def assemble() -> Array:
            share = np.zeros_like(total)
            with installed(self._cache.sources, values):
                for compiled in self._compiled:
                    fem.assemble_vector(share, compiled)
            return share

        if self._compiled:
            total += self._cache(values, assemble)


def _with_entries[M: (sp.csr_array, sp.csc_array)](structure: M, entries: Array) -> M:
    """SciPy's constructor checks the structure, which takes longer than a small product."""
    matrix = copy.copy(structure)
    matrix.data = entries
    return matrix


class Bilinear(Protocol):
    """A bilinear form, as written and as compiled."""

    form: ufl.Form
    compiled: list[fem.Form]


class Pattern:
    """The entries that some bilinear forms can fill. Their matrices are arrays of those entries."""

    @staticmethod
    def of(forms: Sequence[Bilinear], rows: Layout, columns: Layout) -> "Pattern":
        """Return the one pattern of all forms with these spaces and regions. Collective."""
        regions = frozenset(region_key(i) for form in forms for i in form.form.integrals())
        key = "pattern", id(rows), id(columns), regions
        return shared(rows.comm, key, lambda: Pattern(forms, rows, columns))

    def __init__(self, forms: Sequence[Bilinear], rows: Layout, columns: Layout) -> None:
        # Held so that no other tags take the ids in this pattern's key.
        self._tags = [i.subdomain_data() for form in forms for i in form.form.integrals()]
        first, *others = (part for form in forms for part in form.compiled)
        sparsity = fem.create_sparsity_pattern(first)
        for part in others:
            fem.build_sparsity_pattern(sparsity, part)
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
        pairs = zip(blocks, layouts, strict=True)
        matrix.setLGMap(*(PETSc.LGMap().create(b, s.block_size, alone) for b, s in pairs))
        add_local_matrix(matrix, form)
        matrix.assemble()
        entries = matrix.getValuesCSR()[2]
        matrix.destroy()
        return entries

    def matrix(self, entries: Array) -> sp.csr_array:
        return _with_entries(self._structures[0], entries)

    def transposed(self, entries: Array) -> sp.csc_array:
        return _with_entries(self._structures[1], entries)

    @cached_property
    def _structures(self) -> tuple[sp.csr_array, sp.csc_array]:
        shape = self.rows.local_size, self.columns.local_size
        matrix = sp.csr_array((self.indices, self.indices, self.indptr), shape=shape, copy=False)
        return matrix, matrix.T

    def twins(self) -> list[tuple[Array, Array]]:
        """Return the entries below the diagonal and their mirror images, in chunks."""
        numbers = np.arange(1, self.size + 1, dtype=np.int32)
        rows = self.by_row(np.arange(self.rows.local_size, dtype=np.int32))
        lower = np.flatnonzero(self.indices < rows).astype(np.int32)
        if not len(lower):
            return []
        upper = self.matrix(numbers)[self.indices[lower], rows[lower]] - 1
        # An entry without a mirror image comes from another rank's cells.
        lower, upper = lower[upper >= 0], upper[upper >= 0]
        return [
            (lower[i : i + _CHUNK], upper[i : i + _CHUNK]) for i in range(0, len(lower), _CHUNK)
        ]

    def by_row(self, values: Array) -> Array:
        """Return, for each entry, the value of its row."""
        return np.repeat(values, self._row_lengths)

    def outer(self, left: Array, right: Array) -> Array:
        """Return the entries of left · rightᵀ."""
        product = self.by_row(left)
        for start in range(0, self.size, _CHUNK):
            part = slice(start, start + _CHUNK)
            product[part] *= right.take(self.indices[part], mode="wrap")  # "wrap" checks least.
        return product


class MatrixForm:
    """A bilinear form that is not empty."""

    def __init__(self, form: ufl.Form, compiler: Compiler) -> None:
        self.form, self.compiled = form, compile_parts(form, compiler)
        self._cache: Cache[Array] = Cache(inputs_of(form))

    def entries(self, pattern: Pattern, values: Values) -> Array:
        def assemble() -> Array:
            with installed(self._cache.sources, values):
                first, *others = map(pattern.assemble, self.compiled)
            return sum(others, first)

        return self._cache(values, assemble)
