"""What all experiments of a problem share: the mesh, the spaces and the known fields."""

from collections.abc import Callable, Hashable, Iterable
from functools import cached_property
from pathlib import Path
from typing import Any

from pdeland.errors import InputError
from pdeland.meshes import Domain, box_mesh, evaluate_field_file
from pdeland.meshes.domain import ALL
from pdeland.meshes.formats import FIELD_SUFFIXES, read_mesh_file
from pdeland.meshes.loading.mesh_reader import RefinedMesh, read_and_refine, spread
from pdeland.problem.config.contents import Contents
from pdeland.problem.config.schema import Field, FileField, Formula, mentioned
from pdeland.problem.config.sections import TimeSection
from pdeland.problem.expressions import evaluate_expression, parse_expression
from pdeland.problem.ranks import copies_pay
from pdeland.readings import read_readings
from pdeland.spaces.base import Array
from pdeland.spaces.collective import from_root, on_any_rank, on_root, shared_errors
from pdeland.spaces.layout import Layout

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import MeshTags, meshtags
from mpi4py import MPI
from ufl.core.expr import Expr


def by_precedence(names: Iterable[str]) -> list[str]:
    """Order parts so that each overrides those before it: "all", then the rest as written."""
    return sorted(names, key=lambda name: name != ALL)


def _holding(space: fem.FunctionSpace, values: Array) -> fem.Function:
    function = fem.Function(space)
    function.x.array[:] = values
    return function


class ProblemContext:
    """The mesh and the objects on it. Equal settings give the same object, as `System` needs.

    Args:
        settings: The problem.
        is_simulation: Whether readings are to be made, so that their file need not exist. Then the
            mesh and the time steps are `simulate.refine` times finer.

    Attributes:
        refine: How many times the mesh is refined in all.
        comm: The ranks that share the mesh.
        copies: The ranks that each have a copy of the whole mesh instead, or else this one alone.
        readers: The ranks that get what rank 0 reads from the input files, which it alone must see.
        parameter: The unknown Function in physical scale, if the problem has one field.
        times: The levels of time, or None for a stationary model.
        theta: The weight of the new state in a time step.
        files: The input files that were asked for, by their names in the problem file.
    """

    def __init__(self, settings: Contents[Any], *, is_simulation: bool = False) -> None:
        self.settings, self.is_simulation = settings, is_simulation
        finer = settings.simulate.refine if is_simulation else 0
        self.refine = settings.mesh.refine + finer
        self.files: dict[str, Path] = {}
        self._kept: dict[Hashable, Any] = {}
        self.readers = MPI.COMM_WORLD
        self._build_domain()
        self.mesh, self.comm = self.domain.mesh, self.domain.mesh.comm
        self.dimension = self.mesh.topology.dim
        self.axes = "xyz"[: self.dimension]
        self.degree, is_cellwise = settings.model.degree, settings.unknown.element == "DG0"
        self.parameter = fem.Function(self.space(0 if is_cellwise else 1), name="unknown")
        time, self.times = settings.time, None
        self.theta = time.theta if isinstance(time, TimeSection) else 1.0
        if time and time.end is not None and time.steps:
            self.times = np.linspace(time.start or 0.0, time.end, (time.steps << finer) + 1)
        elif settings.solver.memory_gb is not None:
            raise InputError("solver.memory_gb is for the states of a model in time. Remove it.")

    def _wants_copies(self) -> bool:
        settings, ranks = self.settings, MPI.COMM_WORLD.size
        split, experiments = settings.solver.split or "auto", settings.experiments
        if split == "experiments" and not settings.kind.copies_mesh:
            raise InputError("This kind of model always splits its mesh. Remove solver.split.")
        if ranks == 1 or self.is_simulation or not settings.kind.copies_mesh:
            return False
        mesh = self.domain.describe()
        nodes = mesh["vertices"] * settings.model.degree ** mesh["dimension"]
        return copies_pay(nodes, len(experiments), ranks) if split == "auto" else split != "mesh"

    def _build_domain(self) -> None:
        mesh, world, stored = self.settings.mesh, MPI.COMM_WORLD, None
        if mesh.file is not None:
            path, facets = self.path(mesh.file), self.path(mesh.facets) if mesh.facets else None
            stored = on_root(world, lambda: read_and_refine(path, facets, self.refine))
        self.domain, self.copies = self._domain(stored, world), MPI.COMM_SELF
        if self._wants_copies():
            self.domain, self.copies = self._domain(world.bcast(stored), MPI.COMM_SELF), world

    def _domain(self, stored: RefinedMesh | None, comm: MPI.Comm) -> Domain:
        mesh = self.settings.mesh
        if mesh.box and mesh.cells:
            return box_mesh(
                mesh.box, mesh.cells, cell_type=mesh.cell_type, refine=self.refine, comm=comm
            )
        return spread(stored, comm) if mesh.is_given else self.settings.kind.domain(self)

    def path(self, name: str) -> Path:
        """Return an input file's path. Its contents become part of the problem's digest."""
        return self.files.setdefault(name, self.settings.path.parent / name)

    def once[T](self, key: Hashable, make: Callable[[], T]) -> T:
        """Return the object that was made for this key, making it the first time."""
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]

    def space(self, degree: int, components: int = 1) -> fem.FunctionSpace:
        """Return the Lagrange space of this degree, or DG0."""
        element = ("P" if degree else "DG", degree, (components,) if components > 1 else None)
        return self.once(element, lambda: fem.functionspace(self.mesh, element))

    def state(self, components: int) -> fem.Function:
        """Return the state of degree `model.degree` that has this many components."""
        space = self.space(self.degree, components)
        return self.once(("state", components), lambda: fem.Function(space, name="u"))

    def points(self, space: fem.FunctionSpace) -> Array:
        """Return the coordinates of a space's local entries."""
        # The space is kept too, so that no other takes its id.
        return self.once(("points", id(space)), lambda: (space, self._rounded_points(space)))[1]

    def _rounded_points(self, space: fem.FunctionSpace) -> Array:
        # The last digits depend on the partition, and would decide a condition such as x < 0.5.
        largest = np.abs(self.domain.describe()["bounding_box"]).max()
        digits = 13 - int(np.floor(np.log10(largest)))
        return space.tabulate_dof_coordinates()[:, : self.dimension].round(digits) + 0.0

    def touched(self, space: fem.FunctionSpace, dimension: int, entities: Array) -> Array:
        """Tell which local entries lie on these cells or facets, or on those of another rank."""
        layout = Layout.of(space)
        self.mesh.topology.create_connectivity(dimension, self.dimension)
        marks = np.zeros(layout.local_size)
        marks[fem.locate_dofs_topological(space, dimension, entities, remote=False)] = 1
        return layout.with_ghosts(layout.accumulate(marks)) > 0

    def in_region(self, space: fem.FunctionSpace, *names: str | int) -> Array:
        """Tell which local entries lie in one of these regions or on its edge."""
        cells = np.concatenate([self.domain.cells(name) for name in names])
        return self.touched(space, self.dimension, cells)

    @cached_property
    def facet_tags(self) -> MeshTags:
        """The domain's tags, and a fresh one on the exterior facets that have none."""
        named = self.domain.facet_tags
        fresh = max(self.comm.allgather(int(named.values.max(initial=0)))) + 1
        facets = np.union1d(named.indices, self.domain.facets(ALL)).astype(np.int32)
        tags = np.full(len(facets), fresh, dtype=np.int32)
        tags[np.searchsorted(facets, named.indices)] = named.values
        return meshtags(self.mesh, self.dimension - 1, facets, tags)

    def tags_of(self, boundary: str | int) -> set[int]:
        """Return the `facet_tags` that make up a boundary."""
        tags = self.facet_tags
        own = tags.values[np.isin(tags.indices, self.domain.facets(boundary))]
        return set().union(*self.comm.allgather(set(own.tolist())))

    def shares(self, boundaries: Iterable[str]) -> dict[str, set[int]]:
        """Give each of the `facet_tags` to the boundary that decides its condition."""
        tags: dict[str, set[int]] = {}
        for name in by_precedence(boundaries):
            own = self.tags_of(name)
            tags = {other: theirs - own for other, theirs in tags.items()} | {name: own}
        return tags

    def ds(self, tags: Iterable[int]) -> ufl.Measure:
        """Return the measure on the exterior facets with these `facet_tags`."""
        return ufl.Measure("ds", self.mesh, tuple(sorted(tags)), subdomain_data=self.facet_tags)

    def evaluate(self, formula: Formula, points: Array, where: str, **t: Array | float) -> Array:
        """Evaluate a number or a formula at this rank's points, and perhaps at `t=…`."""
        variables = dict(zip(self.axes, points.T, strict=True))
        with shared_errors(self.comm):
            return evaluate_expression(formula, variables | t, where=where)

    def values(self, field: Field, space: fem.FunctionSpace, where: str) -> Array:
        """Return a field of the problem file at a space's local entries."""
        points = self.points(space)
        if isinstance(field, FileField):
            return self._from_file(field, points)
        if not isinstance(field, dict):
            return self.evaluate(field, points, where)
        values = np.zeros(len(points))
        for name, inside in self._partition(field, space, where).items():
            values[inside] = self.evaluate(field[name], points[inside], f"{where}.{name}")
        return values

    def _partition(
        self, regions: Iterable[str], space: fem.FunctionSpace, where: str
    ) -> dict[str, Array]:
        """Give each local entry to the region that decides its value."""
        names, owners = by_precedence(regions), np.full(len(self.points(space)), -1)
        for index, name in enumerate(names):
            owners[self.in_region(space, name)] = index
        if on_any_rank(self.comm, (owners < 0).any()):
            raise InputError(
                f"{where} leaves part of the mesh without a value. Add the other regions "
                f"({', '.join(self.domain.regions)}), or all = … for the rest."
            )
        return {name: owners == index for index, name in enumerate(names)}

    def _from_file(self, field: FileField, points: Array) -> Array:
        path = self.path(field.file)
        if path.suffix.lower() in FIELD_SUFFIXES:
            return evaluate_field_file(path, points, name=field.field, comm=self.readers)
        from scipy.spatial import KDTree

        columns, comm = {"value": field.field} if field.field else None, self.readers
        table = read_readings(
            path, dimension=self.dimension, columns=columns, components=1, timed=False, comm=comm
        )
        low, high = np.array(self.domain.describe()["bounding_box"])
        spans = np.minimum(table.points.max(0), high) - np.maximum(table.points.min(0), low)
        if (spans < 0.5 * np.maximum(high - low, np.ptp(table.points, axis=0))).any():
            raise InputError(
                f"The points of {path} do not cover the mesh, which spans {low.tolist()} to "
                f"{high.tolist()}. Are they in the same units?"
            )
        # The nudge settles ties in the same way on every partition.
        nudge = 1e-10 * (high - low) * np.array([1.0, 0.618, 0.382])[: self.dimension]
        return table.values[KDTree(table.points).query(points + nudge)[1]]

    def _file_degree(self, field: FileField) -> int:
        """Return 0 for a field that is stored by cell, and 1 otherwise."""
        path = self.path(field.file)
        if path.suffix.lower() not in FIELD_SUFFIXES:
            return 1
        file = read_mesh_file(path)
        return int(file.choose_field(field.field, "field") in file.point_fields)

    def term(self, field: Field, where: str, /, **variables: Expr) -> Expr:
        """Return a field for use in a form. `variables` are UFL expressions, such as u or t."""
        used = [str(variables[name]) for name in mentioned(field, variables)]
        return self.once((where, repr(field), *used), lambda: self._term(field, where, variables))

    def _term(self, field: Field, where: str, variables: dict[str, Expr]) -> Expr:
        cellwise = self.space(0)
        if isinstance(field, int | float):
            # A Constant, so that another number needs no new compilation.
            return fem.Constant(self.mesh, float(field))
        if isinstance(field, str):
            coordinates = dict(zip(self.axes, ufl.SpatialCoordinate(self.mesh), strict=True))
            return parse_expression(field, coordinates | variables, where=where)
        if isinstance(field, FileField):
            space = self.space(from_root(self.readers, lambda: self._file_degree(field)))
            return _holding(space, self.values(field, space, where))
        if not any(isinstance(entry, str) for entry in field.values()):
            return _holding(cellwise, self.values(field, cellwise, where))
        return sum(
            ufl.conditional(
                ufl.gt(_holding(cellwise, inside), 0.5),
                self.term(field[name], f"{where}.{name}", **variables),
                0.0,
            )
            for name, inside in self._partition(field, cellwise, where).items()
        )


def once_for_context[K, T, *Keys](
    make: Callable[[K, ProblemContext, *Keys], T],
) -> Callable[[K, ProblemContext, *Keys], T]:
    """Let a problem's only experiment keep in the context what it makes from it."""
    return lambda own, context, *more: context.once((make, more), lambda: make(own, context, *more))
