"""A field on a mesh as a table of readings."""

import re
from dataclasses import replace
from typing import TYPE_CHECKING

from pdeland.errors import InputError
from pdeland.files.text import FilePath
from pdeland.readings.columns.names import AXES
from pdeland.readings.columns.roles import Choices, keys_of
from pdeland.readings.columns.vectors import vectors_among
from pdeland.readings.tables import Column, Table
from pdeland.readings.tables.headings import split_unit
from pdeland.readings.wide_tables import LongTable

import numpy as np

if TYPE_CHECKING:
    from pdeland.meshes.formats.mesh_file import MeshFile

SUFFIXES = (".vtu", ".pvtu", ".vtk", ".xdmf", ".xmf")
_AT_TIME = re.compile(r"(.+)@([-+]?\d+\.?\d*(?:e[-+]?\d+)?)")


def field_source(
    path: FilePath, choices: Choices, components: int | None, timed: bool | None
) -> LongTable:
    """Return a row for each node or cell midpoint, and for each time of a series."""
    # Imported here so that reading a table does not load DOLFINx.
    from pdeland.meshes.formats import read_mesh_file

    file = read_mesh_file(path)
    on_nodes = file.point_fields | file.point_vectors
    on_cells = file.cell_fields() | file.cell_vectors()
    keys = keys_of(choices.get("value"))
    chosen = [key for key in keys if isinstance(key, str)]
    if chosen != keys:
        raise InputError(f"columns.value must be the name of a field of {path}, not {keys[0]!r}.")
    # A deviation or a time stored beside the field does not make the choice ambiguous.
    beside = {"std", "t", "time", "experiment"}
    beside |= {key for role in choices for key in keys_of(choices[role]) if isinstance(key, str)}
    others = {name: a for name, a in (on_cells | on_nodes).items() if name not in beside}
    series = _series([*others], chosen) if timed is not False else {}
    names = [*series][:1] or _value_fields(file, on_cells | on_nodes, others, chosen, components)
    stems = [name if name in on_nodes | on_cells else name.rpartition(":")[0] for name in names]
    fields = on_nodes if stems[0] in on_nodes else on_cells
    if any(name not in fields for name in (*stems, *series)):
        raise InputError(f"{path}: the chosen fields must be all on nodes, or all on cells.")
    points, rows = _places(file, on_nodes=fields is on_nodes)
    arrays = {name: values[rows] for name, values in fields.items() if name not in series}
    points, unused = points[rows], [name for name in on_nodes | on_cells if name not in fields]
    if series:
        names = [names[0].rpartition("@")[0]]
        arrays = {name: np.concatenate([own] * len(series)) for name, own in arrays.items()}
        arrays[names[0]] = np.concatenate([fields[name][rows] for name in series])
        arrays["t"] = np.repeat([*series.values()], len(rows))
        points, rows = np.tile(points, (len(series), 1)), np.tile(rows, len(series))

    columns = [Column(i + 1, AXES[i], AXES[i], "", own) for i, own in enumerate(points.T)]
    settled: dict[str, str | int | list[int]] = {c.name: c.position for c in columns}
    members: dict[str, list[int]] = {}
    for name, values in arrays.items():
        for index, own in enumerate(values.reshape(len(values), -1).T):
            header = f"{name}:{index}" if values.ndim > 1 else name
            stem, unit = split_unit(name)
            stem += header[len(name) :]
            columns.append(Column(len(columns) + 1, header, stem, unit, own.astype(float)))
            for key in {name, header}:
                members.setdefault(key, []).append(len(columns))
    value = [position for name in names for position in members.get(name, [0])]
    if len(value) > len(AXES) or 0 in value:
        listing = ", ".join(column.header for column in columns[points.shape[1] :])
        raise InputError(
            f"{path}: {', '.join(names)} is not a scalar or a vector of up to 3 components. Set "
            f"columns.value to one or a list of: {listing}."
        )
    deviation = choices.get("std", "std" if arrays.get("std", rows).ndim > 1 else None)
    spread = (
        {"std": members[deviation]} if isinstance(deviation, str) and deviation in members else {}
    )
    table = Table(str(path), columns, rows + 1)
    source = LongTable(table, {**settled, **choices, **spread, "value": value}, unused=unused)
    return replace(source, origins={columns[i]: ["the mesh"] for i in range(points.shape[1])})


def _series(names: list[str], chosen: list[str]) -> dict[str, float]:
    """Return the fields, such as u@0 and u@1, that hold the wanted quantity at several times."""
    matches = [match for name in names if (match := _AT_TIME.fullmatch(name))]
    stems = chosen or [*{name.rpartition("@")[0] or name for name in names}]
    found = {match[0]: float(match[2]) for match in matches if [match[1]] == stems}
    return found if len(found) > 1 and stems[0] not in names else {}


def _value_fields(
    file: "MeshFile",
    fields: dict[str, np.ndarray],
    candidates: dict[str, np.ndarray],
    chosen: list[str],
    components: int | None,
) -> list[str]:
    """Return the names of the value's field, or of its components, such as "u:0"."""
    if chosen:
        return [
            name
            if name not in fields and name.rpartition(":")[0] in fields
            else file.choose_field(name, "columns.value", vectors=True)
            for name in chosen
        ]
    if len(candidates) == 1:
        return [*candidates]
    scalars = [name for name, values in candidates.items() if values.ndim == 1]
    headed = [Column(0, name, *split_unit(name), ()) for name in scalars]
    vectors = [[name] for name in candidates if name not in scalars]
    vectors += [[part.header for part in parts] for parts in vectors_among(headed, numbered=False)]
    if len(vectors) == 1 and ((components or 1) > 1 or set(vectors[0]) == set(candidates)):
        return vectors[0]
    if len(scalars) == 1 and (components or 1) == 1 and scalars[0] in file.point_fields:
        return scalars
    return [file.choose_field(None, "columns.value", vectors=True)]


def _places(file: "MeshFile", *, on_nodes: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes or the cells' midpoints, and the rows of those that count."""
    blocks = file.cell_blocks()
    if on_nodes:
        if blocks and blocks[0].shape.dimension > 0:
            # A node that no cell uses may be anywhere, and its value means nothing.
            return file.points, np.unique(np.concatenate([block.nodes.ravel() for block in blocks]))
        return file.points, np.arange(len(file.points))
    midpoints = []
    for block in blocks:
        shape, nodes = block.shape, block.nodes[:, : block.shape.corners]
        weights = np.full(shape.corners, 1 / shape.corners)
        if shape.dimension and block.nodes.shape[1] == shape.node_counts[-1]:
            centre = shape.vertices.mean(axis=0, keepdims=True)
            nodes, weights = block.nodes, shape.basis(2, centre)[0, 0]
        midpoints.append(weights @ file.points[nodes])
    points = np.vstack(midpoints)
    return points, np.arange(len(points))
