"""One experiment's formulas as UFL expressions, with the unknowns in their places."""

from collections.abc import Sequence
from functools import cached_property

from pdeland.errors import InputError
from pdeland.operators.point_load import point_load
from pdeland.operators.transient.history import History
from pdeland.problem.config.schema import Field, mentioned
from pdeland.problem.context import ProblemContext
from pdeland.problem.kind import Kind
from pdeland.problem.parameters.parameter_map import Link
from pdeland.problem.parameters.parameter_types import Parameter, parameters_of

import ufl
from dolfinx import fem
from ufl.core.expr import Expr


class Terms:
    """The parts from which a kind writes its residual.

    Args:
        context: What all experiments share.
        experiment: One of its experiments.
        components: Those of the state; 1 for a scalar.

    Attributes:
        u: The state.
        v: Its test function.
        parameters: The problem's unknowns, by name.
        links: The unknowns that have been asked for, with what stands for them.
    """

    def __init__(self, context: ProblemContext, experiment: Kind, components: int) -> None:
        self.context, self.experiment, self.components = context, experiment, components
        self.u = context.state(components)
        self.v = ufl.TestFunction(self.u.function_space)
        self.parameters = parameters_of(context)
        self.links: dict[Link, Parameter] = {}
        self._is_at_reading = False
        if (times := context.times) is not None:
            self.level_time = context.term(0.0, "time.t")
            self.time_step = context.term(times[1] - times[0], "time.step")
            self.theta = context.term(context.theta, "time.theta")

    @cached_property
    def previous(self) -> fem.Function:
        """The state before a time step. It holds `model.initial`, unless that is unknown."""
        previous, given = fem.Function(self.u.function_space), self.experiment.model.initial
        if self.named(given, "model.initial") is None and given is not None:
            columns = previous.x.array.reshape(-1, self.components).T
            space = self.u.function_space
            for column, field in zip(columns, self.each(given, "model.initial"), strict=True):
                column[:] = self.context.values(field, space, "model.initial")
        return previous

    @property
    def t(self) -> Expr:
        """The time at which known terms are taken."""
        if self._is_at_reading:
            return self.level_time
        return self.level_time - (1 - self.theta) * self.time_step

    @property
    def mean(self) -> Expr:
        """The state at that time."""
        if self.context.times is None:
            return self.u
        return self.theta * self.u + (1 - self.theta) * self.previous

    def turn_to_readings(self) -> None:
        """From now on, take all terms at the end of a time step, where the state is read."""
        self._is_at_reading = True

    def holder(self, name: str, link: Link | None = None) -> fem.Function | fem.Constant:
        """Return the Function or Constant that stands for an unknown."""
        parameter = self.parameters[name]
        link = link or (parameter.present if self._is_at_reading else parameter.link)
        self.links[link] = parameter
        return link.holder.constant if isinstance(link.holder, History) else link.holder

    def named(self, given: object, where: str) -> str | None:
        """Return the unknown that a key names, for a key that takes no formula of unknowns."""
        if not (names := mentioned(given, self.context.settings.named)):
            return None
        if not isinstance(given, str) or given.strip() != names[0]:
            raise InputError(
                f'{where} can be an unknown by itself, as "{names[0]}", but not a formula of one.'
            )
        return names[0]

    def _variables(self, field: Field, variables: dict[str, Expr]) -> dict[str, Expr]:
        if self.context.times is not None:
            variables = {"t": self.t} | variables
        used = mentioned(field, self.context.settings.named)
        return {name: self.holder(name) for name in used} | variables

    def known(self, field: Field, where: str, /, **variables: Expr) -> Expr:
        """Return a field of the problem file that must be defined on the whole mesh."""
        if isinstance(field, str) and not self._variables(field, variables):
            points = self.context.points(self.context.space(0))
            self.context.evaluate(field, points, where)  # Says where it is undefined.
        return self.term(field, where, **variables)

    def term(self, field: Field, where: str, /, **variables: Expr) -> Expr:
        """Return a field that need be defined on a part of the mesh alone."""
        return self.context.term(field, where, **self._variables(field, variables))

    def coefficient(self, name: str, /, **variables: Expr) -> Expr:
        """Return the unknown of this name, or else this key of [model]."""
        if name in self.parameters:
            return self.holder(name)
        if (given := vars(self.experiment.model).get(name)) is None:
            given = self.experiment.coefficients[name].default
        return self.known(given, f"model.{name}", **variables)

    def each(self, given: Field | Sequence[Field], where: str, count: int = 0) -> Sequence[Field]:
        """Return a key's value for each component of the state. 0 serves for all."""
        count = count or self.components
        if isinstance(given, str) or not isinstance(given, Sequence):
            given = [given] * (count if given == 0 else 1)
        if len(given) != count:
            wanted = f"{count} components, one for each axis" if count > 1 else "one value"
            raise InputError(f"{where} needs {wanted}.")
        return given

    def vector(self, given: Field | Sequence[Field], where: str) -> Expr:
        """Return a key that has the state's shape."""
        entries = self.each(given, where)
        if self.components == 1:
            return self.term(entries[0], where)
        pairs = zip("xyz", entries, strict=False)
        return ufl.as_vector([self.term(entry, f"{where}.{axis}") for axis, entry in pairs])

    def with_point_sources(self, residual: ufl.Form) -> ufl.Form:
        """Subtract `model.point_sources`."""
        known, others = [], []
        for number, source in enumerate(self.experiment.model.point_sources or [], start=1):
            where, strength = f"model.point_sources.{number}", source.strength
            at = self.each(source.at, f"{where}.at", self.context.dimension)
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
