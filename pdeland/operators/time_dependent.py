"""The operator of a time-dependent PDE, from the residual of one time step."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from typing import Any

from pdeland._jit import Compiler
from pdeland.errors import InputError, SolverError
from pdeland.operators.base import Accuracy, Tangent, finite_array
from pdeland.operators.form import FormOperator
from pdeland.operators.observations import Observation
from pdeland.operators.schedule import Schedule, time_levels
from pdeland.solvers.inputs import Values, installed, snapshot
from pdeland.solvers.newton import solve_state
from pdeland.solvers.residual import Residual
from pdeland.solvers.terms import inputs_of
from pdeland.solvers.vectors import SparseMap, interpolation
from pdeland.spaces.base import Array
from pdeland.spaces.collective import on_any_rank
from pdeland.spaces.fields import same_space

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem


class TimeDependentOperator(FormOperator):
    """F(x) = readings of u₁, u₂, …, where residual(uₙ, uₙ₋₁, x; v) = 0 at each time step.

    The adjoint is exact for this scheme. It keeps the state of every step: 8 bytes for each
    degree of freedom and step. A matrix that is constant in time is set up once for all steps.

    Args:
        residual: The UFL form of one step.
        state: The Function uₙ, or a list, as in `PDEOperator`.
        previous: The Function uₙ₋₁, or a list. Its present value is the initial state.
        parameter: The unknown: a coefficient or source in the form, or the initial state.
        times: t₀, t₁, …, with t₀ the initial time.
        time: A Constant that is set to tₙ at each step.
        time_step: A Constant that is set to tₙ − tₙ₋₁ at each step.
        unknown_initial: Whether the parameter is the initial state. It is implied if `parameter`
            is `previous`.
        update: Called with tₙ before each step, to set boundary values or known coefficients.
        bcs: Dirichlet conditions.
        observation: What is read at one time; by default the whole state.
        observation_times: When all of it is read; by default after every step. The data has one
            row, or one Function, for each. Times between levels are interpolated linearly.
        reading_times: Instead, one time for each point of the observation.
        petsc_options: As in `PDEOperator`.
        jit_options: As in `PDEOperator`.
        entity_maps: As in `PDEOperator`.
    """

    def __init__(
        self,
        residual: ufl.Form | Sequence[ufl.Form],
        state: fem.Function | Sequence[fem.Function],
        previous: fem.Function | Sequence[fem.Function],
        parameter: fem.Function,
        *,
        times: npt.ArrayLike,
        time: fem.Constant | None = None,
        time_step: fem.Constant | None = None,
        unknown_initial: bool = False,
        update: Callable[[float], object] | None = None,
        bcs: Sequence[fem.DirichletBC] | None = None,
        observation: Observation | None = None,
        observation_times: npt.ArrayLike | None = None,
        reading_times: npt.ArrayLike | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
        entity_maps: Sequence[Any] | None = None,
    ) -> None:
        compiler = Compiler(jit_options, entity_maps)
        super().__init__(state, parameter, bcs, observation, compiler)
        self._previous: list[fem.Function] = (
            list(previous) if isinstance(previous, list | tuple) else [previous]
        )
        self._check_functions(time, time_step)
        self.times, self._time, self._time_step, self._update = (
            time_levels(times),
            time,
            time_step,
            update,
        )
        self._steps = np.diff(self.times)
        if np.ptp(self._steps) <= 1e-9 * self._steps.mean():  # Rounding must not change the matrix.
            self._steps[:] = self._steps.mean()
        self._schedule = Schedule(
            self.times, self.observation.space, observation_times, reading_times
        )
        self.codomain = self._schedule.space

        forms = residual if isinstance(residual, list | tuple) else [residual]
        self._settable = inputs_of(*(f for f in forms if isinstance(f, ufl.Form)))
        self._settable += [
            c for c in (time, time_step) if c is not None
        ] + self._state.boundary_sources
        clocks = self._find_clocks()
        is_previous = parameter is self._previous[0]
        sources = self._previous if is_previous else [parameter, *self._previous]
        self.residual = Residual(residual, self._state, sources, clocks, compiler, petsc_options)
        self._first_previous = len(sources) - len(self._previous)
        self._in_form = not is_previous and self.residual.depends_on(parameter)
        self._is_initial = is_previous or unknown_initial
        if not (self._in_form or self._is_initial):
            raise InputError(
                "The residual does not contain the parameter. "
                "If it is the initial state, pass unknown_initial=True."
            )
        self._to_state = self._initial_map() if self._is_initial else None
        self.is_linear = self.residual.is_affine_in_sources
        if not self.residual.matrix_depends_on([*self._state.functions, *self._previous, *clocks]):
            self.residual.solves_per_matrix = 2 * len(self._steps)

    def _check_functions(self, *constants: fem.Constant | None) -> None:
        functions = self._state.functions
        if len(self._previous) != len(functions) or not all(
            isinstance(p, fem.Function)
            and p is not u
            and same_space(p.function_space, u.function_space)
            for p, u in zip(self._previous, functions, strict=True)
        ):
            raise InputError("previous must be another Function in the state's space.")
        if not all(c is None or isinstance(c, fem.Constant) for c in constants):
            raise InputError("time and time_step must be dolfinx Constants that the form uses.")

    def _initial_map(self) -> SparseMap | None:
        source, target = self.parameter.function_space, self._previous[0].function_space
        if same_space(source, target):
            return None
        if source.value_shape != target.value_shape or source.ufl_element().degree == 0:
            raise InputError(
                "An unknown initial state must be in P1 or Q1, with the state's shape."
            )
        return interpolation(source, target)

    def _ticks(self, last: int) -> Iterator[int]:
        """Set the user's inputs for each step in turn, and restore them afterwards."""
        with installed(self._settable, snapshot(self._settable, {})):
            for n in range(1, last + 1):
                if self._time is not None:
                    self._time.value = self.times[n]
                if self._time_step is not None:
                    self._time_step.value = self._steps[n - 1]
                if self._update:
                    self._update(float(self.times[n]))
                yield n

    def _find_clocks(self) -> list[Any]:
        """Return the inputs that change from step to step."""
        first: Values = {}
        changed = set()
        for n in self._ticks(len(self._steps)):
            now = snapshot(self._settable, first)
            first = now if n == 1 else first
            changed |= {id(source) for source in now if now[source] is not first[source]}
        return [s for s in self._settable if on_any_rank(self._state.comm, id(s) in changed)]

    def _initial(self, x: Array, known: Array) -> Array:
        if self._is_initial:
            known[self._state.slices[0]] = self._to_state(x) if self._to_state else x
        return known

    def _march(self, x: Array, last: int) -> tuple[list[Array], list[Values]]:
        """Return the state at each level, and the inputs of the step that led to it."""
        state = self._state
        states = [self._initial(x, state.owned([p.x.array for p in self._previous]))]
        inputs: list[Values] = [{}]
        parameter = {self.parameter: self.domain.layout.with_ghosts(x)}
        with closing(self._ticks(last)) as ticks:  # type: ignore[type-var]
            for n in ticks:
                inputs.append({**self._snapshot(), **parameter})
                values = self._with_previous(inputs[n], states[-1])
                try:
                    states.append(solve_state(self.residual, values, states[-1]).state)
                except SolverError as error:
                    raise SolverError(f"At time {self.times[n]:g}: {error}") from None
        return states, inputs

    def _with_previous(self, inputs: Values, previous: Array) -> Values:
        return {**inputs, **dict(zip(self._previous, self._state.blocks(previous), strict=True))}

    def solve(self, x: Any) -> Iterator[fem.Function | list[fem.Function]]:
        """Yield the state at each of the times, the initial one first, in new Functions."""
        states, _ = self._march(finite_array(self.domain, x, "x"), len(self._steps))
        return map(self._as_functions, states)

    def _read(self, states: Iterator[Array]) -> Array:
        data = np.zeros(self.codomain.size)
        for level, state in enumerate(states):
            if self._schedule.uses(level):
                self._schedule.add(data, level, self._observe(state))
        return data

    def tangent(self, x: Array, accuracy: Accuracy | None = None) -> Tangent:
        self._require_unmoved_mesh()
        state, residual, schedule = self._state, self.residual, self._schedule
        states, inputs = self._march(x, schedule.last_level)
        earlier = range(self._first_previous, len(residual.sources))

        def values_at(n: int) -> Values:
            return {**self._with_previous(inputs[n], states[n - 1]), **state.values(states[n])}

        def changes(h: Array) -> Iterator[Array]:
            change, direction = (
                self._initial(h, np.zeros(state.size)),
                self.domain.layout.with_ghosts(h),
            )
            yield change
            for n in range(1, len(states)):
                values = values_at(n)
                solver = residual.jacobian.solver(values)
                load = (
                    residual.derivative(values, 0, direction)
                    if self._in_form
                    else np.zeros(state.size)
                )
                for source, block in zip(earlier, state.blocks(change), strict=True):
                    load += residual.derivative(values, source, block)
                change = -solver.solve(load)
                yield change

        def adjoint(w: Array) -> Array:
            share, load = np.zeros(self.domain.layout.local_size), np.zeros(state.size)
            for n in reversed(range(len(states))):
                if schedule.uses(n):
                    load += self._observe_transposed(schedule.pick(w, n))
                if n > 0:
                    values = values_at(n)
                    multiplier = -residual.jacobian.solver(values).solve(
                        state.freed(load), transpose=True
                    )
                    if self._in_form:
                        share += residual.transpose(values, 0, multiplier)
                    load = state.sum(
                        [residual.transpose(values, source, multiplier) for source in earlier]
                    )
            if self._is_initial:
                first = load[state.slices[0]]
                share[: self.domain.size] += (
                    self._to_state.transpose(first) if self._to_state else first
                )
            return self._riesz(share)

        return Tangent(self._read(iter(states)), lambda h: self._read(changes(h)), adjoint)
