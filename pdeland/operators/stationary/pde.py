"""The operator of a stationary PDE: from a parameter, through the state, to the data."""

from collections.abc import Mapping, Sequence
from typing import Any

from pdeland._jit import Compiler
from pdeland.errors import InputError
from pdeland.operators.base import Accuracy, Tangent, finite_array
from pdeland.operators.form_operator import Data, FormOperator, Shares, Value, listed
from pdeland.operators.observation.observations import Observation
from pdeland.operators.observation.readers import MatrixReader
from pdeland.operators.stationary.sensor_fields import SensorFields, sensors_of
from pdeland.operators.transient.history import History
from pdeland.solvers.forms.snapshots import Values
from pdeland.solvers.linear.linear_solver import TIGHT, LinearSolver
from pdeland.solvers.linear.nullspace.nullspace_solver import NullSpace
from pdeland.solvers.linear.recycling import InexactTolerance, Recycler
from pdeland.solvers.nonlinear.initial_guess import NewtonInitialGuess
from pdeland.solvers.nonlinear.newton import SolvedState
from pdeland.spaces.arrays import ArraySpace
from pdeland.spaces.base import Array

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem
from dolfinx.mesh import EntityMap

# Smaller problems are solved tightly. That costs little, and no partition leaves a trace.
_SMALLEST_INEXACT = 10_000


class PDEOperator(FormOperator[Value, Data]):
    """F(x) = observation(u), where the state u solves residual(u, x; v) = 0 for all v.

    The residual may be nonlinear and non-symmetric; its derivative and the exact discrete adjoint
    come from the form. Other Functions, Constants and boundary values may change between calls.
    `state` and `parameter` keep their values.

    Args:
        residual: A UFL form with one test function. For a state of several Functions, a form in
            the test functions of a `ufl.MixedFunctionSpace`, or a list with a form for each.
        state: The Function u in the residual, or a list. Newton's method starts from its value.
        parameter: The unknown x: a Function in P1, Q1 or DG0, a Constant, or a list of those. Each
            may be in the residual, a Dirichlet value, or in the observation.
        bcs: Dirichlet conditions.
        observation: What is measured; by default the whole state, in L².
        nullspace: For a PDE that fixes its state only up to constants or rigid motions. "auto"
            finds them, and gives the state that has none on average. "balance" also removes a net
            load. Or a list of Functions that span them.
        petsc_options: Options that override the default linear solver's.
        jit_options: Passed to `dolfinx.fem.form`.
        entity_maps: Passed to `dolfinx.fem.form`, for Functions on submeshes.
    """

    def __init__(
        self,
        residual: ufl.Form | Sequence[ufl.Form],
        state: fem.Function | Sequence[fem.Function],
        parameter: Value | fem.Constant,
        *,
        bcs: Sequence[fem.DirichletBC] | None = None,
        observation: Observation[Data] | None = None,
        nullspace: NullSpace = None,
        petsc_options: Mapping[str, object] | None = None,
        jit_options: dict[str, Any] | None = None,
        entity_maps: Sequence[EntityMap] | None = None,
    ) -> None:
        if any(isinstance(p, History) for p in listed(parameter)):
            raise InputError("A History is an unknown of a TimeDependentOperator.")
        compiler = Compiler(jit_options, entity_maps)
        super().__init__(residual, state, [], parameter, bcs, observation, nullspace, compiler)
        self._build_residual([u.function for u in self._unknowns], [], [], compiler, petsc_options)
        self._require_used(self._unknowns, "Write the form with that Function or Constant itself.")
        self.codomain = self.observation.space
        self._last: SolvedState | None = None
        self._guess = NewtonInitialGuess(self._state)
        self._gain: float | None = None
        self._last_multiplier = np.zeros(self._state.size)
        self._state_guess, self._adjoint_guess = Recycler(), Recycler(transpose=True)
        self._sensor_fields: SensorFields | None = None

    def solve(self, x: Value) -> fem.Function | list[fem.Function]:
        """Return the state for the parameter x, in new Functions."""
        inputs = self._inputs(finite_array(self.domain, x, "x"))
        return self._as_functions(self._solve(inputs, None, in_loop=False).state)

    def _locals(self, x: Array) -> Values:
        return {unknown.function: spread for unknown, spread in self._spread(x).items()}

    def _inputs(self, x: Array) -> Values:
        inputs = {**self._snapshot(), **self._locals(x)}
        self._verify_once(inputs)
        return inputs

    def _solve(self, inputs: Values, accuracy: Accuracy | None, *, in_loop: bool) -> SolvedState:
        state, slack = self._state, None
        if not in_loop:
            self._require_unmoved_mesh()
        if accuracy is not None:
            error = accuracy.data / (self._gain or np.inf) * np.sqrt(state.global_size)
            slack = InexactTolerance(error, accuracy.gradient, self._state_guess)
        if not self.residual.is_linear:
            return self._guess.solve(lambda u: self._solve_from(inputs, u, slack), warm=in_loop)
        guess = self._last.state if slack and self._last else np.zeros(state.size)
        self._last = self._solve_from(inputs, guess, slack)
        return self._last

    def tangent(self, x: Array, accuracy: Accuracy | None = None) -> Tangent:
        state, reader, in_loop = self._state, self._reader, accuracy is not None
        if state.global_size < _SMALLEST_INEXACT:
            accuracy = None
        inputs, residual = self._inputs(x), self.residual
        if accuracy is not None and self._gain is None:
            self._find_gain(inputs)
        solution = self._solve(inputs, accuracy, in_loop=in_loop)
        values = seen = {**inputs, **state.values(solution.state)}
        if solution.linearized is not solution.state:
            values = {**inputs, **state.values(solution.linearized)}
        if accuracy is not None and (reader.knowns or not reader.is_affine):
            self._gain = reader.gain(seen, state.functions)

        rtol: float = accuracy.gradient if accuracy else TIGHT

        def derivatives(rows: Array, rtol: float = rtol) -> Array:
            solver, directions = residual.jacobian.solver(values), list(map(self._locals, rows))
            lifts, loads = zip(*(self._load(values, each) for each in directions), strict=True)
            changes = np.array(lifts) - solver.solve_many(np.array(loads), rtol=rtol)
            pairs = zip(directions, map(state.values, changes), strict=True)
            return np.array([reader.derivative(seen, {**h, **change}) for h, change in pairs])

        def gradient(shares: Shares, load: Array, multiplier: Array) -> Array:
            self._pull_back(values, load, multiplier, shares)
            return self._riesz(*(shares[unknown.function] for unknown in self._unknowns))

        def adjoint(w: Array) -> Array:
            solver, shares = residual.jacobian.solver(values), reader.transpose(seen, w)
            load = self._state_load(shares, state.functions)
            return gradient(shares, load, self._multiplier(solver, load, accuracy))

        def adjoints(rows: Array) -> Array:
            solver = residual.jacobian.solver(values)
            shares = [reader.transpose(seen, w) for w in rows]
            loads = [self._state_load(each, state.functions) for each in shares]
            free = np.array([state.freed(load.copy()) for load in loads])
            multipliers = solver.solve_many(free, rtol=rtol, transpose=True)
            return np.array(list(map(gradient, shares, loads, multipliers)))

        return Tangent(
            self._read(seen),
            lambda h: derivatives(h[None], TIGHT)[0],
            adjoint,
            accuracy is None,
            matrix=(lambda: self._dense(values)) if self._sensor_fields else None,
            block_derivative=derivatives,
            block_adjoint=adjoints,
        )

    def _sensors(self) -> sp.csr_array | None:
        """Return the readings' derivative in the state, if they are few and suit `_dense`."""
        reader, space = self._reader, self.codomain
        if (
            not (isinstance(reader, MatrixReader) and isinstance(space, ArraySpace))
            or not (self.residual.is_linear and reader.is_affine)
            or space.size > SensorFields.MOST_READINGS
            or self._copied
        ):
            return None
        present = {f: f.x.array.copy() for f in reader.varying}
        return sensors_of(reader, self.residual, {**self._snapshot(), **present})

    def _dense(self, values: Values) -> Array:
        """Return `Tangent.matrix`."""
        reader, columns = self._reader, []
        assert self._sensor_fields and isinstance(reader, MatrixReader)
        fields = self._sensor_fields.of(sensors_of(reader, self.residual, values), values)
        for source, unknown in enumerate(self._unknowns):
            shares = (-self.residual.transposed_matrix(values, source) @ fields).T
            if (direct := reader.slopes(values, unknown.function)).nnz:
                shares += direct.toarray()
            if self._state.comm.size > 1:
                shares = np.array([unknown.collect(share) for share in shares])
            columns.append(shares)
        return columns[0] if len(columns) == 1 else np.hstack(columns)

    def _multiplier(self, solver: LinearSolver, load: Array, accuracy: Accuracy | None) -> Array:
        free = self._state.freed(load.copy())
        if accuracy is None or solver.is_direct:
            return solver.solve(free, transpose=True)
        free -= solver.multiply(self._last_multiplier, transpose=True)
        self._last_multiplier = self._adjoint_guess.correct(
            solver, self._last_multiplier, free, np.inf, accuracy.gradient
        )
        return self._last_multiplier

    def _find_gain(self, inputs: Values) -> None:
        functions = self._state.functions
        self._gain = self._reader.gain(
            {**inputs, **{f: f.x.array.copy() for f in functions}}, functions
        )


def offer_dense_jacobians(groups: Sequence[Sequence[PDEOperator[Value, Data]]]) -> None:
    """Let all operators give `Tangent.matrix` if that pays for all. Each group shares a matrix."""
    operators = [operator for group in groups for operator in group]
    columns = max(
        (o.domain.dimension + o._state.global_size) / o._state.comm.size for o in operators
    )
    sensors = [[operator._sensors() for operator in group] for group in groups]
    if any(own is None for group in sensors for own in group):
        return
    if sum(operator.codomain.size for operator in operators) * columns > SensorFields.MOST_ENTRIES:
        return
    pools = [SensorFields(group[0].residual) for group in groups]
    if all(pool.pays(own) for pool, own in zip(pools, sensors, strict=True)):
        for pool, group in zip(pools, groups, strict=True):
            for operator in group:
                operator._sensor_fields = pool
