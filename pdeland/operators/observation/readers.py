"""An observation as one operator sees it: a function of the state and the unknowns."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from pdeland.operators.form_scope import FormScope, Input
from pdeland.operators.observation.point_evaluation import Points, on_reference_cell
from pdeland.solvers.forms import terms
from pdeland.solvers.forms.snapshots import Cache, Values
from pdeland.spaces.arrays import ArraySpace
from pdeland.spaces.base import Array
from pdeland.spaces.fields import L2Space, local_size

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem
from mpi4py import MPI
from ufl.algorithms import expand_derivatives
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes


class Reader(ABC):
    """Maps the local arrays of some Functions to the data's array form.

    Attributes:
        varying: Those of the operator's Functions that the data depends on.
        knowns: The other Functions and Constants that it depends on.
        is_affine: Whether it is affine in the varying ones together.
    """

    varying: Sequence[fem.Function]
    knowns: Sequence[Input] = ()
    is_affine = True

    @abstractmethod
    def value(self, values: Values) -> Array:
        """Return the data."""

    @abstractmethod
    def derivative(self, values: Values, directions: Values) -> Array:
        """Return the data's change when each varying Function moves in its direction."""

    @abstractmethod
    def transpose(self, values: Values, data: Array) -> dict[fem.Function, Array]:
        """Return, for each varying Function, this rank's share of the gradient of ⟨data, value⟩."""

    @abstractmethod
    def gain(self, values: Values, state: Sequence[fem.Function]) -> float:
        """Return the norm of the data that an error of 1 in every entry of the state can cause."""


class FieldReader(Reader):
    """The state itself, or the part of it at `entries`."""

    def __init__(self, state: fem.Function, entries: Array | None, space: L2Space) -> None:
        self.varying, self._entries, self._space = [state], entries, space

    def value(self, values: Values) -> Array:
        state = values[self.varying[0]]
        part = state if self._entries is None else state[self._entries]
        return part[: self._space.size] * self._space.counted

    def derivative(self, values: Values, directions: Values) -> Array:
        return self.value(directions)

    def transpose(self, values: Values, data: Array) -> dict[fem.Function, Array]:
        state, share = self.varying[0], self._space.dual(data)
        if self._entries is None:
            return {state: share}
        whole = np.zeros(local_size(state.function_space))
        whole[self._entries] = share
        return {state: whole}

    def gain(self, values: Values, state: Sequence[fem.Function]) -> float:
        return self._space.norm(1.0 * self._space.counted)


class MatrixReader(Reader):
    """Data whose derivative in each Function is a sum, over the ranks, of sparse matrices."""

    def __init__(self, space: ArraySpace | L2Space, comm: MPI.Comm) -> None:
        self._space, self._comm = space, comm
        self._transposes: dict[fem.Function, tuple[sp.csr_array, sp.csc_array]] = {}

    @abstractmethod
    def _matrix(self, values: Values, function: fem.Function) -> sp.csr_array:
        """Return this rank's share of the derivative."""

    def slopes(self, values: Values, function: fem.Function) -> sp.csr_array:
        """Return this rank's share of the derivative in any Function, which may be zero."""
        if any(function is f for f in self.varying):
            return self._matrix(values, function)
        return sp.csr_array((self._space.size, local_size(function.function_space)))

    def _sort_inputs(self, inputs: Sequence[Input], varying: Sequence[fem.Function]) -> None:
        self.varying = [f for f in varying if any(f is i for i in inputs)]
        self.knowns = [i for i in inputs if not any(f is i for f in varying)]

    def _summed(self, share: Array) -> Array:
        if isinstance(self._space, L2Space):
            return self._space.layout.accumulate(share)
        self._comm.Allreduce(MPI.IN_PLACE, share)
        return share

    def derivative(self, values: Values, directions: Values) -> Array:
        first, *others = (self._matrix(values, f) @ directions[f] for f in self.varying)
        return self._summed(sum(others, first))

    def transpose(self, values: Values, data: Array) -> dict[fem.Function, Array]:
        space = self._space
        if isinstance(space, L2Space):
            dual = space.layout.with_ghosts(space.layout.accumulate(space.dual(data)))
        else:
            dual = space.weights * data
        return {f: self._transposed(values, f) @ dual for f in self.varying}

    def _transposed(self, values: Values, function: fem.Function) -> sp.csc_array:
        """Keep the transpose while the matrix stays, since making it costs more than using it."""
        matrix, known = self._matrix(values, function), self._transposes.get(function)
        if known is None or known[0] is not matrix:
            known = self._transposes[function] = matrix, matrix.T
        return known[1]

    def gain(self, values: Values, state: Sequence[fem.Function]) -> float:
        seen = [f for f in self.varying if any(f is u for u in state)]
        sizes = [abs(self._matrix(values, f)).sum(axis=1) for f in seen]
        gain = self._space.norm(self._summed(np.sum(sizes, axis=0))) if seen else 0.0
        return gain if gain > 0 else np.inf


class PointReader(MatrixReader):
    """A fixed matrix times the state."""

    def __init__(self, state: fem.Function, matrix: sp.csr_array, space: ArraySpace) -> None:
        super().__init__(space, state.function_space.mesh.comm)
        self.varying, self._fixed = [state], matrix

    def _matrix(self, values: Values, function: fem.Function) -> sp.csr_array:
        return self._fixed

    def value(self, values: Values) -> Array:
        return self.derivative(values, values)


class ExpressionReader(MatrixReader):
    """An expression at points.

    Args:
        expression: As the user wrote it.
        points: Where this rank evaluates it.
        spread: Maps those values to this rank's share of the data.
        space: The space of the data.
        scope: The operator's Functions.
    """

    def __init__(
        self,
        expression: ufl.core.expr.Expr,
        points: Points,
        spread: sp.csr_array,
        space: ArraySpace | L2Space,
        scope: FormScope,
    ) -> None:
        super().__init__(space, points.mesh.comm)
        expression = remove_complex_nodes(expand_derivatives(scope.prepared(expression)))
        self._sort_inputs(terms.inputs_of(expression), scope.varying)
        self.is_affine = terms.degree_in(expression, self.varying) <= 1
        self._expression, self._points, self._spread = on_reference_cell(expression), points, spread
        self._slopes: dict[fem.Function, tuple[ufl.core.expr.Expr, Cache[sp.csr_array]]] = {}
        for function in self.varying:
            trial = ufl.TrialFunction(function.function_space)
            slope = on_reference_cell(ufl.derivative(expression, function, trial))
            self._slopes[function] = slope, Cache(terms.inputs_of(slope))

    def value(self, values: Values) -> Array:
        return self._summed(self._spread @ self._points.values(self._expression, values))

    def _matrix(self, values: Values, function: fem.Function) -> sp.csr_array:
        (slope, cache), space = self._slopes[function], function.function_space

        def evaluate() -> sp.csr_array:
            matrix = self._spread @ self._points.matrix(slope, values, space)
            if isinstance(self._space, ArraySpace):  # A reading of weight 0 may be undefined.
                is_ignored = np.repeat(~self._space.counted, np.diff(matrix.indptr))
                matrix.data[is_ignored & ~np.isfinite(matrix.data)] = 0
            return matrix

        return cache(values, evaluate)
