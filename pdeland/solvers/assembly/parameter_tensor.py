"""A matrix that is linear in the parameter, as a sparse tensor: entries = T x."""

import math
from collections.abc import Iterable, Iterator
from functools import cached_property
from types import EllipsisType

from pdeland._compat import is_real
from pdeland._jit import Compiler
from pdeland.solvers.assembly.cached_forms import Pattern, compile_parts
from pdeland.solvers.assembly.cell_tensor import CellTensor, without_copies
from pdeland.solvers.forms.snapshots import Cache, Values, installed
from pdeland.solvers.forms.terms import differentiated, inputs_of, is_symmetric, substituted
from pdeland.spaces.base import Array
from pdeland.spaces.collective import on_any_rank
from pdeland.spaces.fields import cell_entries

import basix
import basix.ufl
import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem

# Element-tensor entries on one rank. T takes up to 12 bytes for each; past this, reassemble.
# With at most as many for each cell as P1 has on tetrahedra, T is no larger than the mesh itself.
_MOST_ENTRIES, _FEW_FOR_A_CELL = 80_000_000, 64
# For a symmetric matrix with more entries than this, T holds the upper triangle alone. That saves
# two fifths of its memory, and costs a little time.
_LARGEST_WHOLE = 4_000_000
# With fewer cells on a rank, T stays in cache, and a kernel is not worth compiling.
_FEWEST_FACTORED = 10_000


def _is_lagrange(space: fem.FunctionSpace) -> bool:
    element = space.ufl_element()
    return (
        not (element.is_mixed or is_real(space) or element.is_quadrature or element.is_symmetric)
        and element.element_family == basix.ElementFamily.P
        and not len(element.basix_element.dof_ordering)  # `_broken` has the default order.
    )


def _spaces_of(form: ufl.Form, parameter: fem.Function) -> list[fem.FunctionSpace]:
    return [*(a.ufl_function_space() for a in form.arguments()), parameter.function_space]


def fits_tensor(form: ufl.Form, parameter: fem.Function) -> bool:
    """Tell whether a bilinear form, affine in the parameter, can be stored as a tensor."""
    spaces, mesh = _spaces_of(form, parameter), parameter.function_space.mesh
    if not (
        all(_is_lagrange(space) and space.mesh is mesh for space in spaces)
        and all(
            integral.integral_type() in ("cell", "exterior_facet")
            and integral.ufl_domain() == mesh.ufl_domain()
            for integral in form.integrals()
        )
    ):
        return False
    cells = mesh.topology.index_map(mesh.topology.dim).size_global / mesh.comm.size
    each = math.prod(space.element.space_dimension for space in spaces)
    return cells * each <= _MOST_ENTRIES or (each <= _FEW_FOR_A_CELL and cells * each < 2**31)


def _broken(space: fem.FunctionSpace) -> fem.FunctionSpace:
    """The same basis functions, but separate in each cell."""
    element = space.ufl_element()
    return fem.functionspace(
        space.mesh,
        basix.ufl.element(
            "P",
            element.cell_type,
            element.degree,
            element.lagrange_variant,
            discontinuous=True,
            shape=element.reference_value_shape or None,
        ),
    )


class ParameterTensor:
    """The derivative in x of the entries of a bilinear form that is affine in x."""

    def __init__(
        self, form: ufl.Form, parameter: fem.Function, pattern: Pattern, compiler: Compiler
    ) -> None:
        self._form, self._parameter = form, parameter
        self._pattern, self._compiler = pattern, compiler
        self._is_half = (
            pattern.size > _LARGEST_WHOLE and pattern.rows is pattern.columns and is_symmetric(form)
        )
        self._spaces = _spaces_of(form, parameter)
        others = [i for i in inputs_of(form) if i is not parameter]
        self._cache: Cache[CellTensor | sp.csr_array] = Cache(others, pattern.rows.comm)
        self._sparse_cache: Cache[sp.csr_array] = Cache(others, pattern.rows.comm)
        mesh = parameter.function_space.mesh
        cells = mesh.topology.index_map(mesh.topology.dim)
        self._own_cells = cells.size_local
        self._may_factor = cells.size_global >= _FEWEST_FACTORED * mesh.comm.size and all(
            integral.integral_type() == "cell" for integral in form.integrals()
        )

    @cached_property
    def _twins(self) -> list[tuple[Array, Array]]:
        return self._pattern.twins() if self._is_half else []

    def _fastest(self, values: Values) -> CellTensor | sp.csr_array:
        def build() -> CellTensor | sp.csr_array:
            with installed(self._cache.sources, values):
                if not self._may_factor:
                    return self._sparse(self._slices())
                slices = without_copies(self._slices())
            entries = [cell_entries(space) for space in self._spaces]
            tensor = CellTensor([own[: self._own_cells] for own in slices], entries, self._pattern)
            self._may_factor = not on_any_rank(self._pattern.rows.comm, not tensor.is_available)
            if self._may_factor:
                return tensor
            return self._sparse(slices.pop(0) for _ in range(len(slices)))

        return self._cache(values, build)

    def _rows(self, values: Values) -> sp.csr_array:
        """Return Tᵀ, with a row for each local entry of x."""

        def build() -> sp.csr_array:
            with installed(self._cache.sources, values):
                return self._sparse(self._slices())

        tensor = self._fastest(values)
        return self._sparse_cache(values, build) if isinstance(tensor, CellTensor) else tensor

    def entries(self, values: Values, x: Array, base: Array | None = None) -> Array:
        """Return `base` + T x. Collective."""
        if isinstance(tensor := self._fastest(values), CellTensor):
            total = np.zeros(self._pattern.size) if base is None else base.copy()
            tensor.add_entries(x, total)
            return total
        total = tensor.T @ x
        for lower, upper in self._twins:
            total[lower] = total.take(upper, mode="wrap")
        return total if base is None else np.add(total, base, out=total)

    def gradient(self, values: Values, left: Array, right: Array) -> Array:
        """Return this rank's share of the derivative in x of leftᵀ A(x) right. Collective."""
        if isinstance(tensor := self._fastest(values), CellTensor):
            total = np.zeros(len(self._parameter.x.array))
            tensor.add_gradient(left, right, total)
            return total
        products = self._pattern.outer(left, right)
        for lower, upper in self._twins:
            products[upper] += products.take(lower, mode="wrap")
        return tensor @ products

    def slopes(self, values: Values, right: Array) -> sp.csr_array:
        """Return the matrix that maps `left` to the `gradient`. Collective."""
        pattern = self._pattern
        rows = pattern.by_row(np.arange(pattern.rows.local_size, dtype=np.int32))
        slots = np.arange(pattern.size, dtype=np.int32)
        for lower, upper in self._twins:
            slots[lower] = upper
        shape = pattern.size, pattern.rows.local_size
        return self._rows(values) @ sp.csr_array((right[pattern.indices], (slots, rows)), shape)

    def _slices(self) -> Iterator[Array]:
        """For each parameter of a cell, yield the element matrices by cell, column and row."""
        # In broken spaces, one vector assembly gives a slice of every cell's element tensor.
        test, trial = self._form.arguments()
        by_element = {str(s.ufl_element()): s for s in self._spaces}
        broken = {name: _broken(space) for name, space in by_element.items()}
        test_space, trial_space, parameter_space = (
            broken[str(s.ufl_element())] for s in self._spaces
        )
        state, direction = fem.Function(trial_space), fem.Function(parameter_space)
        parts = compile_parts(
            substituted(
                differentiated(self._form, self._parameter, direction),
                {test: ufl.TestFunction(test_space), trial: state},
            ),
            self._compiler,
        )
        tests, trials = cell_entries(test_space), cell_entries(trial_space)
        share, is_ordered = np.empty(tests.size), (tests.ravel() == np.arange(tests.size)).all()
        for direction_entries in cell_entries(parameter_space).T:
            direction.x.array[:] = 0
            direction.x.array[direction_entries] = 1
            elements = np.empty((len(tests), trials.shape[1], tests.shape[1]))
            for j, state_entries in enumerate(trials.T):
                state.x.array[:] = share[:] = 0
                state.x.array[state_entries] = 1
                for compiled in parts:
                    fem.assemble_vector(share, compiled)
                elements[:, j] = share.reshape(tests.shape) if is_ordered else share.take(tests)
            yield elements

    def _sparse(self, slices: Iterable[Array]) -> sp.csr_array:
        rows, columns, parameters = (cell_entries(space) for space in self._spaces)
        wanted, targets, starts = self._targets(rows, columns)
        cells = np.arange(len(rows), dtype=np.int32)
        tensor = sp.csr_array((len(self._parameter.x.array), self._pattern.size))
        for k, elements in enumerate(slices):
            by_cell = sp.csr_array(
                (elements[wanted].ravel(), targets, starts), shape=(len(cells), tensor.shape[1])
            )
            owners = sp.csr_array(
                (np.ones(len(cells)), (parameters[:, k], cells)),
                shape=(tensor.shape[0], len(cells)),
            )
            # The product sums over the cells, and drops the zeros of those that the form misses.
            part = owners @ by_cell
            part.sort_indices()
            tensor += part
        return tensor.copy()  # A sum keeps the room that it did not need.

    def _targets(self, rows: Array, columns: Array) -> tuple[Array | EllipsisType, Array, Array]:
        """Return which element-matrix entries T holds, their slots, and where each cell's start."""
        i, j = np.broadcast_arrays(rows[:, None, :], columns[:, :, None])
        wanted: Array | EllipsisType = ...
        counts = np.full(len(i), math.prod(i.shape[1:]))
        if self._is_half:
            wanted = i <= j
            counts = np.sum(wanted, axis=(1, 2))
        slots = self._pattern.matrix(np.arange(self._pattern.size, dtype=np.int32))
        targets = slots[i[wanted].ravel(), j[wanted].ravel()] if len(i) else np.zeros(0, np.int32)
        return wanted, targets, np.append(0, np.cumsum(counts)).astype(np.int32)
