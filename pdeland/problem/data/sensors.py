"""Readings of the state at points: reading them, laying them out and observing them."""

import os
import re
import warnings
from datetime import date, time
from typing import Any

from pdeland.errors import InputError
from pdeland.operators.observation.observations import PointObservation
from pdeland.operators.observation.point_location import PointsOutsideError
from pdeland.problem.config import schema
from pdeland.problem.config.contents import Experiment
from pdeland.problem.config.schema import Key, Keys
from pdeland.problem.context import ProblemContext
from pdeland.problem.kind import Measurements
from pdeland.readings import Readings, read_readings
from pdeland.readings.checking import listed_rows
from pdeland.readings.columns.roles import check_choices
from pdeland.readings.tables import read_table
from pdeland.spaces.base import Array
from pdeland.spaces.collective import from_root

import numpy as np
from dolfinx import fem, geometry
from mpi4py import MPI
from ufl.core.expr import Expr

_MOST_SENSORS = 1_000_000
_MOST_DRAWS = 1000
# Experiments that differ in one of these keys take different readings from one file.
_CHOOSING_KEYS = ("sheet", "columns", "positions", "mask")
# Metres on a mesh in centimetres put all sensors within 0.01 of its size from the origin.
_HUDDLED = 0.02


def _sensors(value: Any, where: str) -> Any:
    if isinstance(value, list):
        return schema.list_of(schema.list_of(schema.number, bare=True))(value, where)
    check = schema.file_name if isinstance(value, str) else schema.whole(1, _MOST_SENSORS)
    return check(value, where)


def _start(value: Any, where: str) -> str:
    # TOML has dates and times of its own, which the summary could not store.
    return str(value) if isinstance(value, date | time) else schema.text(value, where)


def _codes(value: Any, where: str) -> list[float | str]:
    return [
        code if isinstance(code, str) else schema.number(code, where)
        for code in (value if isinstance(value, list) else [value])
    ]


_NUMBERS = schema.list_of(schema.number, bare=True)
READER_KEYS: Keys = {
    "columns": Key(lambda value, _: check_choices(value)),
    "sheet": Key(schema.name_or_number),
    "encoding": Key(schema.text),
    "decimal": Key(schema.choice(".", ",")),
    "delimiter": Key(schema.text),
}
# The keys of [data] for a kind that is read at points.
POINT_KEYS: Keys = {
    **READER_KEYS,
    "missing": Key(_codes),
    "positions": Key(schema.file_name),
    "extent": Key(schema.list_of(_NUMBERS)),
    "origin": Key(schema.choice("upper", "lower")),
    "mask": Key(schema.file_name),
    "scale": Key(_NUMBERS),
    "offset": Key(_NUMBERS),
}
# The further keys of [data], for a kind whose readings have times.
TIME_KEYS: Keys = {
    "start": Key(_start),
    "time_unit": Key(schema.text),
    "time_format": Key(schema.text),
    "time_zone": Key(schema.text),
}
SENSOR_KEYS: Keys = {"sensors": Key(_sensors)}


def _own_rows(context: ProblemContext, experiment: Experiment, file: str, table: Readings) -> Array:
    """Choose an experiment's rows, in a file that may hold those of others."""
    path = context.settings.path.parent / file
    sharing = [
        other.name
        for other in context.settings.experiments
        if file in (other.data["file"], other.data["reference"])
        and all(other.data.get(key) == experiment.data.get(key) for key in _CHOOSING_KEYS)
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
        message = f"{path}: no [[experiment]] uses the readings of {', '.join(unused[:20])}."
        warnings.warn(message, stacklevel=2)
    return np.asarray(table.experiments == experiment.name)


def _file_names(experiment: Experiment, file: str) -> list[str]:
    """Expand "u{x,y}.tif", which names an image for each component."""
    match = re.fullmatch(r"(.*)\{(.*,.*)\}(.*)", file)
    if match is None or experiment.data.get("extent") is None:
        return [file]
    return [f"{match[1]}{part.strip()}{match[3]}" for part in match[2].split(",")]


def _by_component(labels: dict[str, Array], count: int) -> dict[str, Array]:
    if count == 1:
        return labels
    component = np.tile(list("xyz"[:count]), len(labels["x"]))
    return {name: np.repeat(own, count) for name, own in labels.items()} | {"component": component}


def read_sensors(
    context: ProblemContext, experiment: Experiment, file: str, *, timed: bool, components: int = 1
) -> Measurements:
    """Read an experiment's readings, with their times if `timed`.

    With several `components` they are vectors, which come flat, one point after the other.
    """
    paths = [context.path(name) for name in _file_names(experiment, file)]
    options = {key: experiment.data.get(key) for key in (*POINT_KEYS, *TIME_KEYS)}
    options |= {key: context.path(name) for key in ("positions", "mask") if (name := options[key])}
    options |= {"dimension": context.dimension, "components": components, "timed": timed}
    key, source = (file, repr(options)), ", ".join(map(str, paths))
    table = context.once(key, lambda: read_readings(paths, comm=context.readers, **options))
    own = _own_rows(context, experiment, file, table)
    labels = dict(zip(context.axes, table.points[own].T, strict=True))
    columns, unused = dict(table.columns), list(table.unused)
    if table.times is not None and timed:
        labels["t"] = table.times[own]
    elif table.times is not None:
        _doubt_series(source, table.points[own], table.times[own])
        unused += columns.pop("t")
    if "std" in columns and not _uses_deviations(experiment):
        unused += columns.pop("std")
    # A shared file's dropped rows count once.
    is_first = context.once((key, "first"), lambda: experiment.name) == experiment.name
    return Measurements(
        table.values[own].ravel(),
        _by_component(labels, components),
        None if table.std is None else table.std[own].ravel(),
        source,
        np.repeat(table.rows[own], components),
        table.units,
        table.dropped * components * is_first,
        columns,
        unused,
        table.start,
    )


def _uses_deviations(experiment: Experiment) -> bool:
    data = experiment.data
    return data["noise_std"] in (None, "column") and data["noise_level"] is None


def _doubt_series(source: str, points: Array, times: Array) -> None:
    if len(np.unique(np.column_stack([points, times]), axis=0)) > len(np.unique(points, axis=0)):
        warnings.warn(
            f"{source} has readings of one place at several times, but the model is stationary, "
            'so they count as repeats. If that is meant, set data.columns.t to "".',
            stacklevel=2,
        )


def _scattered(context: ProblemContext, count: int, seed: int) -> Array:
    """Draw points uniformly in the mesh, the same on any partition."""
    low, high = np.array(context.domain.describe()["bounding_box"])
    generator, tree = (
        np.random.default_rng([seed, 0]),
        geometry.bb_tree(context.mesh, context.dimension),
    )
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


def sensor_layout(
    context: ProblemContext,
    experiment: Experiment,
    times: Array | None = None,
    *,
    components: int = 1,
) -> Measurements:
    """Return the readings of `simulate.sensors` at each of `times`, or else those of the file."""
    given, source, rows = context.settings["simulate"]["sensors"], "simulate.sensors", None
    if given is None:
        file = experiment.data["file"]
        path = context.path(_file_names(experiment, file)[0])
        if not from_root(context.readers, lambda: os.path.exists(path)):
            raise InputError(
                f"There is no {path} to take the sensors from. Say how many there "
                "are, or where, with --sensors or simulate.sensors."
            )
        return read_sensors(
            context, experiment, file, timed=times is not None, components=components
        )
    if isinstance(given, int):
        points = _scattered(context, given, context.settings["simulate"]["seed"])
    elif isinstance(given, str):
        source = str(context.path(given))
        points, rows = from_root(context.readers, lambda: _listed(source, context.axes))
    elif all(np.size(point) == context.dimension for point in given):
        points = np.array([np.ravel(point) for point in given])
    else:
        raise InputError(f"Each point of simulate.sensors needs {context.dimension} coordinates.")
    rows = np.arange(1, len(points) + 1) if rows is None else rows
    repeats = 1 if times is None else len(times)
    labels = dict(zip(context.axes, np.repeat(points, repeats, axis=0).T, strict=True))
    if times is not None:
        labels["t"] = np.tile(times, len(points))
    rows = np.repeat(rows, repeats * components)
    labels = _by_component(labels, components)
    return Measurements(np.zeros(len(rows)), labels, source=source, rows=rows)


def _listed(path: str, axes: str) -> tuple[Array, Array]:
    table = read_table(path)
    keys: Any = axes if table.has_header else range(1, len(axes) + 1)
    points = np.column_stack([table.numbers(table.column(key)) for key in keys])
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
    assert points is not None and rows is not None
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
        warnings.warn(
            f"{readings.source}: all sensors are within {reach:.3g} of the origin, on a mesh that "
            f"is {size:.3g} across. Are they in the same units?",
            stacklevel=2,
        )
    if len(moved := rows[observation.moved]):
        warnings.warn(
            f"{readings.source}: moved {len(moved)} of {len(rows)} sensors from just outside the "
            f"mesh onto it ({listed_rows(moved)}).",
            stacklevel=2,
        )
    return observation
