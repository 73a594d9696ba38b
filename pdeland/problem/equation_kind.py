"""The base of the kinds that are one PDE, stationary or in time, and are read at points."""

from abc import abstractmethod
from typing import Any, Self

from pdeland.errors import InputError
from pdeland.operators.base import ArrayOperator
from pdeland.operators.stationary.pde import PDEOperator
from pdeland.operators.transient.time_dependent import TimeDependentOperator
from pdeland.problem.boundary_conditions import Conditions
from pdeland.problem.config.contents import Contents
from pdeland.problem.config.schema import mentioned
from pdeland.problem.config.sections import Condition
from pdeland.problem.context import ProblemContext
from pdeland.problem.data import sensors
from pdeland.problem.experiment_terms import Terms
from pdeland.problem.kind import Forward, Measurements, States
from pdeland.problem.parameters.parameter_map import Link, ParameterMap
from pdeland.problem.parameters.parameter_types import joint_space
from pdeland.spaces.base import Array

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients
from ufl.algorithms.analysis import extract_constants
from ufl.core.expr import Expr

type _Holder = fem.Function | fem.Constant


class EquationKind(sensors.PointKind):
    """A subclass needs its `model`, its coefficients, its example and its `residual`."""

    condition = Condition
    copies_mesh = True

    @abstractmethod
    def residual(self, terms: Terms) -> ufl.Form:
        """Return the form, without the boundary's terms and the point sources."""

    def components(self, context: ProblemContext) -> int:
        """Return how many components the state has."""
        return 1

    def observable(self, terms: Terms, names: list[str]) -> dict[str, Expr]:
        """Return those of these variables of `data.observe` that are the kind's own."""
        return {name: terms.coefficient(name) for name in names if name in self.coefficients}

    def observable_names(self, terms: Terms) -> list[str]:
        return list(self.coefficients)

    def initial_unknown(self, terms: Terms) -> str | None:
        """Return the unknown that is the state at the start, if there is one."""
        return terms.named(self.model.initial, "model.initial")

    def check(self, settings: Contents[Self]) -> None:
        for name in settings.unknowns:
            if f"model.{name}" in settings.stated and name in self.coefficients:
                raise InputError(
                    f"model.{name} is the unknown here. Give its start as "
                    f"{settings.section_of(name)}.initial."
                )
        own = self.own_unknown
        is_missing = any(vars(e.model).get(own, 0) is None for e in settings.experiments)
        if is_missing and own not in settings.unknowns:
            raise InputError(
                f"model.{own} is missing. Give its value, or seek it too, with [unknown.{own}]."
            )
        if (time := self.time) and time.end is not None and not (time.start or 0) < time.end:
            raise InputError("time.end must be after time.start.")

    def _read_components(self, context: ProblemContext) -> int:
        if (observed := self.data.observe) is None:
            return self.components(context)
        if (count := np.size(observed)) > 3:
            raise InputError("data.observe takes up to 3 formulas. Give others an [[experiment]].")
        return count

    def read(self, context: ProblemContext, file: str) -> Measurements:
        timed, components = context.times is not None, self._read_components(context)
        return sensors.read_sensors(context, self, file, timed=timed, components=components)

    def layout(self, context: ProblemContext) -> Measurements:
        return sensors.sensor_layout(context, self, self._read_components(context))

    def _observed(self, terms: Terms) -> fem.FunctionSpace | Expr:
        """Return the state's space, or the expression of `data.observe`."""
        if (formulas := self.data.observe) is None:
            return terms.u.function_space
        terms.turn_to_readings()
        u, axes = terms.u, terms.context.axes
        states = dict(zip(("ux", "uy", "uz"), u, strict=False)) if u.ufl_shape else {"u": u}
        slopes = {f"{n}_{a}": own.dx(i) for n, own in states.items() for i, a in enumerate(axes)}
        names = self.observable_names(terms)
        # Those that no formula uses are there for the list in a message about a wrong name.
        variables = states | slopes | dict.fromkeys([*names, *terms.context.settings.named], 0.0)
        variables |= self.observable(terms, mentioned(formulas, names))
        variables |= {n: terms.holder(n) for n in mentioned(formulas, terms.context.settings.named)}
        parts = [terms.term(str(f), "data.observe", **variables) for f in np.atleast_1d(formulas)]
        if not all(extract_coefficients(part) or extract_constants(part) for part in parts):
            raise InputError("data.observe must depend on the state or on an unknown.")
        return ufl.as_vector(parts) if len(parts) > 1 else parts[0]

    def forward(self, context: ProblemContext, readings: Measurements, weights: Array) -> Forward:
        terms = Terms(context, self, self.components(context))
        conditions, first = Conditions(terms, self.boundary), None
        conditions.update(**({} if context.times is None else {"t": context.times[0]}))
        if context.times is not None:
            _require_within(context.times, readings)
            if name := self.initial_unknown(terms):
                first = terms.parameters[name].nodal("model.initial")
                terms.holder(name, first)
        residual = conditions.added_to(terms.with_point_sources(self.residual(terms)))
        observed = self._observed(terms)
        present = _inputs(residual, observed)
        links = _in_use(terms, first, [*present, *conditions.unknown_values])
        if not links:
            raise InputError(
                f"{f'Experiment {self.name!r}' if self.name else 'The model'} does not "
                f"contain an unknown. Use {' or '.join(terms.parameters)} in it, or in a formula "
                "of [boundary]."
            )
        is_plain = not context.settings.named and links[0].holder is context.parameter
        parameter = links[0].holder if is_plain else [link.holder for link in links]
        options: dict[str, Any] = {
            "bcs": conditions.bcs,
            "observation": sensors.observe_sensors(context, readings, weights, observed),
            "nullspace": self.model.nullspace,
            "petsc_options": self.solver.petsc_options,
        }
        if context.times is not None:
            gigabytes = self.solver.memory_gb
            options.update(
                time=terms.level_time if any(terms.level_time is own for own in present) else None,
                unknown_initial=first is not None,
                update=(lambda now: conditions.update(t=now)) if conditions.vary_in_time else None,
                reading_times=readings.labels["t"][:: readings.components],
                memory=gigabytes and 1e9 * gigabytes / len(context.settings.experiments),
            )
        operator, states = _operator(terms, residual, parameter, options)
        used = frozenset(terms.links[link].name for link in links)
        if is_plain:
            return Forward(operator, states, used=used)
        places = [list(terms.parameters).index(terms.links[link].name) for link in links]
        outer = ParameterMap(operator, joint_space(context), list(zip(places, links, strict=True)))
        inner, space = outer.inner_argument, outer.domain
        return Forward(outer, lambda x: states(inner(space.array(x))), used=used)


def _inputs(residual: ufl.Form, observed: fem.FunctionSpace | Expr) -> list[_Holder]:
    """Return the Functions and Constants in a form and an observation."""
    parts = [residual] if isinstance(observed, fem.FunctionSpace) else [residual, observed]
    return [f for part in parts for f in (*extract_coefficients(part), *extract_constants(part))]


def _in_use(terms: Terms, first: Link | None, present: list[_Holder]) -> list[Link]:
    """Return the links that the operator needs, with that of the initial state first."""

    def is_used(link: Link) -> bool:
        holder = terms.holder(terms.links[link].name, link)
        return any(holder is other for other in present)

    return [*([first] if first else []), *(k for k in terms.links if k is not first and is_used(k))]


def _operator(
    terms: Terms, residual: ufl.Form, parameter: _Holder | list[_Holder], options: dict[str, Any]
) -> tuple[ArrayOperator, States]:
    """Return the operator, and the function that gives its states with their times."""
    u, times = terms.u, terms.context.times
    if times is None:
        steady = PDEOperator(residual, u, parameter, **options)
        return steady, lambda x: [(0.0, steady.solve(x))]
    timed = TimeDependentOperator(residual, u, terms.previous, parameter, times=times, **options)
    return timed, lambda x: zip(times.tolist(), timed.solve(x), strict=True)


def _require_within(times: Array, readings: Measurements) -> None:
    """Refuse readings outside the simulated times. The operator cannot name their file or row."""
    given, slack = readings.labels["t"], 1e-9 * (times[1] - times[0])
    outside = np.flatnonzero((given < times[0] - slack) | (given > times[-1] + slack))
    if len(outside):
        place = f"{readings.source}, row {readings.rows[outside[0]]}"
        remedy = "Are they in the same units?"
        if readings.start is not None:
            unit = readings.units["t"]
            remedy = f"t is in {unit} from {readings.start}. See data.time_unit and data.start."
        raise InputError(
            f"{place if readings.values.any() else 'A reading to simulate'}: "
            f"t = {given[outside[0]]:g} is outside time.start to time.end, {times[0]:g} to "
            f"{times[-1]:g} ({len(outside)} of {len(given)} are). {remedy}"
        )
