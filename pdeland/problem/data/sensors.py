"""Readings of the state at points: reading them, laying them out and observing them."""

import os
import re
from dataclasses import replace
from datetime import date, time

from pdeland.errors import InputError, warn
from pdeland.operators.observation.observations import PointObservation
from pdeland.operators.observation.point_location import PointsOutsideError
from pdeland.problem.config import schema
from pdeland.problem.config.schema import OneOrList, either, key, list_of, one_or_list
from pdeland.problem.config.sections import DataSection, SimulateSection
from pdeland.problem.context import ProblemContext
from pdeland.problem.kind import Kind, Measurements
from pdeland.readings import Readings, read_readings
from pdeland.readings.checking import listed_rows
from pdeland.readings.tables import read_table
from pdeland.spaces.base import Array
from pdeland.spaces.collective import from_root

import numpy as np
from dolfinx import fem, geometry
from mpi4py import MPI
from ufl.core.expr import Expr

_MOST_SENSORS = 1_000_000
_MOST_DRAWS = 1000
# Metres on a mesh in centimetres put all sensors within 0.01 of its size from the origin.
_HUDDLED = 0.02


def _start(value: object, where: str) -> str:
    # TOML has dates and times of its own, which the summary could not store.
    return str(value) if isinstance(value, date | time) else schema.text(value, where)


def _codes(value: object, where: str) -> list[float | str]:
    codes = value if isinstance(value, list) else [value]
    return [code if isinstance(code, str) else schema.number(code, where) for code in codes]


_NUMBERS = one_or_list(schema.number)
_FILE_OR_COUNT = either(str, schema.file_name, schema.whole(1, _MOST_SENSORS))
_SENSORS = either(list, list_of(_NUMBERS), _FILE_OR_COUNT)
_TIMES = either(list, list_of(schema.number), schema.whole(1, 100_000))


class PointData(DataSection):
    """[data] for readings at points. Each key here is the option of `read_readings` of its name."""

    missing: list[float | str] | None = key(_codes)
    positions: str | None = key(schema.file_name)
    extent: list[OneOrList[float]] | None = key(list_of(_NUMBERS))
    origin: str | None = key(schema.choice("upper", "lower"))
    mask: str | None = key(schema.file_name)
    scale: OneOrList[float] | None = key(_NUMBERS)
    offset: OneOrList[float] | None = key(_NUMBERS)
    start: str | None = key(_start, needs="time")
    time_unit: str | None = key(schema.text, needs="time")
    time_format: str | None = key(schema.text, needs="time")
    time_zone: str | None = key(schema.text, needs="time")

    @property
    def selection(self) -> tuple[object, ...]:
        """Experiments that differ in this take different readings from one file."""
        return self.sheet, self.columns, self.positions, self.mask


class PointSimulation(SimulateSection):
    sensors: list[OneOrList[float]] | str | int | None = key(_SENSORS)
    times: list[float] | int = key(_TIMES, 10, needs="time")


class PointKind(Kind):
    """A kind that is read at points."""

    data: PointData
    simulate: PointSimulation


def _own_rows(context: ProblemContext, experiment: PointKind, file: str, table: Readings) -> Array:
    """Choose an experiment's rows, in a file that may hold those of others."""
    path = context.settings.path.parent / file
    sharing = [
        other.name
        for other in context.settings.experiments
        if file in (other.data.file, other.data.reference)
        and other.data.selection == experiment.data.selection
    ]
    found = [] if table.experiments is None else list(dict.fromkeys(table.experiments.tolist()))
    if len(sharing) == 1 and len(found) <= 1:
        return np.ones(len(table.values), dtype=bool)
    if not found:
        raise InputError(
            f"Several experiments read {path}, which has no experiment column. Add that column, "
            "or give each experiment its own data.file."
        )
    if experiment.name not in found:
        remedy = 'Add an [[experiment]] for each, or set data.columns.experiment to "".'
        if experiment.name:
            remedy = f'None is "{experiment.name}": correct that experiment\'s name.'
        raise InputError(f"{path} has the experiments {', '.join(found[:20])}. {remedy}")
    unused = [name for name in found if name not in sharing]
    if unused and experiment.name == sharing[-1]:
        warn(f"{path}: no [[experiment]] uses the readings of {', '.join(unused[:20])}.")
    return np.asarray(table.experiments == experiment.name)


def _file_names(data: PointData, file: str) -> list[str]:
    """Expand "u{x,y}.tif", which names an image for each component."""
    match = re.fullmatch(r"(.*)\{(.*,.*)\}(.*)", file)
    if match is None or data.extent is None:
        return [file]
    return [f"{match[1]}{part.strip()}{match[3]}" for part in match[2].split(",")]


def _component_tags(points: int, components: int) -> dict[str, Array]:
    return {"component": np.tile([*"xyz"[:components]], points)} if components > 1 else {}


def read_sensors(
    context: ProblemContext, experiment: PointKind, file: str, *, timed: bool, components: int
) -> Measurements:
    """Read an experiment's readings, with their times if `timed`.

    With several `components` they are vectors, which come flat, one point after the other.
    """
    data = experiment.data
    paths = [context.path(name) for name in _file_names(data, file)]
    options = {name: vars(data)[name] for name in PointData.keys if name not in DataSection.keys}
    options |= {n: context.path(options[n]) for n in ("positions", "mask") if options[n]}
    options |= {"dimension": context.dimension, "components": components, "timed": timed}
    options |= {"columns": data.columns, **data.table_options}
    identity, source = (file, repr(options)), ", ".join(map(str, paths))
    table = context.once(identity, lambda: read_readings(paths, comm=context.readers, **options))
    own = _own_rows(context, experiment, file, table)
    times, columns, unused = table.times, dict(table.columns), list(table.unused)
    if times is not None and not timed:
        _doubt_series(source, table.points[own], times[own])
        times, unused = None, unused + columns.pop("t")
    uses_deviations = data.noise_std in (None, "column") and data.noise_level is None
    if "std" in columns and not uses_deviations:
        unused += columns.pop("std")
    # A shared file's dropped rows count once.
    is_first = context.once((identity, "first"), lambda: experiment.name) == experiment.name
    each = np.repeat(np.flatnonzero(own), components)
    return replace(
        Measurements(**vars(table), source=source, tags=_component_tags(own.sum(), components)),
        points=table.points[each],
        values=table.values[own].ravel(),
        std=None if table.std is None else table.std[own].ravel(),
        times=None if times is None else times[each],
        experiments=None,
        rows=table.rows[each],
        dropped=table.dropped * components * is_first,
        columns=columns,
        unused=unused,
    )


def _doubt_series(source: str, points: Array, times: Array) -> None:
    if len(np.unique(np.column_stack([points, times]), axis=0)) > len(np.unique(points, axis=0)):
        warn(
            f"{source} has readings of one place at several times, but the model is stationary, "
            'so they count as repeats. If that is meant, set data.columns.t to "".'
        )


def _scattered(context: ProblemContext, count: int, seed: int) -> Array:
    """Draw points uniformly in the mesh, the same on any partition."""
    low, high = np.array(context.domain.describe()["bounding_box"])
    generator = np.random.default_rng([seed, 0])
    tree = geometry.bb_tree(context.mesh, context.dimension)
    points = np.empty((0, context.dimension))
    for _ in range(_MOST_DRAWS):
        drawn = generator.uniform(low, high, (max(count, 1000), context.dimension))
        padded = np.pad(drawn, ((0, 0), (0, 3 - context.dimension)))
        near = geometry.compute_collisions_points(tree, padded)
        inside = np.diff(geometry.compute_colliding_cells(context.mesh, near, padded).offsets) > 0
        context.comm.Allreduce(MPI.IN_PLACE, inside, op=MPI.LOR)
        points = np.vstack([points, drawn[inside]])
        if len(points) >= count:
            return points[:count]
    raise InputError("The mesh fills too little of its box to scatter sensors. List them instead.")


def sensor_layout(context: ProblemContext, experiment: PointKind, components: int) -> Measurements:
    """Return the readings of `simulate.sensors` at `simulate.times`, or else the file's."""
    given, source, rows = experiment.simulate.sensors, "simulate.sensors", None
    if given is None:
        file, timed = experiment.data.file, context.times is not None
        path = context.path(_file_names(experiment.data, file)[0])
        if not from_root(context.readers, lambda: os.path.exists(path)):
            raise InputError(
                f"There is no {path} to take the sensors from. Say how many there "
                "are, or where, with --sensors or simulate.sensors."
            )
        return read_sensors(context, experiment, file, timed=timed, components=components)
    if isinstance(given, int):
        points = _scattered(context, given, experiment.simulate.seed)
    elif isinstance(given, str):
        source = str(context.path(given))
        points, rows = from_root(context.readers, lambda: _listed(source, context.axes))
    elif all(np.size(point) == context.dimension for point in given):
        points = np.array([np.ravel(point) for point in given])
    else:
        raise InputError(f"Each point of simulate.sensors needs {context.dimension} coordinates.")
    rows = np.arange(1, len(points) + 1) if rows is None else rows
    times = None
    if (levels := context.times) is not None:
        own = experiment.simulate.times
        times = np.linspace(levels[0], levels[-1], own + 1)[1:] if isinstance(own, int) else own
    repeats = components * (1 if times is None else len(times))
    count = len(points) * repeats
    return replace(
        Measurements.blank(count, **_component_tags(count // components, components)),
        points=np.repeat(points, repeats, axis=0),
        times=None if times is None else np.tile(np.repeat(times, components), len(points)),
        rows=np.repeat(rows, repeats),
        source=source,
    )


def _listed(path: str, axes: str) -> tuple[Array, Array]:
    table = read_table(path)
    names: list[str | int] = [*axes] if table.has_header else [*range(1, len(axes) + 1)]
    points = np.column_stack([table.numbers(table.column(name)) for name in names])
    if (gaps := np.isnan(points).any(axis=1)).any():
        raise InputError(f"{path}, row {table.rows[gaps][0]}, lacks a coordinate. Fill it in.")
    return points, table.rows


def observe_sensors(
    context: ProblemContext,
    readings: Measurements,
    weights: Array,
    observed: fem.FunctionSpace | Expr,
) -> PointObservation:
    """Return the observation at the readings' points of a state's space, or of an expression."""
    points, rows, count = readings.points, readings.rows, readings.components
    if count > 1:
        points, rows, weights = points[::count], rows[::count], weights.reshape(-1, count)
    try:
        observation = PointObservation(observed, points, weights=weights)
    except PointsOutsideError as error:
        first = error.rows[0]
        unit = f" The file's are in {readings.units['x']}." if "x" in readings.units else ""
        raise InputError(
            f"{readings.source}, row {rows[first]}: the sensor at {tuple(points[first].tolist())} "
            f"is outside the mesh ({len(error.rows)} of {len(points)} are). {error.spans}{unit}"
        ) from None
    size = np.ptp(context.domain.describe()["bounding_box"], axis=0).max()
    if np.ptp(points, axis=0).any() and (reach := np.abs(points).max()) < _HUDDLED * size:
        warn(
            f"{readings.source}: all sensors are within {reach:.3g} of the origin, on a mesh that "
            f"is {size:.3g} across. Are they in the same units?"
        )
    if len(moved := rows[observation.moved]):
        warn(
            f"{readings.source}: moved {len(moved)} of {len(rows)} sensors from just outside the "
            f"mesh onto it ({listed_rows(moved)})."
        )
    return observation
