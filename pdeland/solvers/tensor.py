"""A matrix that is linear in the parameter, as a sparse tensor: entries = T x."""

from pdeland._jit import Compiler
from pdeland.solvers.assembly import Pattern, cell_entries
from pdeland.solvers.inputs import Values, Watch, installed
from pdeland.solvers.terms import differentiated, inputs_of, substituted
from pdeland.spaces.base import Array
from pdeland.spaces.collective import on_any_rank

import basix
import basix.ufl
import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem

# Element-tensor entries on one rank. T takes up to 12 bytes for each; past this, reassemble.
_MOST_ENTRIES = 80_000_000


def _is_lagrange(space: fem.FunctionSpace) -> bool:
    element = space.ufl_element()
    return (
        not (element.is_mixed or element.is_real or element.is_quadrature or element.is_symmetric)
        and element.element_family == basix.ElementFamily.P
    )


def fits_tensor(form: ufl.Form, parameter: fem.Function) -> bool:
    """Tell whether a bilinear form, affine in the parameter, can be stored as a tensor."""
    spaces = [*(a.ufl_function_space() for a in form.arguments()), parameter.function_space]
    mesh = parameter.function_space.mesh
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
    return cells * np.prod([space.element.space_dimension for space in spaces]) <= _MOST_ENTRIES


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
        self._watch = Watch(i for i in inputs_of(form) if i is not parameter)
        self._rows = sp.csr_array((0, 0))

    def refresh(self, values: Values) -> None:
        """Build the tensor, or rebuild it if another coefficient has changed. Collective."""
        if on_any_rank(self._pattern.rows.comm, self._watch.changed(values)):
            try:
                with installed(self._watch.sources, values):
                    self._build()
            except BaseException:
                self._watch.forget()
                raise

    def entries(self, x: Array) -> Array:
        return self._rows.T @ x

    def gradient(self, left: Array, right: Array) -> Array:
        """Return this rank's share of the derivative in x of leftᵀ A(x) right."""
        return self._rows @ self._pattern.outer(left, right)

    def _build(self) -> None:
        # In broken spaces, one vector assembly gives a slice of every cell's element tensor.
        test, trial = self._form.arguments()
        spaces = [
            test.ufl_function_space(),
            trial.ufl_function_space(),
            self._parameter.function_space,
        ]
        by_element = {str(s.ufl_element()): s for s in spaces}
        broken = {name: _broken(space) for name, space in by_element.items()}
        test_space, trial_space, parameter_space = (broken[str(s.ufl_element())] for s in spaces)
        state, direction = fem.Function(trial_space), fem.Function(parameter_space)
        slices = self._compiler(
            substituted(
                differentiated(self._form, self._parameter, direction),
                {test: ufl.TestFunction(test_space), trial: state},
            )
        )
        rows, columns, parameters = (cell_entries(space) for space in spaces)
        slots = self._pattern.matrix(np.arange(self._pattern.size, dtype=np.int32))
        shape = len(self._parameter.x.array), self._pattern.size
        self._rows = sp.csr_array(shape)
        share = np.empty(rows.size)
        for j, state_entries in enumerate(cell_entries(trial_space).T):
            state.x.array[:] = 0
            state.x.array[state_entries] = 1
            targets = (
                slots[rows.ravel(), np.repeat(columns[:, j], rows.shape[1])] if rows.size else None
            )
            for k, direction_entries in enumerate(cell_entries(parameter_space).T):
                direction.x.array[:] = 0
                direction.x.array[direction_entries] = 1
                share[:] = 0
                fem.assemble_vector(share, slices)
                if targets is not None:
                    where = np.repeat(parameters[:, k], rows.shape[1]), targets
                    # The sum drops the zeros of cells that the form does not reach.
                    self._rows += sp.csr_array(
                        (share[cell_entries(test_space).ravel()], where), shape=shape
                    )
        self._rows = self._rows.copy()  # A sum keeps the room that it did not need.
