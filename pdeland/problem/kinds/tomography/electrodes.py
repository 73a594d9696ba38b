"""The keys of tomography, and the electrodes and patterns that they give."""

from pdeland.errors import InputError
from pdeland.meshes.domain import ALL, Domain
from pdeland.meshes.generators.tank import tank_mesh
from pdeland.problem.config import schema, sections
from pdeland.problem.config.schema import OneOrList, either, key, list_of
from pdeland.problem.context import ProblemContext
from pdeland.problem.kind import Kind
from pdeland.readings.tables import read_table
from pdeland.spaces.base import Array
from pdeland.spaces.collective import from_root, on_any_rank

import numpy as np
import ufl
from dolfinx import mesh

_NAMED_PATTERNS = ("adjacent", "opposite", "each")
_MOST_IN_A_RING = 1024
_ROWS = list_of(list_of(schema.number))

type Electrode = str | int | Patch
type Patterns = str | list[list[float]]


class Patch(schema.Section):
    """An electrode that covers the facets near a point, instead of a boundary of the mesh."""

    centre: list[float] = schema.required(list_of(schema.number))
    radius: float = schema.required(schema.positive)


# A list of electrodes, or the number in each ring of a tank.
_ELECTRODE = either(dict, schema.table_of(Patch), schema.name_or_number)
_ELECTRODES = either(list, list_of(_ELECTRODE), schema.whole(2, _MOST_IN_A_RING))


def _patterns(value: object, where: str) -> Patterns:
    """Check a name of patterns, a file, or a list of rows."""
    if not isinstance(value, str):
        return _ROWS(value, where)
    return (schema.file_name if "." in value else schema.choice(*_NAMED_PATTERNS))(value, where)


class ElectrodeModel(sections.ModelSection):
    electrodes: list[Electrode] | int = schema.required(_ELECTRODES)
    contact_impedance: OneOrList[float] | None = key(schema.one_or_list(schema.positive))
    injections: Patterns = key(_patterns, "adjacent")
    measurements: Patterns = key(_patterns, "adjacent")
    current: float = key(schema.positive, 1.0)
    calibrate: bool = key(schema.boolean, False)


class TankMesh(sections.MeshSection):
    """Its keys and those of `TankModel` build a round tank, if there is no file and no box."""

    radius: float | None = key(schema.positive)
    height: float | None = key(schema.positive)
    cell_size: float | None = key(schema.positive)


class TankModel(ElectrodeModel):
    electrode_width: float | None = key(schema.positive)
    first_angle: float = key(schema.number, 90.0)
    clockwise: bool = key(schema.boolean, False)
    rings: list[list[float]] | None = key(_ROWS)

    @property
    def electrode_count(self) -> int:
        given = self.electrodes
        return len(given) if isinstance(given, list) else given * len(self.rings or [0])


class VoltageData(sections.DataSection):
    frames: list[str] | None = key(list_of(schema.file_name))


class ElectrodeKind(Kind):
    """The sections of tomography, and the round tank that they may describe."""

    mesh: TankMesh
    model: TankModel
    data: VoltageData
    builds_mesh = True

    def domain(self, context: ProblemContext) -> Domain:
        mesh, model = self.mesh, self.model
        assert mesh.radius and model.electrode_width and isinstance(model.electrodes, int)
        return tank_mesh(
            mesh.radius,
            model.electrodes,
            model.electrode_width,
            first=model.first_angle,
            clockwise=model.clockwise,
            height=mesh.height,
            rings=model.rings,
            cell_size=mesh.cell_size,
            refine=context.refine,
        )


def check_tank(mesh: TankMesh, model: TankModel, stated: frozenset[str]) -> None:
    """Refuse a tank that lacks a key, and a tank's keys beside another mesh."""
    is_counted = not isinstance(model.electrodes, list)
    if not mesh.is_given:
        if mesh.radius is None:
            raise InputError("[mesh] needs either file, or box and cells, or a tank's radius.")
        if not is_counted or model.electrode_width is None:
            raise InputError(
                "A tank of mesh.radius needs a number as model.electrodes, such as 16, and "
                "model.electrode_width."
            )
        return
    own = [f"mesh.{name}" for name in TankMesh.keys if name not in sections.MeshSection.keys]
    own += [f"model.{name}" for name in TankModel.keys if name not in ElectrodeModel.keys]
    if clash := [name for name in own if name in stated]:
        raise InputError(f"{clash[0]} builds a round tank. Remove it, or mesh.file or mesh.box.")
    if is_counted:
        raise InputError(
            "model.electrodes must be a list of the mesh's boundaries, such as [1, 2]. "
            "A number goes with mesh.radius."
        )


def _facets(context: ProblemContext, given: Electrode) -> Array:
    if not isinstance(given, Patch):
        context.domain.ds(given)  # Refuses a boundary inside the mesh.
        return context.domain.facets(given)
    if len(given.centre) != context.dimension:
        raise InputError(f"Each centre in model.electrodes needs {context.dimension} coordinates.")
    outer = context.domain.facets(ALL).astype(np.int32)
    midpoints = mesh.compute_midpoints(context.mesh, context.dimension - 1, outer)
    offsets = midpoints[:, : context.dimension] - given.centre
    return outer[np.linalg.norm(offsets, axis=1) <= given.radius]


def electrode_measures(context: ProblemContext, model: TankModel) -> list[ufl.Measure]:
    """Return the measure of each entry of `model.electrodes`."""
    if isinstance(electrodes := model.electrodes, int):
        return [context.domain.ds(name) for name in context.domain.boundaries]
    numbers = np.zeros(context.domain.facets(ALL).max(initial=-1) + 1, dtype=np.int32)
    for number, given in enumerate(electrodes, start=1):
        facets = np.intersect1d(_facets(context, given), context.domain.facets(ALL))
        if not on_any_rank(context.comm, len(facets)):
            raise InputError(
                f"Electrode {number} of model.electrodes covers no facet of the boundary. Check "
                "its centre, enlarge its radius, or refine the mesh."
            )
        if on_any_rank(context.comm, numbers[facets].any()):
            raise InputError(f"Electrode {number} of model.electrodes overlaps an earlier one.")
        numbers[facets] = number
    tagged = np.flatnonzero(numbers).astype(np.int32)
    tags = mesh.meshtags(context.mesh, context.dimension - 1, tagged, numbers[tagged])
    ds = ufl.Measure("ds", context.mesh, subdomain_data=tags)
    return [ds(k + 1) for k in range(len(electrodes))]


def _listed(path: str) -> list[list[float]]:
    table = read_table(path)
    return np.column_stack([table.numbers(column) for column in table.columns]).tolist()


def pattern_matrix(context: ProblemContext, given: Patterns, count: int, where: str) -> Array:
    """Return patterns on `count` electrodes, one a row."""
    if given in _NAMED_PATTERNS:
        unit = np.eye(count)
        if given == "opposite":
            return (unit - np.roll(unit, count // 2, axis=1))[: (count + 1) // 2]
        return unit - (np.roll(unit, 1, axis=1) if given == "adjacent" else 1 / count)
    if isinstance(given, str):
        path = str(context.path(given))
        given = from_root(context.readers, lambda: _listed(path))
    if any(len(row) != count for row in given):
        raise InputError(f"Each row of {where} needs {count} numbers: one an electrode.")
    return np.array(given)
