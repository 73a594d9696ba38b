"""The derivative of a residual in the state: its entries, its PETSc matrix and its solver."""

from collections.abc import Collection, Mapping, Sequence
from functools import cached_property

from pdeland._jit import Compiler
from pdeland.solvers.assembly.averaged_form import averaged
from pdeland.solvers.assembly.cached_forms import MatrixForm, Pattern
from pdeland.solvers.assembly.global_matrix import BorrowedMatrix, SummedMatrix, global_matrix
from pdeland.solvers.assembly.parameter_tensor import ParameterTensor, fits_tensor
from pdeland.solvers.forms.snapshots import Cache, Input, Values
from pdeland.solvers.forms.state import State
from pdeland.solvers.forms.terms import degree_in, inputs_of, is_symmetric, partition
from pdeland.solvers.linear.linear_solver import LinearSolver
from pdeland.solvers.linear.nullspace.nullspace_solver import NullspaceSolver
from pdeland.solvers.linear.petsc_options import Options
from pdeland.spaces.base import Array

import numpy as np
import ufl
from dolfinx import fem


class BlockTerms:
    """One block's bilinear terms, sorted by how they are assembled.

    Attributes:
        steady: Terms that are assembled once, at x = 0.
        affine: For each unknown x, those of the steady terms that also need a tensor in x.
        general: Terms free of the state that are reassembled when x changes.
        nonlinear: Terms that depend on the state.
        varying: The inputs that change at every solve.
    """

    def __init__(
        self,
        linear: ufl.Form,
        nonlinear: ufl.Form,
        unknowns: Sequence[fem.Function],
        volatile: Collection[Input],
    ) -> None:
        self.varying, self.nonlinear = [*unknowns, *volatile], nonlinear
        self.general, self.steady = partition(linear, lambda t: degree_in(t, self.varying) > 0)
        self.affine: dict[fem.Function, ufl.Form] = {}
        for unknown in unknowns:
            self._take_affine(unknown)

    def _take_affine(self, unknown: fem.Function) -> None:
        others = [source for source in self.varying if source is not unknown]
        affine, rest = partition(
            self.general, lambda t: degree_in(t, [unknown]) == 1 and degree_in(t, others) == 0
        )
        if not affine.empty() and fits_tensor(affine, unknown):
            self.affine[unknown], self.general, self.steady = affine, rest, self.steady + affine

    @property
    def forms(self) -> tuple[ufl.Form, ufl.Form, ufl.Form]:
        return self.steady, self.general, self.nonlinear


class JacobianBlock:
    """One block's entries: A₀ + T x, plus what must be reassembled."""

    def __init__(
        self, terms: BlockTerms, state: State, at: tuple[int, int], compiler: Compiler
    ) -> None:
        def assembled(form: ufl.Form) -> MatrixForm | None:
            return None if form.empty() else MatrixForm(form, compiler)

        quick = None
        if not terms.general.empty():
            mesh = state.functions[at[0]].function_space.mesh
            quick = averaged(terms.general, terms.varying, mesh, compiler)
        self._general = quick or assembled(terms.general)
        self._steady, self._nonlinear = assembled(terms.steady), assembled(terms.nonlinear)
        forms = [f for f in (self._steady, self._general, self._nonlinear) if f]
        self.pattern = Pattern.of(forms, state.layouts[at[0]], state.layouts[at[1]])
        self.tensors = {
            unknown: ParameterTensor(form, unknown, self.pattern, compiler)
            for unknown, form in terms.affine.items()
        }
        self._zero = {unknown: np.zeros_like(unknown.x.array) for unknown in self.tensors}
        self._cache: Cache[Array] = Cache(inputs_of(terms.steady, terms.general), state.comm)

    @property
    def tensor(self) -> ParameterTensor | None:
        """The tensor of an operator with one unknown, if it has one."""
        return next(iter(self.tensors.values()), None)

    def linear_entries(self, values: Values) -> Array:
        """The entries of the terms that are free of the state. Collective."""

        def combine() -> Array:
            pattern, parts = self.pattern, []
            if self._steady:
                parts.append(self._steady.entries(pattern, {**values, **self._zero}))
            if self._general:
                parts.append(self._general.entries(pattern, values))
            total = sum(parts[1:], parts[0]) if parts else np.zeros(pattern.size)
            for x, tensor in self.tensors.items():
                total = tensor.entries(values, values[x], total)
            return total

        return self._cache(values, combine)

    def entries(self, values: Values) -> Array:
        linear = self.linear_entries(values)
        return linear + self._nonlinear.entries(self.pattern, values) if self._nonlinear else linear


class Jacobian:
    """The matrix with Dirichlet rows and columns removed. Experiments can share one."""

    def __init__(
        self,
        terms: Mapping[tuple[int, int], BlockTerms],
        state: State,
        compiler: Compiler,
        petsc_options: Options | None,
        solves_per_matrix: int,
    ) -> None:
        self.blocks = {at: JacobianBlock(t, state, at, compiler) for at, t in terms.items()}
        self._state = state
        self._symmetric = all(
            i == j and is_symmetric(form) for (i, j), t in terms.items() for form in t.forms
        )
        self.inputs = inputs_of(*(form for t in terms.values() for form in t.forms))
        self._cache: Cache[LinearSolver] = Cache(self.inputs, state.comm)
        self._options, self._solves_per_matrix = petsc_options, solves_per_matrix
        self._solver: LinearSolver | None = None
        self._fixed_diagonal = 1.0

    def solver(self, values: Values) -> LinearSolver:
        """Return the solver, with the matrix brought up to these values."""
        return self._cache(values, lambda: self._update(values))

    @cached_property
    def _matrix(self) -> SummedMatrix | BorrowedMatrix:
        return global_matrix({at: block.pattern for at, block in self.blocks.items()}, self._state)

    def _update(self, values: Values) -> LinearSolver:
        entries = [block.entries(values) for block in self.blocks.values()]
        if self._solver is None:
            kind = LinearSolver if self._state.nullspace is None else NullspaceSolver
            self._solver = kind(
                self._matrix.matrix, self._state, self._options, self._solves_per_matrix
            )
            # A diagonal of the matrix's own size keeps the solvers free of units.
            scale = max(self._state.comm.allgather(max(np.abs(e).max(initial=0) for e in entries)))
            self._fixed_diagonal = scale if 0 < scale < np.inf else 1.0
        self._matrix.fill(entries, self._fixed_diagonal)
        self._solver.matrix_changed(known_symmetric=self._symmetric)
        return self._solver
