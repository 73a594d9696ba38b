"""Readings that are integrals."""

from collections.abc import Callable, Sequence

from pdeland._jit import Compiler
from pdeland.operators.form_scope import FormScope, Input
from pdeland.operators.observation.readers import MatrixReader
from pdeland.solvers.assembly.cached_forms import compile_parts
from pdeland.solvers.forms import terms
from pdeland.solvers.forms.snapshots import Cache, Values, installed
from pdeland.solvers.forms.subfunctions import part_of
from pdeland.spaces.arrays import ArraySpace
from pdeland.spaces.base import Array
from pdeland.spaces.fields import local_size

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

type Share = float | sp.csr_array


class Assembled:
    """A form with one test function or none, assembled again when one of its inputs changes."""

    def __init__(self, form: ufl.Form, compiler: Compiler) -> None:
        self.inputs = terms.inputs_of(form)
        self._compiled = compile_parts(form, compiler)
        self._cache: Cache[Share] = Cache(self.inputs)

    def _cached(self, values: Values, assemble: Callable[[], Share]) -> Share:
        def compute() -> Share:
            with installed(self.inputs, values):
                return assemble()

        return self._cache(values, compute)

    def number(self, values: Values) -> float:
        """Return this rank's share of a form without a test function."""
        return self._cached(values, lambda: sum(map(fem.assemble_scalar, self._compiled)))

    def row(self, values: Values, size: int) -> sp.csr_array:
        """Return this rank's share of a form with one."""

        def assemble() -> sp.csr_array:
            share = np.zeros(size)
            for compiled in self._compiled:
                fem.assemble_vector(share, compiled)
            return sp.csr_array(share[None])

        return self._cached(values, assemble)


class FunctionalReader(MatrixReader):
    """Integrals, and linear combinations of them.

    Args:
        forms: As the user wrote them. A test function stands for the state.
        mixing: A row for each reading, and a column for each form.
        space: The space of the data.
        scope: The operator's Functions.
        rows: Holds the forms that are linear in the state alone, for all operators to share.
    """

    def __init__(
        self,
        forms: Sequence[ufl.Form],
        mixing: sp.csr_array,
        space: ArraySpace,
        scope: FormScope,
        rows: dict[int, Assembled],
    ) -> None:
        super().__init__(space, forms[0].ufl_domains()[0].ufl_cargo().comm)
        self._mixing, self._count = mixing, len(forms)
        self._numbers: dict[int, Assembled] = {}
        self._linear: dict[int, fem.Function] = {}
        slopes: dict[fem.Function, dict[int, Assembled]] = {f: {} for f in scope.varying}
        inputs: list[Input] = []
        for i, form in enumerate(map(scope.prepared, forms)):
            for test in form.arguments():
                state = scope.state_in(test.ufl_function_space())
                if terms.contains([form], scope.varying):
                    part = part_of(state, test.ufl_function_space())
                    form = ufl.replace(expand_derivatives(form), {test: part})
                else:
                    self._linear[i] = state
            if i in self._linear:
                if i not in rows:
                    rows[i] = Assembled(form, scope.compiler)
                slopes[state][i] = rows[i]
                inputs += [state, *rows[i].inputs]
                continue
            form = terms.with_fixed_quadrature(terms.lowered(form))
            self._numbers[i] = Assembled(form, scope.compiler)
            inputs += self._numbers[i].inputs
            self.is_affine &= all(
                terms.degree_in(term.integrand(), scope.varying) <= 1 for term in form.integrals()
            )
            for f in scope.varying:
                slope = terms.differentiated(form, f, ufl.TestFunction(f.function_space))
                slopes[f][i] = Assembled(slope, scope.compiler)
        self._sort_inputs(list(dict.fromkeys(inputs)), scope.varying)
        self._slopes = {f: slopes[f] for f in self.varying}
        self._stacks: dict[fem.Function, Cache[tuple[sp.csr_array, sp.csr_array]]] = {
            f: Cache(dict.fromkeys(i for row in slopes[f].values() for i in row.inputs))
            for f in self.varying
        }

    def _rows(self, values: Values, function: fem.Function) -> tuple[sp.csr_array, sp.csr_array]:
        """Return the derivative of the forms, and that of the readings."""

        def stack() -> tuple[sp.csr_array, sp.csr_array]:
            slopes, size = self._slopes[function], local_size(function.function_space)
            none = sp.csr_array((1, size))
            rows = [
                slopes[i].row(values, size) if i in slopes else none for i in range(self._count)
            ]
            stacked = sp.vstack(rows, format="csr")
            return stacked, self._mixing @ stacked

        return self._stacks[function](values, stack)

    def _matrix(self, values: Values, function: fem.Function) -> sp.csr_array:
        return self._rows(values, function)[1]

    def value(self, values: Values) -> Array:
        shares = np.zeros(self._count)
        for state in dict.fromkeys(self._linear.values()):
            shares += self._rows(values, state)[0] @ values[state]
        for i, form in self._numbers.items():
            shares[i] = form.number(values)
        return self._summed(self._mixing @ shares)
