"""Sets the user's time, time step and other known inputs for each step, and restores them."""

from collections.abc import Callable, Collection, Generator, Sequence

from pdeland.errors import InputError, warn
from pdeland.operators.form_scope import Input
from pdeland.solvers.forms.snapshots import Values, installed, snapshot, storage
from pdeland.solvers.forms.subfunctions import shares_values
from pdeland.spaces.base import Array
from pdeland.spaces.collective import on_any_rank

import numpy as np
from dolfinx import fem

_ROUNDING = 1e-9  # Steps that differ by this share are equal, so that the matrix stays the same.


def _is_among(source: Input, others: Sequence[Input]) -> bool:
    return any(shares_values(source, other) for other in others)


class TimeInputs:
    """Steps through the time levels.

    Args:
        times: The levels.
        time: As in `TimeDependentOperator`.
        time_step: Likewise.
        update: Likewise.
        inputs: The Functions and Constants in the forms and the Dirichlet conditions.
        state: The Functions that are solved for.
        previous: Their values one step earlier.
        unknowns: The Functions and Constants that are unknown.
    """

    def __init__(
        self,
        times: Array,
        time: fem.Constant | None,
        time_step: fem.Constant | None,
        update: Callable[[float], object] | None,
        inputs: Sequence[Input],
        state: Sequence[fem.Function],
        previous: Sequence[fem.Function],
        unknowns: Sequence[Input],
    ) -> None:
        given = [constant for constant in (time, time_step) if constant is not None]
        if not all(isinstance(c, fem.Constant) and c.ufl_shape == () for c in given):
            raise InputError("time and time_step must be dolfinx Constants that the form uses.")
        if any(_is_among(c, unknowns) for c in given) or (given and time is time_step):
            raise InputError("time, time_step and the parameter must be different Constants.")
        if not (update is None or callable(update)):
            raise InputError("update must be a function of the time.")
        for name, constant in ("time", time), ("time_step", time_step):
            if update is None and constant is not None and not _is_among(constant, inputs):
                warn(f"{name} has no effect, since no form uses it.")
        self._times, self._time, self._time_step, self._update = times, time, time_step, update
        self._steps = np.diff(times)
        if np.ptp(self._steps) <= _ROUNDING * self._steps.mean():
            self._steps[:] = self._steps.mean()
        self._state, self._previous, self._unknowns = state, previous, unknowns
        self._own = [*state, *previous, *unknowns]
        self._knowns = [i for i in dict.fromkeys([*inputs, *given]) if not _is_among(i, self._own)]
        self._settable, self._comm = self._knowns + self._own, state[0].function_space.mesh.comm

    def require_steps_known(self) -> None:
        """Refuse steps of different lengths that nothing tells the form about."""
        if np.ptp(self._steps) and all(
            given is None for given in (self._time, self._time_step, self._update)
        ):
            raise InputError(
                "The times are not evenly spaced, so the form must be told each step's length. "
                "Write it with a Constant, and pass that as time_step."
            )

    def _set(self, level: int) -> None:
        if self._time is not None:
            self._time.value = self._times[level]
        if self._time_step is not None:
            self._time_step.value = self._steps[max(level - 1, 0)]
        if self._update:
            self._update(float(self._times[level]))

    def ticks(self, last: int, after: int = 0, settings: Values | None = None) -> Generator[int]:
        """Set the inputs for the step to each level in turn, and restore them afterwards.

        To go on `after` a level, give the `settings` that it had.
        """
        with installed(self._settable, {**snapshot(self._settable, {}), **(settings or {})}):
            for level in range(after + 1, last + 1):
                self._set(level)
                yield level

    def settings(self, earlier: Values) -> Values:
        """Return all that `update` may set, sharing with `earlier` what is unchanged."""
        return snapshot(self._knowns, earlier)

    def at_start(self, sources: Collection[Input]) -> Values:
        """Return the values of some inputs at the initial time."""
        if not sources:
            return {}
        with installed(self._settable, snapshot(self._settable, {})):
            self._set(0)
            return snapshot(sources, {})

    def changing(self) -> list[Input]:
        """Return the inputs that change from step to step."""
        if self._update:
            self._require_function_of_time()
        first: Values = {}
        changed = set()
        for level in self.ticks(len(self._steps)):
            now = snapshot(self._knowns, first)
            first = now if level == 1 else first
            changed |= {id(source) for source in now if now[source] is not first[source]}
        return [s for s in self._knowns if on_any_rank(self._comm, id(s) in changed)]

    def _require_function_of_time(self) -> None:
        """The operator keeps the states and unknowns in arrays that `update` never sees."""
        runs, is_written = [], False
        for shift in (0.0, 0.5):
            present = snapshot(self._settable, {})
            own = {s: present[s] + shift * (1 + np.abs(present[s])) for s in self._own}
            with installed(self._settable, {**present, **own}):
                for level in range(1, len(self._times)):
                    self._set(level)
                runs.append(snapshot(self._knowns, {}))
                is_written |= not all(np.array_equal(storage(s), own[s]) for s in self._unknowns)
                # Copying the state into `previous`, as a plain loop does, does no harm.
                is_written |= not all(
                    np.array_equal(storage(p), own[p]) or np.array_equal(storage(p), own[u])
                    for p, u in zip(self._previous, self._state, strict=True)
                )
        if on_any_rank(self._comm, is_written):
            raise InputError(
                "update changes previous or the parameter, which the operator sets itself. "
                "Write that change as a term of the residual."
            )
        differs = not all(np.array_equal(runs[0][s], runs[1][s], True) for s in self._knowns)
        if on_any_rank(self._comm, differs):
            raise InputError(
                "What update sets must depend on the time alone, but it depends on the state, on "
                "the parameter or on earlier calls. Write such a dependence into the residual, "
                "where it can be differentiated."
            )
