"""The operator of a time-dependent PDE, from the residual of one time step."""

import itertools
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from functools import partial
from typing import Any

from pdeland._jit import Compiler
from pdeland._notices import Notice
from pdeland.errors import InputError, SolverError, require_number
from pdeland.operators.base import Accuracy, Tangent, finite_array
from pdeland.operators.form_operator import FormOperator, Shares, Value, listed
from pdeland.operators.form_scope import Input
from pdeland.operators.observation.observations import Observation
from pdeland.operators.observation.schedule import Schedule, time_levels
from pdeland.operators.transient.history import History
from pdeland.operators.transient.initial_value import InitialValue, initial_values
from pdeland.operators.transient.time_inputs import TimeInputs
from pdeland.operators.transient.trajectory import (
    FEWEST_KEPT,
    TimeLevel,
    Trajectory,
    falling,
    rising,
)
from pdeland.operators.unknowns import Unknown
from pdeland.solvers.forms.snapshots import Values, storage
from pdeland.solvers.forms.terms import inputs_of
from pdeland.solvers.linear.nullspace.nullspace_solver import NullSpace
from pdeland.spaces.base import Array
from pdeland.spaces.fields import same_space

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from dolfinx.mesh import EntityMap
from mpi4py import MPI

_DEFAULT_MEMORY, _FEWEST_BY_DEFAULT = 1e9, 32


class TimeDependentOperator(FormOperator[Value, Any]):
    """F(x) = readings of u₁, u₂, …, where residual(uₙ, uₙ₋₁, x; v) = 0 at each time step.

    The adjoint is exact for this scheme. It needs the state of every step, at 8 bytes for each
    degree of freedom. A matrix that is constant in time is set up once for all steps.

    Args:
        residual: The UFL form of one step.
        state: The Function uₙ, or a list, as in `PDEOperator`.
        previous: The Function uₙ₋₁, or a list. Its present value is the initial state.
        parameter: The unknown, or a list, as in `PDEOperator`. It may also be a `History`, or the
            initial state: `previous`, one of its Functions, or a part from `sub`.
        times: t₀, t₁, …, with t₀ the initial time.
        time: A Constant that is set to tₙ at each step.
        time_step: A Constant that is set to tₙ − tₙ₋₁ at each step.
        unknown_initial: Whether the (first) parameter, a Function of its own, gives the initial
            value of the (first) previous Function.
        update: Called with tₙ before each step, to set boundary values or known coefficients.
            They must depend on the time alone.
        bcs: Dirichlet conditions.
        observation: What is read at one time; by default the whole state.
        observation_times: When all of it is read; by default after every step. The data has one
            row, or one Function, for each. Times between levels are interpolated linearly.
        reading_times: Instead, one time for each point of the observation.
        memory: The bytes that a rank may use for the states of one integration; by default 1e9, or
            32 states if that is more. Those that do not fit are computed again for each adjoint.
        nullspace: As in `PDEOperator`.
        petsc_options: As in `PDEOperator`.
        jit_options: As in `PDEOperator`.
        entity_maps: As in `PDEOperator`.
    """

    times: Array
    _previous: list[fem.Function]
    _schedule: Schedule
    _initials: dict[Unknown, InitialValue]
    _time_inputs: TimeInputs

    def __init__[Y](
        self,
        residual: ufl.Form | Sequence[ufl.Form],
        state: fem.Function | Sequence[fem.Function],
        previous: fem.Function | Sequence[fem.Function],
        parameter: Value | fem.Constant,
        *,
        times: npt.ArrayLike,
        time: fem.Constant | None = None,
        time_step: fem.Constant | None = None,
        unknown_initial: bool = False,
        update: Callable[[float], object] | None = None,
        bcs: Sequence[fem.DirichletBC] | None = None,
        observation: Observation[Y] | None = None,
        observation_times: npt.ArrayLike | None = None,
        reading_times: npt.ArrayLike | None = None,
        memory: float | None = None,
        nullspace: NullSpace = None,
        petsc_options: Mapping[str, object] | None = None,
        jit_options: dict[str, Any] | None = None,
        entity_maps: Sequence[EntityMap] | None = None,
    ) -> None:
        compiler, self._previous = Compiler(jit_options, entity_maps), listed(previous)
        self._require_previous(listed(state))
        super().__init__(
            residual, state, self._previous, parameter, bcs, observation, nullspace, compiler
        )
        self.times = time_levels(times)
        self._schedule = Schedule(
            self.times, self.observation.space, observation_times, reading_times
        )
        self.codomain = self._schedule.space
        self._initials = initial_values(self._unknowns, self._previous, first=unknown_initial)
        settable = [*inputs_of(*self._forms), *self._reader.knowns, *self._state.boundary_sources]
        own = self._state.functions, self._previous, [unknown.holder for unknown in self._active]
        self._time_inputs = TimeInputs(self.times, time, time_step, update, settable, *own)
        changing = self._time_inputs.changing()
        self._sort_inputs(changing, compiler, petsc_options)
        self._capacity = self._levels_in(memory, changing)
        self._has_marched = False

    def _levels_in(self, memory: float | None, changing: Sequence[Input]) -> int:
        """Return how many levels fit in the memory of every rank."""
        own = 8 * (self._state.size + sum(storage(source).size for source in changing))
        size = self._state.comm.allreduce(own, op=MPI.MAX)
        if memory is None:
            return max(int(_DEFAULT_MEMORY // size), _FEWEST_BY_DEFAULT)
        if require_number("memory", memory) < FEWEST_KEPT * size:
            raise InputError(
                f"The memory for the states must hold {FEWEST_KEPT} of them, which take "
                f"{FEWEST_KEPT * size:.3g} bytes, but it is {memory:.3g} bytes. Allow more."
            )
        return int(memory // size)

    def _sort_inputs(
        self, changing: list[Input], compiler: Compiler, petsc_options: Mapping[str, object] | None
    ) -> None:
        """Build the residual, which must know what changes from step to step."""
        functions: list[fem.Function] = [unknown.function for unknown in self._active]
        # An unknown initial state gets the tensors of an unknown, which are fast.
        initial: list[fem.Function] = [
            f for f in self._previous if any(f is u.holder for u in self._unknowns)
        ]
        earlier = [f for f in self._previous if not any(f is other for other in initial)]
        self._build_residual([*functions, *initial], earlier, changing, compiler, petsc_options)
        histories: list[fem.Function] = self._check_unknowns()
        varying = [*self._state.functions, *self._previous, *changing, *histories]
        if not self.residual.matrix_depends_on(varying):
            self.residual.solves_per_matrix = 2 * (len(self.times) - 1)

    def _require_previous(self, functions: Sequence[fem.Function]) -> None:
        if len(self._previous) != len(functions) or not all(
            isinstance(p, fem.Function)
            and isinstance(u, fem.Function)
            and p is not u
            and same_space(p.function_space, u.function_space)
            for p, u in zip(self._previous, functions, strict=True)
        ):
            raise InputError("previous must be another Function in the state's space.")

    def _check_unknowns(self) -> list[fem.Function]:
        """Refuse what could not act on the data. Return the stand-ins of the histories."""
        self._require_used(
            [unknown for unknown in self._active if unknown not in self._initials],
            "If it is the initial state, pass unknown_initial=True.",
        )
        for initial in self._initials.values():
            if not self._uses(self._previous[initial.block]):
                raise InputError("The initial state is sought, but the residual lacks previous.")
        if self._schedule.uses(0) and set(self._previous) & set(self._reader.varying):
            raise InputError("An observation of previous cannot be read before the first step.")
        if any(map(self._uses, self._previous)):
            self._time_inputs.require_steps_known()
        histories = []
        for given, unknown in zip(listed(self.parameter), self._unknowns, strict=True):
            if isinstance(given, History):
                given.require_span(self.times[1], self.times[-1])
                if self._schedule.uses(0) and unknown.function in set(self._reader.varying):
                    given.require_span(self.times[0], self.times[-1])
                histories.append(unknown.function)
        return histories

    def _initial(self, x: Array, state: Array) -> Array:
        """Write the unknown parts of the initial state into `state`."""
        parts = self._split(x)
        for unknown, initial in self._initials.items():
            initial.write(state[self._state.slices[initial.block]], parts[unknown])
        return state

    def _locals(self, spread: Mapping[Unknown, Array], level: int) -> Values:
        return {u.function: u.at(array, self.times[level]) for u, array in spread.items()}

    def _march(
        self, spread: Mapping[Unknown, Array], level: TimeLevel, last: int
    ) -> Generator[TimeLevel]:
        """Yield the levels after this one. The user's inputs are restored after the last."""
        with closing(self._time_inputs.ticks(last, level.number, level.settings)) as ticks:
            for n in ticks:
                knowns, earlier = self._snapshot(), level.settings
                settings = earlier and self._time_inputs.settings({**earlier, **knowns})
                inputs = {**knowns, **self._locals(spread, n)}
                values = self._with_previous(inputs, level.state)
                self._verify_once(values)
                try:
                    state = self._solve_from(values, level.state).state
                except SolverError as error:
                    raise SolverError(f"At time {self.times[n]:g}: {error}") from None
                yield (level := TimeLevel(n, state, inputs, settings))

    def _integrate(self, x: Array, last: int, data: Array | None = None) -> Trajectory:
        """March up to this level, and add the readings to `data`."""
        self._require_unmoved_mesh()
        state = self._initial(x, self._state.owned([p.x.array for p in self._previous]))
        spread, knowns = self._spread(x), self._reader.knowns if self._schedule.uses(0) else []
        inputs = {**self._time_inputs.at_start(knowns), **self._locals(spread, 0)}
        settings = self._time_inputs.settings({}) if last >= self._capacity else {}
        first = TimeLevel(0, state, inputs, settings)
        march = partial(self._march, spread)
        trajectory = Trajectory(march, last, self._capacity, self._state.comm)
        level, silent = first, self._has_marched or self._state.comm.rank > 0
        notice = Notice(lambda _: f"Time step {level.number} of {last} ...")
        with closing(march(first, last)) as steps, notice.if_slow(silent=silent):
            for level, before in rising(trajectory.record(itertools.chain([first], steps))):
                if data is not None and self._schedule.uses(level.number):
                    self._schedule.add(data, level.number, self._read(self._values(level, before)))
        self._has_marched = True
        return trajectory

    def _with_previous(self, inputs: Values, previous: Array) -> Values:
        return {**inputs, **dict(zip(self._previous, self._state.blocks(previous), strict=True))}

    def _values(self, level: TimeLevel, before: TimeLevel | None) -> Values:
        inputs = self._with_previous(level.inputs, before.state) if before else level.inputs
        return {**inputs, **self._state.values(level.state)}

    def solve(self, x: Value) -> Iterator[fem.Function | list[fem.Function]]:
        """Yield the state at each of the times, the initial one first, in new Functions."""
        trajectory = self._integrate(finite_array(self.domain, x, "x"), len(self.times) - 1)
        return (self._as_functions(level.state) for level in trajectory.forwards())

    def tangent(self, x: Array, accuracy: Accuracy | None = None) -> Tangent:
        data = np.zeros(self.codomain.size)
        trajectory = self._integrate(x, self._schedule.last_level, data)

        def derivatives(rows: Array) -> Array:
            return self._derivatives(trajectory.forwards(), rows)

        def adjoints(rows: Array) -> Array:
            return self._adjoints(trajectory.backwards(), x, rows)

        return Tangent(
            data,
            lambda h: derivatives(h[None])[0],
            lambda w: adjoints(w[None])[0],
            block_derivative=derivatives,
            block_adjoint=adjoints,
        )

    def _derivatives(self, levels: Iterable[TimeLevel], rows: Array) -> Array:
        state, schedule = self._state, self._schedule
        data, spreads = np.zeros((len(rows), self.codomain.size)), list(map(self._spread, rows))
        changes = np.array([self._initial(h, np.zeros(state.size)) for h in rows])
        for level, before in rising(levels):
            n, values = level.number, self._values(level, before)
            directions = [
                self._with_previous(self._locals(spread, n), change)
                for spread, change in zip(spreads, changes, strict=True)
            ]
            if n > 0:
                solver = self.residual.jacobian.solver(values)
                lifts, loads = zip(*(self._load(values, h) for h in directions), strict=True)
                changes = np.array(lifts) - solver.solve_many(np.array(loads))
            if schedule.uses(n):
                for own, h, change in zip(data, directions, changes, strict=True):
                    seen = self._reader.derivative(values, {**h, **state.values(change)})
                    schedule.add(own, n, seen)
        return data

    def _adjoints(self, levels: Iterable[TimeLevel], x: Array, rows: Array) -> Array:
        state, schedule = self._state, self._schedule
        totals = {u: np.zeros((len(rows), len(spread))) for u, spread in self._spread(x).items()}
        loads = np.zeros((len(rows), state.size))
        for level, before in falling(levels):
            n, values = level.number, self._values(level, before)
            shares: list[Shares] = [{} for _ in rows]
            if schedule.uses(n):
                shares = [self._reader.transpose(values, schedule.pick(w, n)) for w in rows]
                loads += [self._state_load(own, state.functions) for own in shares]
            if n > 0:
                free = np.array([state.freed(load.copy()) for load in loads])
                multipliers = self.residual.jacobian.solver(values).solve_many(free, transpose=True)
                for load, multiplier, own in zip(loads, multipliers, shares, strict=True):
                    self._pull_back(values, load, multiplier, own)
                    load[:] = self._state_load(own, self._previous)
            for unknown, stack in totals.items():
                for total, own in zip(stack, shares, strict=True):
                    if unknown.function in own:
                        total += unknown.at_transposed(own[unknown.function], self.times[n])
        return np.array(
            [
                self._gradient({unknown: stack[i] for unknown, stack in totals.items()}, load)
                for i, load in enumerate(loads)
            ]
        )

    def _gradient(self, totals: Mapping[Unknown, Array], initial_load: Array) -> Array:
        duals = {u: np.zeros(u.space.size) for u in self._unknowns}
        duals |= {unknown: unknown.collect(total) for unknown, total in totals.items()}
        for unknown, initial in self._initials.items():
            duals[unknown] += initial.transpose(initial_load[self._state.slices[initial.block]])
        return np.concatenate(list(duals.values())) / self.domain.weights
