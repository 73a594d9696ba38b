"""The base of the kinds that are one PDE, stationary or in time, and are read at points."""

from abc import abstractmethod
from collections.abc import Callable, Iterable
from typing import Any

from pdeland.errors import InputError
from pdeland.operators.base import ArrayOperator
from pdeland.operators.stationary.pde import PDEOperator
from pdeland.operators.transient.time_dependent import TimeDependentOperator
from pdeland.problem.boundary_conditions import Conditions
from pdeland.problem.config import schema, sections
from pdeland.problem.config.contents import Contents, Experiment
from pdeland.problem.config.schema import Key, Keys, choice, field, list_of, mentioned
from pdeland.problem.context import ProblemContext
from pdeland.problem.data import sensors
from pdeland.problem.experiment_terms import Terms
from pdeland.problem.kind import Forward, Kind, Measurements
from pdeland.problem.parameters.declarations import TYPES
from pdeland.problem.parameters.parameter_map import Link, ParameterMap
from pdeland.problem.parameters.parameter_types import joint_space
from pdeland.spaces.base import Array

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients
from ufl.algorithms.analysis import extract_constants

MOST_STEPS = 1_000_000


def _times(value: Any, where: str) -> Any:
    check = list_of(schema.number) if isinstance(value, list) else schema.whole(1, 100_000)
    return check(value, where)


def equation_keys(model: Keys, time: Keys | None = None) -> dict[str, Keys]:
    """Return the keys of a kind, given those of its [model] and of any [time]."""
    variables = "xyzt" if time else "xyz"
    source = {
        "at": Key(list_of(schema.number, bare=True), required=True),
        "strength": Key(list_of(schema.formula(variables[3:]), bare=True), required=True),
    }
    keys: dict[str, Keys] = {
        "model": {
            **model,
            "point_sources": Key(list_of(schema.table_of(source))),
            "nullspace": Key(choice("auto", "balance")),
        },
        "unknown": {
            **{name: Key(field(variables)) for name in ("initial", "lower", "upper")},
            "type": Key(choice(*TYPES), "field"),
            "penalty": Key(sections.COMMON["method"]["penalty"].check),
            "beta": Key(schema.positive),
            "steps": Key(schema.whole(1, MOST_STEPS)),
        },
        "data": {
            **sensors.POINT_KEYS,
            **(sensors.TIME_KEYS if time else {}),
            "observe": Key(list_of(schema.text, bare=True)),
            "log": Key(schema.boolean, False),
        },
        "simulate": {**sensors.SENSOR_KEYS, "truth": Key(field(variables))},
    }
    if time:
        keys |= {"time": time, "simulate": {**keys["simulate"], "times": Key(_times, 10)}}
    return keys


class EquationKind(Kind):
    """A subclass needs its keys, its coefficients, its example and its `residual`."""

    boundary_variables = "xyz"
    copies_mesh = True

    @abstractmethod
    def residual(self, terms: Terms) -> ufl.Form:
        """Return the form, without the boundary's terms and the point sources."""

    def components(self, context: ProblemContext) -> int:
        """Return how many components the state has."""
        return 1

    def observable(self, terms: Terms, names: list[str]) -> dict[str, Any]:
        """Return those of these variables of `data.observe` that are the kind's own."""
        return {name: terms.coefficient(name) for name in names if name in self.coefficients}

    def observable_names(self, terms: Terms) -> list[str]:
        return list(self.coefficients)

    def initial_unknown(self, terms: Terms) -> str | None:
        """Return the unknown that is the state at the start, if there is one."""
        return terms.named(terms.model["initial"], "model.initial")

    def check(self, settings: Contents[Kind]) -> None:
        for name in settings.unknowns:
            if f"model.{name}" in settings.stated and name in self.coefficients:
                raise InputError(
                    f"model.{name} is the unknown here. Give its start as "
                    f"{settings.section_of(name)}.initial."
                )
        own = self.own_unknown(settings)
        is_missing = any(e.model.get(own, 0) is None for e in settings.experiments)
        if is_missing and own not in settings.unknowns:
            raise InputError(
                f"model.{own} is missing. Give its value, or seek it too, with [unknown.{own}]."
            )
        time = settings.sections.get("time", {})
        if time.get("end") is not None and not (time["start"] or 0) < time["end"]:
            raise InputError("time.end must be after time.start.")

    def _read_components(self, context: ProblemContext, experiment: Experiment) -> int:
        if (observed := experiment.data["observe"]) is None:
            return self.components(context)
        if (count := np.size(observed)) > 3:
            raise InputError("data.observe takes up to 3 formulas. Give others an [[experiment]].")
        return count

    def read(self, context: ProblemContext, experiment: Experiment, file: str) -> Measurements:
        timed, components = context.times is not None, self._read_components(context, experiment)
        return sensors.read_sensors(context, experiment, file, timed=timed, components=components)

    def layout(self, context: ProblemContext, experiment: Experiment) -> Measurements:
        times, components = None, self._read_components(context, experiment)
        if context.times is not None:
            times = context.settings["simulate"]["times"]
            if isinstance(times, int):
                times = np.linspace(context.times[0], context.times[-1], times + 1)[1:]
            times = np.array(times)
        return sensors.sensor_layout(context, experiment, times, components=components)

    def _observed(self, terms: Terms, formulas: str | list[str] | None) -> Any:
        """Return the state's space, or the expression of `data.observe`."""
        if formulas is None:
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

    def forward(
        self,
        context: ProblemContext,
        experiment: Experiment,
        readings: Measurements,
        weights: Array,
    ) -> Forward:
        terms = Terms(context, experiment, self.components(context))
        conditions, first = Conditions(terms, experiment.boundary), None
        conditions.update(**({} if context.times is None else {"t": context.times[0]}))
        if context.times is not None:
            _require_within(context.times, readings)
            if name := self.initial_unknown(terms):
                first = terms.parameter[name].nodal("model.initial")
                terms.holder(name, first)
        residual = conditions.added_to(terms.with_point_sources(self.residual(terms)))
        observed = self._observed(terms, experiment.data["observe"])
        links = _in_use(terms, first, [residual, observed], conditions.unknown_values)
        if not links:
            raise InputError(
                f"{f'Experiment {experiment.name!r}' if experiment.name else 'The model'} does not "
                f"contain an unknown. Use {' or '.join(terms.parameter)} in it, or in a formula of "
                "[boundary]."
            )
        is_plain = not context.settings.named and links[0].holder is context.parameter
        parameter = links[0].holder if is_plain else [link.holder for link in links]
        operator, states = _operator(
            terms, residual, parameter, conditions, observed, readings, weights, first is not None
        )
        used = frozenset(terms.links[link].name for link in links)
        if is_plain:
            return Forward(operator, states, used=used)
        places = [list(terms.parameter).index(terms.links[link].name) for link in links]
        outer = ParameterMap(operator, joint_space(context), list(zip(places, links, strict=True)))
        return Forward(outer, lambda x: states(outer.lifted(outer.domain.array(x))), used=used)


def _inputs(parts: list[Any]) -> list[Any]:
    """Return the Functions and Constants in some forms and observations."""
    return [
        found
        for part in parts
        if not isinstance(part, fem.FunctionSpace)
        for found in (*extract_coefficients(part), *extract_constants(part))
    ]


def _in_use(terms: Terms, first: Link | None, parts: list[Any], values: list[Any]) -> list[Link]:
    """Return the links that the operator needs, with that of the initial state first."""
    present = _inputs(parts)

    def is_used(link: Link) -> bool:
        holder = terms.holder(terms.links[link].name, link)
        return any(holder is other for other in (*present, *values))

    return [*([first] if first else []), *(k for k in terms.links if k is not first and is_used(k))]


def _operator(
    terms: Terms,
    residual: ufl.Form,
    parameter: Any,
    conditions: Conditions,
    observed: Any,
    readings: Measurements,
    weights: Array,
    unknown_initial: bool,
) -> tuple[ArrayOperator, Callable[[Any], Iterable[tuple[float, Any]]]]:
    """Return the operator, and the function that gives its states with their times."""
    options: dict[str, Any] = {
        "bcs": conditions.bcs,
        "observation": sensors.observe_sensors(terms.context, readings, weights, observed),
        "nullspace": terms.model["nullspace"],
        "petsc_options": terms.context.settings["solver"]["petsc_options"],
    }
    if (times := terms.context.times) is None:
        steady = PDEOperator(residual, terms.u, parameter, **options)
        return steady, lambda x: [(0.0, steady.solve(x))]
    settings = terms.context.settings
    is_clocked = any(terms.clock is own for own in _inputs([residual, observed]))
    timed = TimeDependentOperator(
        residual,
        terms.u,
        terms.previous,
        parameter,
        times=times,
        time=terms.clock if is_clocked else None,
        unknown_initial=unknown_initial,
        update=(lambda now: conditions.update(t=now)) if conditions.vary_in_time else None,
        reading_times=readings.labels["t"][:: readings.components],
        memory=(gb := settings["solver"]["memory_gb"]) and 1e9 * gb / len(settings.experiments),
        **options,
    )
    return timed, lambda x: zip(times.tolist(), timed.solve(x), strict=True)


def _require_within(times: Array, readings: Measurements) -> None:
    """Refuse readings outside the simulated times. The operator cannot name their file or row."""
    given, slack = readings.labels["t"], 1e-9 * (times[1] - times[0])
    outside = np.flatnonzero((given < times[0] - slack) | (given > times[-1] + slack))
    if len(outside) and readings.rows is not None:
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
