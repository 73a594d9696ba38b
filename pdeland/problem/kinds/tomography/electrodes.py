"""Electrodes and their patterns, as a problem file gives them."""

from typing import Any

from pdeland.errors import InputError
from pdeland.meshes.domain import ALL, Domain
from pdeland.meshes.generators.tank import tank_mesh
from pdeland.problem.config import schema
from pdeland.problem.config.schema import Key, Keys, Table, list_of
from pdeland.problem.config.settings import Settings
from pdeland.problem.context import ProblemContext
from pdeland.readings.tables import read_table
from pdeland.spaces.base import Array
from pdeland.spaces.collective import from_root, on_any_rank

import numpy as np
import ufl
from dolfinx import mesh

_NAMED_PATTERNS = ("adjacent", "opposite", "each")
_PATCH = {
    "centre": Key(list_of(schema.number), required=True),
    "radius": Key(schema.positive, required=True),
}
# The keys that build a round tank, if [mesh] has neither a file nor a box.
TANK_KEYS: dict[str, Keys] = {
    "mesh": dict.fromkeys(("radius", "height", "cell_size"), Key(schema.positive)),
    "model": {
        "electrode_width": Key(schema.positive),
        "first_angle": Key(schema.number, 90.0),
        "clockwise": Key(schema.boolean, False),
        "rings": Key(list_of(list_of(schema.number))),
    },
}
_MOST_IN_A_RING = 1024


def _electrode(value: Any, where: str) -> Any:
    """Check a boundary's name or number, or `{centre = …, radius = …}`."""
    check = schema.table_of(_PATCH) if isinstance(value, dict) else schema.name_or_number
    return check(value, where)


def listed_or_counted(value: Any, where: str) -> Any:
    """Check a list of electrodes, or the number in each ring of a tank."""
    check = list_of(_electrode) if isinstance(value, list) else schema.whole(2, _MOST_IN_A_RING)
    return check(value, where)


def count(model: Table) -> int:
    """Return the number of electrodes."""
    given = model["electrodes"]
    return len(given) if isinstance(given, list) else given * len(model["rings"] or [0])


def check_tank(settings: Settings) -> None:
    """Refuse a tank that lacks a key, and a tank's keys beside another mesh."""
    mesh, model = settings["mesh"], settings.experiments[0].model
    is_counted = not isinstance(model["electrodes"], list)
    if mesh["file"] is None and mesh["box"] is None:
        if mesh["radius"] is None:
            raise InputError("[mesh] needs either file, or box and cells, or a tank's radius.")
        if not is_counted or model["electrode_width"] is None:
            raise InputError(
                "A tank of mesh.radius needs a number as model.electrodes, such as 16, and "
                "model.electrode_width."
            )
        return
    own = [f"{section}.{name}" for section, keys in TANK_KEYS.items() for name in keys]
    if clash := [key for key in own if key in settings.stated]:
        raise InputError(f"{clash[0]} builds a round tank. Remove it, or mesh.file or mesh.box.")
    if is_counted:
        raise InputError(
            "model.electrodes must be a list of the mesh's boundaries, such as [1, 2]. "
            "A number goes with mesh.radius."
        )


def built_tank(context: ProblemContext) -> Domain:
    """Return the round tank that the keys describe."""
    mesh, model = context.settings["mesh"], context.settings.experiments[0].model
    return tank_mesh(
        mesh["radius"],
        model["electrodes"],
        model["electrode_width"],
        first=model["first_angle"],
        clockwise=model["clockwise"],
        height=mesh["height"],
        rings=model["rings"],
        cell_size=mesh["cell_size"],
        refine=context.refine,
    )


def patterns(value: Any, where: str) -> Any:
    """Check a name of patterns, a file, or a list of rows."""
    if not isinstance(value, str):
        return list_of(list_of(schema.number))(value, where)
    return (schema.file_name if "." in value else schema.choice(*_NAMED_PATTERNS))(value, where)


def _facets(context: ProblemContext, given: Any) -> Array:
    if not isinstance(given, dict):
        context.domain.ds(given)  # Refuses a boundary inside the mesh.
        return context.domain.facets(given)
    if len(given["centre"]) != context.dimension:
        raise InputError(f"Each centre in model.electrodes needs {context.dimension} coordinates.")
    outer = context.domain.facets(ALL).astype(np.int32)
    midpoints = mesh.compute_midpoints(context.mesh, context.dimension - 1, outer)[
        :, : context.dimension
    ]
    return outer[np.linalg.norm(midpoints - given["centre"], axis=1) <= given["radius"]]


def electrode_measures(context: ProblemContext, electrodes: list[Any] | int) -> list[ufl.Measure]:
    """Return the measure of each entry of `model.electrodes`."""
    if isinstance(electrodes, int):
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


def pattern_matrix(context: ProblemContext, given: Any, count: int, where: str) -> Array:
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
