"""The types of unknown: a field, a field on a boundary, numbers, and a function of time."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import Any

from pdeland.errors import InputError
from pdeland.operators.transient.history import History, HistorySpace
from pdeland.problem.config.contents import Experiment
from pdeland.problem.config.schema import Field, FileField, mentioned
from pdeland.problem.context import ProblemContext
from pdeland.problem.parameters.parameter_map import Link
from pdeland.spaces.base import Array, DiagonalSpace
from pdeland.spaces.collective import on_any_rank
from pdeland.spaces.fields import FieldSpace
from pdeland.spaces.joint import ConstantSpace, JointSpace
from pdeland.spaces.layout import Layout

import numpy as np
from dolfinx import fem
from dolfinx.mesh import create_submesh

# More values of a history than this cost time, and readings seldom resolve them.
_DEFAULT_HISTORY_STEPS = 200


class Parameter(ABC):
    """One unknown, in physical scale. Every rank calls every method.

    Attributes:
        name: Its name in formulas.
        section: Its keys.
        where: The name of that section, for messages.
        link: What stands for it in the residual.
        start: The array form of its start.
    """

    link: Link
    start: Array

    def __init__(self, context: ProblemContext, name: str) -> None:
        self.context, self.name, self.section = context, name, context.settings.unknowns[name]
        self.where = context.settings.section_of(name)

    @property
    @abstractmethod
    def space(self) -> DiagonalSpace[Any]:
        """The space in which it is sought."""

    @abstractmethod
    def values(self, field: Field, where: str) -> Array:
        """Return the array form of a field of the problem file."""

    @abstractmethod
    def places(self) -> dict[str, Array]:
        """Return the columns that say where each entry of the array form is."""

    @property
    def present(self) -> Link:
        """What stands for it at the end of a time step."""
        return self.link

    def inside(self) -> Array:
        """Tell which entries are unknown."""
        return np.ones(self.space.size, dtype=bool)

    def start_from(self, values: Array, field: Field, where: str) -> None:
        """Set the start, which the file gave as `field`."""
        self.start = values

    def nodal(self, where: str) -> Link:
        """Return a link to a Function with a value at each vertex."""
        raise InputError(f"{where} can be an unknown number, or a field in P1.")


class FieldParameter(Parameter):
    """A field on the whole mesh."""

    def __init__(self, context: ProblemContext, name: str) -> None:
        super().__init__(context, name)
        space = context.space(0 if self.section.element == "DG0" else 1)
        self.function = fem.Function(space) if context.settings.named else context.parameter
        self.link, self._layout = Link(self.function), Layout.of(space)

    @cached_property
    def space(self) -> FieldSpace:
        return FieldSpace(self._layout.space)

    def values(self, field: Field, where: str) -> Array:
        return self.context.values(field, self._layout.space, where)[: self._layout.owned_size]

    def places(self) -> dict[str, Array]:
        points = self.context.points(self._layout.space)[: self._layout.owned_size]
        return dict(zip(self.context.axes, points.T, strict=True))

    def inside(self) -> Array:
        if not (names := self.section.regions):
            return super().inside()
        return self.context.in_region(self._layout.space, *names)[: self._layout.owned_size]

    def start_from(self, values: Array, field: Field, where: str) -> None:
        self.start, self.function.x.array[:] = values, self._layout.with_ghosts(values)

    def nodal(self, where: str) -> Link:
        return super().nodal(where) if self.section.element == "DG0" else self.link


def _entry_of_vertex(space: fem.FunctionSpace) -> Array:
    topology = space.mesh.topology
    vertices = topology.index_map(0)
    entries = np.zeros(vertices.size_local + vertices.num_ghosts, dtype=np.int32)
    entries[topology.connectivity(topology.dim, 0).array] = space.dofmap.list.ravel()
    return entries


class BoundaryParameter(FieldParameter):
    """A field on a mesh of the facets whose conditions use it, so its penalty belongs to them."""

    def __init__(self, context: ProblemContext, name: str, tags: set[int]) -> None:
        Parameter.__init__(self, context, name)
        if context.dimension == 1:
            raise InputError(f'A boundary in 1-D is a point. Set {self.where}.type = "number".')
        if self.section.element == "DG0" or self.section.region is not None:
            raise InputError(f"{self.where} lies on a boundary, so it takes no region and no DG0.")
        if not tags:
            raise InputError(f"{self.where} has no facets: other boundaries override its own.")
        facets = context.facet_tags.indices[np.isin(context.facet_tags.values, list(tags))]
        side, _, vertex_map, _ = create_submesh(context.mesh, context.dimension - 1, facets)
        self.function = fem.Function(fem.functionspace(side, ("P", 1)))
        self._layout, outer = Layout.of(self.function.function_space), Layout.of(context.space(1))
        entries = _entry_of_vertex(self._layout.space)
        own = np.flatnonzero(entries < self._layout.owned_size).astype(np.int32)
        vertices = vertex_map.sub_topology_to_topology(own, False)
        marks = np.zeros(outer.local_size)
        marks[_entry_of_vertex(outer.space)[vertices]] = self._layout.positions[entries[own]] + 1
        self.link = Link(fem.Function(outer.space), outer.accumulate(marks).astype(int) - 1)

    def values(self, field: Field, where: str) -> Array:
        if isinstance(field, dict):
            raise InputError(f"{where} lies on a boundary. Give it as a number or a formula.")
        return super().values(field, where)


class NumberParameter(Parameter):
    """One number."""

    def __init__(self, context: ProblemContext, name: str) -> None:
        super().__init__(context, name)
        self.link = Link(fem.Constant(context.mesh, 0.0))

    @cached_property
    def space(self) -> ConstantSpace:
        return ConstantSpace((), self.context.comm)

    @property
    def entries(self) -> list[str]:
        """What each of its values is called."""
        return [self.name]

    def values(self, field: Field, where: str) -> Array:
        if not isinstance(field, float):
            raise InputError(f'{where} must be a number, unless {self.where}.type is "field".')
        return np.full(self.space.size, field)

    def places(self) -> dict[str, Array]:
        return {"name": np.array(self.entries)[: self.space.size]}

    def nodal(self, where: str) -> Link:
        space = self.context.space(1)
        return Link(fem.Function(space), np.zeros(Layout.of(space).owned_size, dtype=int))


class RegionParameter(NumberParameter):
    """A number for each of some regions. Other cells keep the start."""

    def __init__(self, context: ProblemContext, name: str) -> None:
        Parameter.__init__(self, context, name)
        self._names = self.section.regions or list(context.domain.regions)
        if not self._names:
            raise InputError(
                f"{self.where} has a number for each region, but the mesh has no regions. Use "
                'several numbers in a formula, such as "where(x < 0.5, a1, a2)".'
            )
        self._cells = FieldSpace(context.space(0))
        owners = np.full(self._cells.size, -1)
        for index, region in enumerate(self._names):
            owners[context.in_region(context.space(0), region)[: len(owners)]] = index
        for index, region in enumerate(self._names):
            if not on_any_rank(context.comm, (owners == index).any()):
                raise InputError(f'{self.where}.region: later regions cover all of "{region}".')
        self._owners, self.link = owners, Link(fem.Function(context.space(0)), owners)

    @cached_property
    def space(self) -> ConstantSpace:
        return ConstantSpace((len(self._names),), self.context.comm)

    @property
    def entries(self) -> list[str]:
        return [f"{self.name} in {region}" for region in self._names]

    def _by_cell(self, field: Field, where: str) -> Array:
        return self.context.values(field, self.context.space(0), where)[: self._cells.size]

    def values(self, field: Field, where: str) -> Array:
        """Return the mean over each region."""
        if isinstance(field, float):
            return super().values(field, where)
        weights = self._cells.weights
        integrals, volumes = (
            self.link.transposed(self.space, each)
            for each in (weights * self._by_cell(field, where), weights)
        )
        return integrals / volumes

    def start_from(self, values: Array, field: Field, where: str) -> None:
        self.start = values
        self.link = Link(self.link.holder, self._owners, self._by_cell(field, where))

    def on_cells(self, values: Array, *, with_known: bool) -> fem.Function:
        """Return a Function of these values. Other cells have their known value, or else 0."""
        elsewhere = self.link.elsewhere if with_known else 0.0
        return self._cells.element(self.link.copied(self.space, values, elsewhere))

    def nodal(self, where: str) -> Link:
        return Parameter.nodal(self, where)


class TimeSeriesParameter(Parameter):
    """A function of time, linear between evenly spaced times."""

    def __init__(self, context: ProblemContext, name: str) -> None:
        super().__init__(context, name)
        if (levels := context.times) is None:
            raise InputError(f"{self.where} is a history, which needs a model with [time].")
        steps = self.section.steps or min(len(levels) - 1, _DEFAULT_HISTORY_STEPS)
        if steps >= len(levels):
            raise InputError(f"{self.where}.steps must be at most time.steps.")
        count = len(levels) if context.is_simulation else steps + 1
        self._times = np.linspace(levels[0], levels[-1], count)
        self._present = self._delayed(0.0)
        # Between the ends of a step, the residual needs the value at tₙ − (1 − θ)Δt.
        delay = (1 - context.theta) * (levels[1] - levels[0])
        self.link = self._delayed(delay) if delay else self._present

    def _delayed(self, delay: float) -> Link:
        history = History(fem.Constant(self.context.mesh, 0.0), self._times + delay)
        return Link(history, HistorySpace(history).positions)

    @property
    def present(self) -> Link:
        return self._present

    @cached_property
    def space(self) -> FieldSpace:
        return FieldSpace(self._present.holder.function_space)

    def values(self, field: Field, where: str) -> Array:
        if isinstance(field, dict | FileField) or mentioned(field, "xyz"):
            raise InputError(f"{where} must be a number or a formula in t.")
        times = self.places()["t"]
        anywhere = np.zeros((len(times), self.context.dimension))
        return self.context.evaluate(field, anywhere, where, t=times)

    def places(self) -> dict[str, Array]:
        return {"t": self._times[self.space.positions]}


def _boundary_tags(context: ProblemContext, name: str) -> Iterator[set[int]]:
    for experiment in context.settings.experiments:
        for boundary, tags in context.shares(experiment.boundary).items():
            if mentioned(experiment.boundary[boundary], [name]):
                yield tags


def _formulas(experiment: Experiment) -> list[object]:
    words, model = ("kind", "unknown", "file", "function", "plane", "nullspace"), experiment.model
    return [experiment.data.observe, *(own for k, own in model.by_key().items() if k not in words)]


def _made(context: ProblemContext, name: str) -> Parameter:
    settings = context.settings
    others = {"number": NumberParameter, "regions": RegionParameter, "history": TimeSeriesParameter}
    if (sort := settings.unknowns[name].type) in others:
        return others[sort](context, name)
    is_in_volume = name in settings.kind.coefficients or name not in settings.named
    is_in_volume |= any(mentioned(_formulas(each), [name]) for each in settings.experiments)
    if is_in_volume or not (tags := list(_boundary_tags(context, name))):
        return FieldParameter(context, name)
    return BoundaryParameter(context, name, set().union(*tags))


def parameters_of(context: ProblemContext) -> dict[str, Parameter]:
    """Return the problem's unknowns by name."""
    names = context.settings.unknowns
    return context.once("parameters", lambda: {name: _made(context, name) for name in names})


def joint_space(context: ProblemContext) -> DiagonalSpace[Any]:
    """Return the space of all unknowns, which is the unknown's own if there is one."""
    each = parameters_of(context).values()
    spaces = [own.space.with_origin(own.start.copy) for own in each]
    return JointSpace(spaces) if len(spaces) > 1 else spaces[0]
