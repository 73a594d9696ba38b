"""A field on a mesh as a table of readings."""

import re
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

type _Fields = dict[str, np.ndarray]


def field_table(
    path: FilePath, choices: Choices, components: int | None, timed: bool | None
) -> LongTable:
    """Return a row for each node or cell midpoint, and for each time of a series."""
    # Imported here so that reading a table does not load DOLFINx.
    from pdeland.meshes.formats import read_mesh_file

    file = read_mesh_file(path)
    on_nodes = file.point_fields | file.point_vectors
    on_cells = file.cell_fields() | file.cell_vectors()
    fields, chosen = on_cells | on_nodes, _chosen_names(path, choices)
    candidates = _without_companions(fields, choices)
    series = _series([*candidates], chosen) if timed is not False else {}
    names = [*series][:1] or [_field_called(name, file, fields) for name in chosen]
    names = names or _evident_fields(file, candidates, components or 1)
    stems = [name if name in fields else name.rpartition(":")[0] for name in names]
    used = on_nodes if stems[0] in on_nodes else on_cells
    if not {*stems, *series} <= set(used):
        raise InputError(f"{path}: the chosen fields must be all on nodes, or all on cells.")
    points, rows = _places(file, on_nodes=used is on_nodes)
    rows, arrays = _stacked_in_time(used, rows, series)
    long = LongTable(Table(str(path), [], rows + 1), {}, [n for n in fields if n not in used])
    long.add_coordinates(points[rows].T, "the mesh")
    positions = _add_fields(long, arrays)
    _settle_roles(long, positions, [names[0].rpartition("@")[0]] if series else names, choices)
    return long


def _chosen_names(path: FilePath, choices: Choices) -> list[str]:
    keys = keys_of(choices.get("value"))
    chosen = [key for key in keys if isinstance(key, str)]
    if chosen != keys:
        raise InputError(f"columns.value must be the name of a field of {path}, not {keys[0]!r}.")
    return chosen


def _without_companions(fields: _Fields, choices: Choices) -> _Fields:
    """A deviation or a time stored beside the field does not make the choice ambiguous."""
    beside = {"std", "t", "time", "experiment"}.union(*map(keys_of, choices.values()))
    return {name: values for name, values in fields.items() if name not in beside}


def _series(names: list[str], chosen: list[str]) -> dict[str, float]:
    """Return the fields, such as u@0 and u@1, that hold the wanted quantity at several times."""
    matches = [match for name in names if (match := _AT_TIME.fullmatch(name))]
    stems = chosen or [*{name.rpartition("@")[0] or name for name in names}]
    found = {match[0]: float(match[2]) for match in matches if [match[1]] == stems}
    return found if len(found) > 1 and stems[0] not in names else {}


def _field_called(name: str, file: "MeshFile", fields: _Fields) -> str:
    """Return the field that the user means, or its component, such as "u:0"."""
    is_component = name not in fields and name.rpartition(":")[0] in fields
    return name if is_component else file.choose_field(name, "columns.value", vectors=True)


def _evident_fields(file: "MeshFile", candidates: _Fields, components: int) -> list[str]:
    """Return the only field, the only vector or its components, or the only scalar on nodes."""
    if len(candidates) == 1:
        return [*candidates]
    scalars = [name for name, values in candidates.items() if values.ndim == 1]
    vectors = _vectors(candidates, scalars)
    if len(vectors) == 1 and (components > 1 or set(vectors[0]) == set(candidates)):
        return vectors[0]
    if len(scalars) == 1 and components == 1 and scalars[0] in file.point_fields:
        return scalars
    return [file.choose_field(None, "columns.value", vectors=True)]


def _vectors(fields: _Fields, scalars: list[str]) -> list[list[str]]:
    """Return the fields of each vector: one that has components, or scalars such as ux and uy."""
    groups = vectors_among([Column(0, n, *split_unit(n), ()) for n in scalars], numbered=False)
    whole = [[name] for name in fields if name not in scalars]
    return whole + [[part.header for part in parts] for parts in groups]


def _stacked_in_time(
    fields: _Fields, rows: np.ndarray, series: dict[str, float]
) -> tuple[np.ndarray, _Fields]:
    """Return the rows once for each time, and the fields there. A series becomes one, with t."""
    repeated = np.tile(rows, len(series) or 1)
    arrays = {name: values[repeated] for name, values in fields.items() if name not in series}
    if series:
        arrays[min(series).rpartition("@")[0]] = np.concatenate([fields[n][rows] for n in series])
        arrays["t"] = np.repeat([*series.values()], len(rows))
    return repeated, arrays


def _add_fields(long: LongTable, fields: _Fields) -> dict[str, list[int]]:
    """Add a column for each component, and return their positions by field and by heading."""
    positions: dict[str, list[int]] = {}
    for name, values in fields.items():
        stem, unit = split_unit(name)
        for index, own in enumerate(values.reshape(len(values), -1).T):
            part, position = f":{index}" * (values.ndim > 1), len(long.table.columns) + 1
            long.add(Column(position, name + part, stem + part, unit, own.astype(float)))
            for key in {name, name + part}:
                positions.setdefault(key, []).append(position)
    return positions


def _settle_roles(
    long: LongTable, positions: dict[str, list[int]], names: list[str], choices: Choices
) -> None:
    """Give the value, and a deviation that is a field, the columns of their components."""
    value = [position for name in names for position in positions.get(name, [0])]
    if len(value) > len(AXES) or 0 in value:
        listing = ", ".join(column.header for column in long.table.columns if not column.origins)
        raise InputError(
            f"{long.table.source}: {', '.join(names)} is not a scalar or a vector of up to 3 "
            f"components. Set columns.value to one or a list of: {listing}."
        )
    std = choices.get("std", "std" if len(positions.get("std", [])) > 1 else None)
    spread = {"std": positions[std]} if isinstance(std, str) and std in positions else {}
    long.choices = {**long.choices, **choices, **spread, "value": value}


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
