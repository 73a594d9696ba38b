"""One experiment's formulas as UFL expressions, with the unknowns in their places."""

from functools import cached_property
from typing import Any

from pdeland.errors import InputError
from pdeland.operators.point_load import point_load
from pdeland.operators.transient.history import History
from pdeland.problem.config.contents import Experiment
from pdeland.problem.config.schema import mentioned
from pdeland.problem.context import ProblemContext
from pdeland.problem.parameters.parameter_map import Link
from pdeland.problem.parameters.parameter_types import Parameter, sought_in

import ufl
from dolfinx import fem


class Terms:
    """The parts from which a kind writes its residual.

    Args:
        context: What all experiments share.
        experiment: One of its experiments.
        components: Those of the state; 1 for a scalar.

    Attributes:
        u: The state.
        v: Its test function.
        links: The unknowns that have been asked for, with what stands for them.
    """

    def __init__(self, context: ProblemContext, experiment: Experiment, components: int) -> None:
        self.context, self.model, self.components = context, experiment.model, components
        self.u = context.state if components == 1 else context.vector_state(components)
        self.v = ufl.TestFunction(self.u.function_space)
        self.parameter = sought_in(context)
        self.links: dict[Link, Parameter] = {}
        self._is_at_reading = False
        if (times := context.times) is not None:
            self.clock, self.time_step, self.theta = (
                context.term(value, f"time.{name}")
                for name, value in dict(
                    t=0.0, step=times[1] - times[0], theta=context.theta
                ).items()
            )

    @cached_property
    def previous(self) -> fem.Function:
        """The state before a time step. It holds `model.initial`, unless that is unknown."""
        previous, given = fem.Function(self.u.function_space), self.model["initial"]
        if self.named(given, "model.initial") is None and given is not None:
            columns = previous.x.array.reshape(-1, self.components).T
            space = self.u.function_space
            for column, field in zip(columns, self.each(given, "model.initial"), strict=True):
                column[:] = self.context.values(field, space, "model.initial")
        return previous

    @property
    def t(self) -> Any:
        """The time at which known terms are taken."""
        if self._is_at_reading:
            return self.clock
        return self.clock - (1 - self.theta) * self.time_step

    @property
    def mean(self) -> Any:
        """The state at that time."""
        if self.context.times is None:
            return self.u
        return self.theta * self.u + (1 - self.theta) * self.previous

    def turn_to_readings(self) -> None:
        """From now on, take all terms at the end of a time step, where the state is read."""
        self._is_at_reading = True

    def holder(self, name: str, link: Link | None = None) -> Any:
        """Return the Function or Constant that stands for an unknown."""
        parameter = self.parameter[name]
        link = link or (parameter.present if self._is_at_reading else parameter.link)
        self.links[link] = parameter
        return link.holder.constant if isinstance(link.holder, History) else link.holder

    def named(self, given: Any, where: str) -> str | None:
        """Return the unknown that a key names, for a key that takes no formula of unknowns."""
        if not (names := mentioned(given, self.context.settings.named)):
            return None
        if not isinstance(given, str) or given.strip() != names[0]:
            raise InputError(
                f'{where} can be an unknown by itself, as "{names[0]}", but not a formula of one.'
            )
        return names[0]

    def _variables(self, field: Any, variables: dict[str, Any]) -> dict[str, Any]:
        if self.context.times is not None:
            variables = {"t": self.t} | variables
        used = mentioned(field, self.context.settings.named)
        return {name: self.holder(name) for name in used} | variables

    def known(self, field: Any, where: str, /, **variables: Any) -> Any:
        """Return a field of the problem file that must be defined on the whole mesh."""
        return self.context.known(field, where, **self._variables(field, variables))

    def term(self, field: Any, where: str, /, **variables: Any) -> Any:
        """Return a field that need be defined on a part of the mesh alone."""
        return self.context.term(field, where, **self._variables(field, variables))

    def coefficient(self, name: str, /, **variables: Any) -> Any:
        """Return the unknown of this name, or else this key of [model]."""
        if name in self.parameter:
            return self.holder(name)
        given, default = self.model.get(name), self.context.settings.kind.coefficients[name].default
        return self.known(default if given is None else given, f"model.{name}", **variables)

    def each(self, given: Any, where: str, count: int | None = None) -> list[Any]:
        """Return a key's value for each component of the state. 0 serves for all."""
        count = count or self.components
        entries = given if isinstance(given, list) else [given] * (count if given == 0 else 1)
        if len(entries) != count:
            wanted = f"{count} components, one for each axis" if count > 1 else "one value"
            raise InputError(f"{where} needs {wanted}.")
        return entries

    def vector(self, given: Any, where: str) -> Any:
        """Return a key that has the state's shape."""
        entries = self.each(given, where)
        if self.components == 1:
            return self.term(entries[0], where)
        pairs = zip("xyz", entries, strict=False)
        return ufl.as_vector([self.term(entry, f"{where}.{axis}") for axis, entry in pairs])

    def with_point_sources(self, residual: ufl.Form) -> ufl.Form:
        """Subtract `model.point_sources`."""
        known, others = [], []
        for number, source in enumerate(self.model["point_sources"] or [], start=1):
            where, strength = f"model.point_sources.{number}", source["strength"]
            at = self.each(source["at"], f"{where}.at", self.context.dimension)
            entries = self.each(strength, f"{where}.strength")
            if all(isinstance(entry, float) for entry in entries):
                known.append((at, entries if self.components > 1 else entries[0]))
            else:
                others.append((at, self.vector(strength, f"{where}.strength")))
        for points, strengths in (zip(*group, strict=True) for group in (known, others) if group):
            try:
                residual -= point_load(self.v, list(points), list(strengths))
            except InputError as error:
                raise InputError(f"model.point_sources: {error}") from None
        return residual
