"""The operator of a stationary PDE: from a parameter, through the state, to the data."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from pdeland._jit import Compiler
from pdeland.errors import InputError, SolverError
from pdeland.operators.base import Accuracy, Tangent, finite_array
from pdeland.operators.form import FormOperator
from pdeland.operators.observations import Observation
from pdeland.solvers.guess import Recycler
from pdeland.solvers.inputs import Values
from pdeland.solvers.newton import Slack, Solution, solve_state
from pdeland.solvers.residual import Residual
from pdeland.spaces.base import Array

import numpy as np
import ufl
from dolfinx import fem

# Smaller problems are solved tightly. That costs little, and no partition leaves a trace.
_SMALLEST_INEXACT = 10_000


class PDEOperator(FormOperator):
    """F(x) = observation(u), where the state u solves residual(u, x; v) = 0 for all v.

    The residual may be nonlinear and non-symmetric; its derivative and the exact discrete adjoint
    come from the form. Other Functions, Constants and boundary values may change between calls.
    `state` and `parameter` keep their values.

    Args:
        residual: A UFL form with one test function. For a state of several Functions, a form in
            the test functions of a `ufl.MixedFunctionSpace`, or a list with a form for each.
        state: The Function u in the residual, or a list. Newton's method starts from its value.
        parameter: The unknown Function x, in P1, Q1 or DG0.
        bcs: Dirichlet conditions.
        observation: What is measured; by default the whole state, in L².
        petsc_options: Options that override the default linear solver's.
        jit_options: Passed to `dolfinx.fem.form`.
        entity_maps: Passed to `dolfinx.fem.form`, for Functions on submeshes.
    """

    def __init__(
        self,
        residual: ufl.Form | Sequence[ufl.Form],
        state: fem.Function | Sequence[fem.Function],
        parameter: fem.Function,
        *,
        bcs: Sequence[fem.DirichletBC] | None = None,
        observation: Observation | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
        entity_maps: Sequence[Any] | None = None,
    ) -> None:
        compiler = Compiler(jit_options, entity_maps)
        super().__init__(state, parameter, bcs, observation, compiler)
        self.residual = Residual(residual, self._state, [parameter], [], compiler, petsc_options)
        if not self.residual.depends_on(parameter):
            raise InputError(
                "The residual does not contain the parameter, so the data says nothing about it."
            )
        self.codomain = self.observation.space
        self.is_linear = self.residual.is_affine_in_sources
        self._last: Solution | None = None
        self._last_multiplier = np.zeros(self._state.size)
        self._state_guess, self._adjoint_guess = Recycler(), Recycler(transpose=True)

    def solve(self, x: Any) -> fem.Function | list[fem.Function]:
        """Return the state for the parameter x, in new Functions."""
        inputs = self._inputs(finite_array(self.domain, x, "x"))
        return self._as_functions(self._solve(inputs, None).state)

    def _inputs(self, x: Array) -> Values:
        return {**self._snapshot(), self.parameter: self.domain.layout.with_ghosts(x)}

    def _solve(self, inputs: Values, accuracy: Accuracy | None) -> Solution:
        state, slack = self._state, None
        if accuracy is None:
            self._require_unmoved_mesh()
        else:
            error = accuracy.data / self.observation.gain * np.sqrt(state.global_size)
            slack = Slack(error, accuracy.gradient, self._state_guess)

        def solve_from(guess: Array) -> Solution:
            self._last = solve_state(self.residual, inputs, guess, slack)
            return self._last

        if self.residual.is_linear:
            return solve_from(self._last.state if slack and self._last else np.zeros(state.size))
        if self._last:
            with suppress(SolverError):
                return solve_from(self._last.linearized)
        return solve_from(state.owned([function.x.array for function in state.functions]))

    def tangent(self, x: Array, accuracy: Accuracy | None = None) -> Tangent:
        if self._state.global_size < _SMALLEST_INEXACT:
            accuracy = None
        inputs, residual = self._inputs(x), self.residual
        solution = self._solve(inputs, accuracy)
        values = {**inputs, **self._state.values(solution.linearized)}

        def derivative(h: Array) -> Array:
            solver = residual.jacobian.solver(values)
            load = residual.derivative(values, 0, self.domain.layout.with_ghosts(h))
            return self._observe(-solver.solve(load))

        def adjoint(w: Array) -> Array:
            solver, load = (
                residual.jacobian.solver(values),
                self._state.freed(self._observe_transposed(w)),
            )
            if accuracy is None or solver.is_direct:
                multiplier = solver.solve(load, transpose=True)
            else:
                load -= solver.multiply(self._last_multiplier, transpose=True)
                multiplier = self._last_multiplier = self._adjoint_guess.correct(
                    solver, self._last_multiplier, load, np.inf, accuracy.gradient
                )
            return self._riesz(-residual.transpose(values, 0, multiplier))

        return Tangent(self._observe(solution.state), derivative, adjoint, accuracy is None)
