"""A UFL residual, split so that each term is evaluated in the cheapest exact way.

    R(u, x) = b₀ + B x + A(x) u + N(u, x)

b₀ and B are assembled once, A(x) is the Jacobian's linear part, and N holds the rest.
"""

from collections.abc import Hashable, Sequence
from functools import cached_property

from pdeland._jit import Compiler
from pdeland.errors import InputError
from pdeland.solvers.assembly.cached_forms import MatrixForm, Pattern, VectorForm
from pdeland.solvers.forms import terms
from pdeland.solvers.forms.block_rows import rows_of
from pdeland.solvers.forms.measures import region_key
from pdeland.solvers.forms.snapshots import Input, Values, spare_function
from pdeland.solvers.forms.state import State
from pdeland.solvers.linear.petsc_options import Options
from pdeland.solvers.nonlinear.jacobian import BlockTerms, Jacobian
from pdeland.spaces.base import Array
from pdeland.spaces.layout import Layout

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem

# The Functions that a derivative acts on, and its forms.
type _Sensitivity = tuple[list[fem.Function], list[VectorForm]]


class _LoadMatrix:
    """The derivative of some terms in a coefficient, such as the matrix B of a load."""

    def __init__(self, form: ufl.Form, rows: Layout, columns: Layout, compiler: Compiler) -> None:
        self._form = MatrixForm(form, compiler)
        self._pattern = Pattern.of([self._form], rows, columns)

    def __call__(self, values: Values) -> sp.csr_array:
        return self._pattern.matrix(self._form.entries(self._pattern, values))

    def transposed(self, values: Values) -> sp.csc_array:
        return self._pattern.transposed(self._form.entries(self._pattern, values))


class Residual:
    """Evaluates R, and applies its derivative in a source and that derivative's transpose.

    Args:
        forms: One form, or one for each block of the state.
        state: The Functions that are solved for.
        unknowns: The Functions that are sought.
        earlier: Other Functions to differentiate in, which change at every solve.
        time_inputs: Known Functions and Constants that change at every solve.
        compiler: Holds the JIT options.
        petsc_options: Options for the linear solver.

    Attributes:
        sources: The unknowns, and then the earlier Functions.
        is_split: False if the whole form is assembled at each evaluation.
    """

    def __init__(
        self,
        forms: Sequence[ufl.Form],
        state: State,
        unknowns: Sequence[fem.Function],
        earlier: Sequence[fem.Function],
        time_inputs: Sequence[fem.Constant],
        compiler: Compiler,
        petsc_options: Options | None,
    ) -> None:
        self.state, self.sources, self.solves_per_matrix = state, [*unknowns, *earlier], 2
        self._unknowns, self._volatile = list(unknowns), [*earlier, *time_inputs]
        self._time_inputs, self.compiler = list(time_inputs), compiler
        if petsc_options and isinstance(petsc_options, str):
            raise InputError('petsc_options must be a dict, such as {"pc_type": "lu"}.')
        self._options = dict(petsc_options) if petsc_options else None
        self.rows = rows_of(forms, state)
        varied = {id(f) for f in (*state.functions, *self.sources)}
        self.knowns = [i for i in terms.inputs_of(*self.rows) if id(i) not in varied]
        self.is_linear, self.is_split = self._is_affine_in(state.functions), True
        self._sort_terms()

    def stop_splitting(self) -> None:
        """From now on, assemble the whole form and its derivatives as DOLFINx would."""
        self.is_split = False
        for cached in ("jacobian", "_vectors"):
            vars(self).pop(cached, None)
        self._sort_terms()

    def _sort_terms(self) -> None:
        self._blocks: dict[tuple[int, int], BlockTerms] = {}
        # By row: affine loads; terms assembled as vectors; terms differentiated by assembly.
        self._loads, self._others, self._general = zip(
            *(self._split(i, row) for i, row in enumerate(self.rows)), strict=True
        )
        if {j for _, j in self._blocks} != set(range(len(self.rows))):
            raise InputError(
                "The residual does not depend on the state. Write it with that Function itself."
            )
        self._matrices: dict[tuple[int, bool], dict[int, _LoadMatrix]] = {}
        self._sensitivities: dict[tuple[int, bool], _Sensitivity] = {}

    def _split(self, i: int, row: ufl.Form) -> tuple[ufl.Form, ufl.Form, ufl.Form]:
        functions = self.state.functions
        if not (self.is_linear and self.is_split):
            row = terms.with_fixed_quadrature(row)
        linear, nonlinear = terms.partition(
            row, lambda t: self.is_split and terms.degree_in(t, functions) <= 1
        )
        load, other_load = terms.partition(
            terms.with_fixed_quadrature(terms.at_zero(linear, functions)), self._is_affine_load
        )
        others = general = nonlinear + other_load
        for j, function in enumerate(functions):
            trial = ufl.TrialFunction(function.function_space)
            block = BlockTerms(
                terms.with_fixed_quadrature(terms.differentiated(linear, function, trial)),
                terms.differentiated(nonlinear, function, trial),
                self._unknowns,
                self._volatile,
            )
            if not all(form.empty() for form in block.forms):
                self._blocks[i, j] = block
                general += terms.substituted(block.general, {trial: function})
        return load, others, general

    def _is_affine_load(self, term: ufl.core.expr.Expr) -> bool:
        degree = terms.degree_in(term, self.sources)
        return degree == 0 or (degree == 1 and terms.degree_in(term, self._time_inputs) == 0)

    def depends_on(self, function: fem.Function) -> bool:
        return terms.contains(self.rows, [function])

    def matrix_depends_on(self, inputs: Sequence[Input]) -> bool:
        """Tell whether the Jacobian contains any of these Functions or Constants."""
        return terms.contains([f for block in self._blocks.values() for f in block.forms], inputs)

    @property
    def is_affine_in_sources(self) -> bool:
        """Whether the state is an affine function of the sources."""
        return self._is_affine_in([*self.state.functions, *self.sources])

    def _is_affine_in(self, functions: Sequence[fem.Function]) -> bool:
        integrals = (integral for row in self.rows for integral in row.integrals())
        return all(terms.degree_in(i.integrand(), functions) <= 1 for i in integrals)

    def matrix_key(self) -> Hashable | None:
        """What two residuals have in common if they have the same matrix for every parameter."""
        if not self.is_linear:
            return None
        forms = [
            (at, f) for at, block in self._blocks.items() for f in block.forms if not f.empty()
        ]
        return (
            tuple((at, form.signature()) for at, form in forms),
            tuple(id(i) for _, form in forms for i in terms.inputs_of(form)),
            tuple(region_key(i)[2:] for _, form in forms for i in form.integrals()),
            tuple(id(layout) for layout in self.state.layouts),
            tuple(id(i) for block in self._blocks.values() for i in block.affine),
            tuple(tuple(f.empty() for f in block.forms) for block in self._blocks.values()),
            repr(self.state.nullspace)
            if isinstance(self.state.nullspace, str | None)
            else id(self),
            self.state.fixed.tobytes(),
            repr(self._options),
        )

    @cached_property
    def jacobian(self) -> Jacobian:
        return Jacobian(
            self._blocks, self.state, self.compiler, self._options, self.solves_per_matrix
        )

    @cached_property
    def _vectors(self) -> list[list[VectorForm]]:
        fixed_loads = (terms.at_zero(load, self.sources) for load in self._loads)
        rows = zip(fixed_loads, self._others, strict=True)
        return [[VectorForm(form, self.compiler) for form in row] for row in rows]

    def _load_matrices_of(self, source: int, *, general: bool = False) -> dict[int, _LoadMatrix]:
        """By row, the derivative of the affine loads, or else of the general terms."""
        if (source, general) not in self._matrices:
            function = self.sources[source]
            trial = ufl.TrialFunction(function.function_space)
            columns = Layout.of(function.function_space)
            rows = self._general if general else self._loads
            forms = (terms.differentiated(row, function, trial) for row in rows)
            self._matrices[source, general] = {
                i: _LoadMatrix(form, self.state.layouts[i], columns, self.compiler)
                for i, form in enumerate(forms)
                if not form.empty()
            }
        return self._matrices[source, general]

    def _sensitivity(self, source: int, transposed: bool) -> _Sensitivity:
        """The derivative of the general terms."""
        if (source, transposed) in self._sensitivities:
            return self._sensitivities[source, transposed]
        function, rows = self.sources[source], self._general
        if not terms.contains(rows, [function]):
            slots, direction, rows = [], None, ()
        elif transposed:
            spaces = [f.function_space for f in self.state.functions]
            slots = [spare_function(space, i) for i, space in enumerate(spaces)]
            rows = tuple(
                terms.substituted(row, {ufl.TestFunction(p.function_space): p})
                for row, p in zip(rows, slots, strict=True)
            )
            direction = ufl.TestFunction(function.function_space)
        else:
            direction = spare_function(function.function_space, "direction")
            slots = [direction]
        forms = (terms.differentiated(row, function, direction) for row in rows)
        compiled = [VectorForm(form, self.compiler) for form in forms]
        self._sensitivities[source, transposed] = slots, compiled
        return self._sensitivities[source, transposed]

    def __call__(self, values: Values) -> Array:
        """Return the owned entries of R, zero where the state is fixed."""
        shares = self.state.zero_shares()
        for share, forms in zip(shares, self._vectors, strict=True):
            for form in forms:
                form.add_to(share, values)
        for source, function in enumerate(self.sources):
            for i, matrix in self._load_matrices_of(source).items():
                shares[i] += matrix(values) @ values[function]
        for (i, j), block in self.jacobian.blocks.items():
            matrix = block.pattern.matrix(block.linear_entries(values))
            shares[i] += matrix @ values[self.state.functions[j]]
        return self.state.freed(self.state.sum(shares))

    def lifting(self, values: Values, change: Array) -> Array:
        """Apply the Jacobian, its Dirichlet columns included, to a change of the state."""
        shares, blocks = self.state.zero_shares(), self.state.blocks(change)
        for (i, j), block in self.jacobian.blocks.items():
            shares[i] += block.pattern.matrix(block.entries(values)) @ blocks[j]
        return self.state.freed(self.state.sum(shares))

    def reactions(self, values: Values, multiplier: Array) -> Array:
        """Apply the transpose of `lifting`, to a multiplier that is zero at fixed entries."""
        shares, blocks = self.state.zero_shares(), self.state.blocks(multiplier)
        for (i, j), block in self.jacobian.blocks.items():
            shares[j] += block.pattern.transposed(block.entries(values)) @ blocks[i]
        return self.state.sum(shares)

    def derivative(self, values: Values, source: int, direction: Array) -> Array:
        """Apply ∂R/∂source to a local array. The Jacobian must be up to date."""
        shares = self.state.zero_shares()
        for i, matrix in self._load_matrices_of(source).items():
            shares[i] += matrix(values) @ direction
        for (i, j), block in self.jacobian.blocks.items():
            if tensor := block.tensors.get(self.sources[source]):
                matrix = block.pattern.matrix(tensor.entries(values, direction))
                shares[i] += matrix @ values[self.state.functions[j]]
        slots, forms = self._sensitivity(source, transposed=False)
        for share, form in zip(shares, forms, strict=False):
            form.add_to(share, {**values, slots[0]: direction})
        return self.state.freed(self.state.sum(shares))

    def transpose(self, values: Values, source: int, multiplier: Array) -> Array:
        """Return this rank's share of (∂R/∂source)ᵀ p. The Jacobian must be up to date."""
        blocks = self.state.blocks(multiplier)
        share = np.zeros(len(values[self.sources[source]]))
        for i, matrix in self._load_matrices_of(source).items():
            share += matrix.transposed(values) @ blocks[i]
        for (i, j), block in self.jacobian.blocks.items():
            if tensor := block.tensors.get(self.sources[source]):
                share += tensor.gradient(values, blocks[i], values[self.state.functions[j]])
        slots, forms = self._sensitivity(source, transposed=True)
        for form in forms:
            form.add_to(share, {**values, **dict(zip(slots, blocks, strict=True))})
        return share

    def transposed_matrix(self, values: Values, source: int) -> sp.csr_array:
        """Return the matrix of `transpose`, with a column for each entry of the local arrays."""
        function = self.sources[source]
        parts = [sp.csr_array((len(values[function]), s.local_size)) for s in self.state.layouts]
        for general in (False, True):
            for i, matrix in self._load_matrices_of(source, general=general).items():
                parts[i] += matrix.transposed(values)
        for (i, j), block in self.jacobian.blocks.items():
            if tensor := block.tensors.get(function):
                parts[i] += tensor.slopes(values, values[self.state.functions[j]])
        return sp.hstack(parts, format="csr")
