"""A field on a mesh as a table of readings."""

import re

from pdeland.errors import InputError
from pdeland.files.text import FilePath
from pdeland.readings.checking import ReadOptions
from pdeland.readings.columns.names import AXES
from pdeland.readings.columns.roles import Choices, keys_of
from pdeland.readings.columns.vectors import vectors_among
from pdeland.readings.tables import Column, Table
from pdeland.readings.tables.headings import split_unit
from pdeland.readings.wide_tables import LongTable

import numpy as np

SUFFIXES = (".vtu", ".pvtu", ".vtk", ".xdmf", ".xmf")
_AT_TIME = re.compile(r"(.+)@([-+]?\d+\.?\d*(?:e[-+]?\d+)?)")

# The positions of columns, by their heading and by their field.
type _Positions = dict[str, list[int]]


def field_table(path: FilePath, options: ReadOptions) -> LongTable:
    """Return a row for each node or cell midpoint, and for each time of a series."""
    fields = _Fields(path, options.choices)
    series = fields.series() if options.timed is not False else {}
    names = [*series] or fields.chosen() or fields.evident(options.components or 1)
    long, positions = fields.tabulated(names, series)
    long.choices = {**long.choices, **options.choices}
    _settle_roles(long, positions, [names[0].rpartition("@")[0]] if series else names)
    return long


class _Fields:
    """A file's fields, and the rules that name those which hold the readings."""

    def __init__(self, path: FilePath, choices: Choices) -> None:
        # Imported here so that reading a table does not load DOLFINx.
        from pdeland.meshes.formats import read_mesh_file

        self.path, self.file = path, read_mesh_file(path)
        self.on_nodes = self.file.point_fields | self.file.point_vectors
        self.on_cells = self.file.cell_fields() | self.file.cell_vectors()
        self.all = self.on_cells | self.on_nodes
        keys = keys_of(choices.get("value"))
        self.keys = [key for key in keys if isinstance(key, str)]
        if self.keys != keys:
            raise InputError(
                f"columns.value must be the name of a field of {path}, not {keys[0]!r}."
            )
        # A deviation or a time stored beside the field does not make the choice ambiguous.
        beside = {"std", "t", "time", "experiment"}.union(*map(keys_of, choices.values()))
        self.candidates = [name for name in self.all if name not in beside]

    def series(self) -> dict[str, float]:
        """Return the fields, such as u@0 and u@1, that hold the readings at several times."""
        matches = [match for name in self.candidates if (match := _AT_TIME.fullmatch(name))]
        stems = self.keys or [*{name.rpartition("@")[0] or name for name in self.candidates}]
        found = {match[0]: float(match[2]) for match in matches if [match[1]] == stems}
        return found if len(found) > 1 and stems[0] not in self.candidates else {}

    def chosen(self) -> list[str]:
        """Return the fields that the user has chosen, or their components, such as "u:0"."""
        return [key if self._stem(key) != key else self._called(key) for key in self.keys]

    def evident(self, components: int) -> list[str]:
        """Return the only field, the only vector or its components, or the only scalar on nodes."""
        if len(self.candidates) == 1:
            return self.candidates
        scalars = [name for name in self.candidates if self.all[name].ndim == 1]
        vectors = [[name] for name in self.candidates if name not in scalars] + _grouped(scalars)
        if len(vectors) == 1 and (components > 1 or set(vectors[0]) == set(self.candidates)):
            return vectors[0]
        if len(scalars) == components == 1 and scalars[0] in self.file.point_fields:
            return scalars
        return [self._called(None)]

    def tabulated(self, names: list[str], series: dict[str, float]) -> tuple[LongTable, _Positions]:
        """Return a table of the places of these fields, with all the fields that are there."""
        used = self.on_nodes if self._stem(names[0]) in self.on_nodes else self.on_cells
        if not set(map(self._stem, names)) <= set(used):
            raise InputError(
                f"{self.path}: the chosen fields must be all on nodes, or all on cells."
            )
        points, once = self._nodes() if used is self.on_nodes else self._midpoints()
        rows, unused = np.tile(once, max(len(series), 1)), [n for n in self.all if n not in used]
        arrays = {name: values[rows] for name, values in used.items() if name not in series}
        if series:
            arrays[names[0].rpartition("@")[0]] = np.concatenate([used[n][once] for n in series])
            arrays["t"] = np.repeat([*series.values()], len(once))
        long = LongTable(Table(str(self.path), [], rows + 1), {}, unused)
        long.add_coordinates(points[rows].T, "the mesh")
        return long, _add_components(long, arrays)

    def _stem(self, name: str) -> str:
        """Return the field behind a component such as "u:0". Any other name stays."""
        stem = name.rpartition(":")[0]
        return stem if name not in self.all and stem in self.all else name

    def _called(self, name: str | None) -> str:
        return self.file.choose_field(name, "columns.value", vectors=True)

    def _nodes(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the nodes, and the rows of those that count."""
        points, blocks = self.file.points, self.file.cell_blocks()
        if blocks and blocks[0].shape.dimension > 0:
            # A node that no cell uses may be anywhere, and its value means nothing.
            return points, np.unique(np.concatenate([block.nodes.ravel() for block in blocks]))
        return points, np.arange(len(points))

    def _midpoints(self) -> tuple[np.ndarray, np.ndarray]:
        midpoints = []
        for block in self.file.cell_blocks():
            shape, nodes = block.shape, block.nodes[:, : block.shape.corners]
            weights = np.full(shape.corners, 1 / shape.corners)
            if shape.dimension and block.nodes.shape[1] == shape.node_counts[-1]:
                centre = shape.vertices.mean(axis=0, keepdims=True)
                nodes, weights = block.nodes, shape.basis(2, centre)[0, 0]
            midpoints.append(weights @ self.file.points[nodes])
        return np.vstack(midpoints), np.arange(sum(map(len, midpoints)))


def _grouped(scalars: list[str]) -> list[list[str]]:
    """Return the groups of scalar fields, such as ux and uy, that make up a vector."""
    headed = [Column(0, name, *split_unit(name), ()) for name in scalars]
    return [[part.header for part in parts] for parts in vectors_among(headed, numbered=False)]


def _add_components(long: LongTable, fields: dict[str, np.ndarray]) -> _Positions:
    positions: _Positions = {}
    for name, values in fields.items():
        stem, unit = split_unit(name)
        for index, own in enumerate(values.reshape(len(values), -1).T):
            part, position = f":{index}" * (values.ndim > 1), len(long.table.columns) + 1
            long.add(Column(position, name + part, stem + part, unit, own.astype(float)))
            for key in {name, name + part}:
                positions.setdefault(key, []).append(position)
    return positions


def _settle_roles(long: LongTable, positions: _Positions, names: list[str]) -> None:
    """Give the value, and a deviation that is a field, the columns of their components."""
    value = [position for name in names for position in positions.get(name, [0])]
    if len(value) > len(AXES) or 0 in value:
        listing = ", ".join(column.header for column in long.table.columns if not column.origins)
        raise InputError(
            f"{long.table.source}: {', '.join(names)} is not a scalar or a vector of up to 3 "
            f"components. Set columns.value to one or a list of: {listing}."
        )
    std = long.choices.get("std", "std" if len(positions.get("std", [])) > 1 else None)
    spread = {"std": positions[std]} if isinstance(std, str) and std in positions else {}
    long.choices = {**long.choices, **spread, "value": value}
