"""A survey from a file in the unified data format, or from a table."""

import os
from pathlib import Path

from pdeland.errors import InputError, require_number
from pdeland.files.text import FilePath, read_bytes, read_text
from pdeland.readings.surveys.columns import Columns
from pdeland.readings.surveys.coordinates import ByAxis, around_body, arranged, coordinates
from pdeland.readings.surveys.survey import Survey
from pdeland.readings.surveys.unified import is_unified, read_unified
from pdeland.readings.tables import read_table
from pdeland.spaces.arrays import real_array
from pdeland.spaces.base import Array

import numpy as np
from numpy.typing import ArrayLike

_BINARY_SUFFIXES = (".npy", ".npz", ".mat", ".xlsx", ".xlsm", ".xls", ".ods")
# No survey has a typical error above this, so larger numbers are percentages.
_LARGEST_FRACTION = 0.5
# Exports write a remote electrode's coordinate as 9999999 or the like.
_REMOTE_MARKS = [sign * (10.0**digits - 1) for digits in range(5, 10) for sign in (1, -1)]


def read_survey(
    path: FilePath,
    *,
    electrodes: FilePath | ArrayLike | None = None,
    spacing: float | None = None,
    surface: float | None = None,
    dimension: int | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    delimiter: str | None = None,
) -> Survey:
    """Read a survey in the unified data format, or a table. Involves no other rank.

    The readings need the columns a, b, m and n, and one of R, u and i, or rhoa. The columns k, err
    and valid are used if they are there.

    Args:
        path: The file.
        electrodes: For a table: the positions, as a table with the columns x, z and perhaps y, or
            as an array. It needs neither this nor `spacing` if it has the columns ax, az, bx, ….
        spacing: For a table: the distance between electrodes on a level, straight line.
        surface: The elevation of a level surface, for electrodes that lie below it.
        dimension: 2 for a profile or 3. By default electrodes along one line make a profile.
        sheet: As for `read_readings`, like `encoding`, `decimal` and `delimiter`.

    Raises:
        InputError: The file is missing, damaged or ambiguous.
    """
    path = Path(path)
    if dimension not in (None, 2, 3):
        raise InputError(f"dimension must be 2 or 3, but it is {dimension!r}.")
    is_text = path.suffix.lower() not in _BINARY_SUFFIXES and read_bytes(path, 2) != b"PK"
    topography, notes = None, list[str]()
    marks = {"decimal": decimal, "delimiter": delimiter}
    if is_text and is_unified(text := read_text(path, encoding)):
        unused = {"electrodes": electrodes, "spacing": spacing, "sheet": sheet, **marks}
        for name, value in unused.items():
            if value is not None:
                raise InputError(f"{name} is for tables, and {path} is in the unified format.")
        places, readings, *rest = map(Columns, read_unified(text, str(path)))
        points, topography = coordinates(places), coordinates(rest[0]) if rest else None
        abmn = _numbers(readings, len(points["x"]), notes)
    else:
        readings = Columns(read_table(path, sheet=sheet, encoding=encoding, **marks))
        points, abmn = _electrodes_of_table(readings, electrodes, spacing, notes)
    is_on_ground = topography is not None or surface is not None
    ring = None if is_on_ground else around_body(points, abmn, dimension, notes)
    positions, heights = (
        arranged(points, topography, abmn, dimension, notes) if ring is None else (ring, None)
    )
    if heights is not None and surface is not None:
        raise InputError(f"{path} has its own topography. Remove that, or surface.")
    if heights is not None and heights[:, -1].any() and not positions[:, -1].any():
        positions = _draped(positions, heights, notes)
    values = _values(readings, notes)
    if readings.filled("ip") is not None:
        notes.append("The file's induced polarisation is not used.")
    return Survey(
        positions,
        abmn,
        **values,
        error=_errors(readings, values.get("resistance"), notes),
        surface=surface if heights is None else heights,
        is_body=ring is not None,
        notes=tuple(notes),
    )


def _draped(positions: Array, heights: Array, notes: list[str]) -> Array:
    """Lift electrodes without elevations onto the topography, unless it only lies around them."""
    from pdeland.meshes.generators.terrain import interpolated

    low, high = positions[:, :-1].min(axis=0), positions[:, :-1].max(axis=0)
    among = ((low <= heights[:, :-1]) & (heights[:, :-1] <= high)).all(axis=1)
    if not heights[among, -1].any() and (among.any() or np.abs(heights[:, -1]).min() == 0):
        return positions
    notes.append("The electrodes have no elevations, so they were put on the file's topography.")
    return np.column_stack([positions[:, :-1], interpolated(heights)(positions[:, :-1])])


def _numbers(readings: Columns, count: int | None, notes: list[str]) -> Array:
    """Return abmn. Pole arrays may leave out b or n, or leave their cells empty."""
    if missing := [role for role in "am" if role not in readings]:
        raise InputError(
            f"{readings.table.source} has no column {missing[0]}. A survey needs a, b, m and n, "
            f"and its columns are: {readings.table.listing()}."
        )
    abmn = np.zeros((len(readings["a"]), 4))
    for column, role in zip(abmn.T, "abmn", strict=True):
        if role not in readings:
            notes.append(f"There is no column {role}, so that electrode was taken to be remote.")
            continue
        column[:] = np.nan_to_num(readings[role]) if role in "bn" else readings[role]
        is_number = (column == column.round()) & (column >= -1) & (column <= (count or 10**5))
        problem = f"is not an electrode's number{f' from 1 to {count}' * bool(count)}, nor 0"
        readings.refuse(role, ~is_number, f"{problem} for a remote one. Correct it.")
    if (abmn[:, ::2] == 0).any() and ((abmn < 0).any() or abmn.max() + 1 == count):
        raise InputError(
            f"{readings.table.source} seems to count its electrodes from 0. Add 1 to a, b, m and "
            "n: 0 stands for a remote electrode."
        )
    return np.maximum(abmn, 0).astype(int)


def _electrodes_of_table(
    readings: Columns,
    electrodes: FilePath | ArrayLike | None,
    spacing: float | None,
    notes: list[str],
) -> tuple[ByAxis, Array]:
    if electrodes is not None and spacing is not None:
        raise InputError("Give electrodes or spacing, not both.")
    if spacing is not None:
        abmn = _numbers(readings, None, notes)
        return {"x": require_number("spacing", spacing) * np.arange(abmn.max())}, abmn
    if isinstance(electrodes, str | os.PathLike):
        points = _listed(Path(electrodes))
    elif electrodes is not None:
        given = real_array(electrodes, "electrodes")
        given = given[:, None] if given.ndim == 1 else given
        if given.ndim != 2 or not 1 <= given.shape[1] <= 3 or not np.isfinite(given).all():
            raise InputError("electrodes needs a row for each: x, or x and z, or x, y and z.")
        points = dict(zip(("x", "xz", "xyz")[given.shape[1] - 1], given.T, strict=True))
    elif "ax" in readings:
        return _from_positions(readings)
    else:
        _numbers(readings, None, notes)
        raise InputError(
            f"{readings.table.source} does not say where its electrodes are. Give electrodes, a "
            "table with the columns x and z, or spacing. If a, b, m and n are positions, call "
            "them ax, bx, mx and nx."
        )
    return points, _numbers(readings, len(points["x"]), notes)


def _listed(path: Path) -> ByAxis:
    """Read a table of electrodes, in the order of their numbers if it has any."""
    table = read_table(path)
    points = coordinates(Columns(table))
    for column in table.columns:
        if column.name.casefold().strip(".") in ("electrode", "number", "no", "nr", "id", "label"):
            numbers = table.numbers(column)
            if not np.array_equal(np.sort(numbers), np.arange(len(numbers)) + 1):
                raise InputError(f"{path}, {column}, must have each number from 1 up once.")
            return {axis: values[np.argsort(numbers)] for axis, values in points.items()}
    return points


def _from_positions(readings: Columns) -> tuple[ByAxis, Array]:
    axes = list(coordinates(readings, "a"))
    places = np.full((len(readings["ax"]), 4, len(axes)), np.nan)
    for index, name in enumerate("abmn"):
        if name in "am" or name + "x" in readings:
            own = coordinates(readings, name)
            if list(own) != axes:
                raise InputError(
                    f"{readings.table.source} must give {' and '.join(axes)} for each electrode."
                )
            places[:, index] = np.column_stack(list(own.values()))
    is_near = ~(np.isnan(places) | np.isin(places, _REMOTE_MARKS))[..., 0]
    for index, name in enumerate("abmn"):
        for axis, values in zip(axes, places[:, index].T, strict=True):
            readings.refuse(name + axis, is_near[:, index] & np.isnan(values), "is missing.")
    points, numbers = np.unique(places[is_near], axis=0, return_inverse=True)
    abmn = np.zeros(is_near.shape, dtype=int)
    abmn[is_near] = numbers.ravel() + 1
    return dict(zip(axes, points.T, strict=True)), abmn


def _values(readings: Columns, notes: list[str]) -> dict[str, Array]:
    """Prefer a resistance, which does not depend on anyone's geometric factors."""
    r, rhoa, k, u, i = map(readings.filled, ("r", "rhoa", "k", "u", "i"))
    k = None if k is None or (k == 1).all() else k  # Ones stand for factors that are not known.
    with np.errstate(all="ignore"):
        if r is None and rhoa is not None and k is not None:
            r = rhoa / k
        elif r is None and u is not None and i is not None:
            r = u / i
        if u is None and i is not None and r is not None:
            u = r * i
    name, values = ("apparent_resistivity", rhoa) if r is None else ("resistance", r)
    if values is None:
        return {}
    values = np.where(np.isfinite(values), values, np.nan)
    if "valid" in readings and (invalid := readings["valid"] == 0).any():
        if invalid.all():
            notes.append("The column valid is 0 throughout, so it was taken to be unused.")
        else:
            notes.append(f"The file marks {invalid.sum()} readings as not valid.")
            values[invalid] = np.nan
    return {name: values} | ({} if u is None else {"voltage": u})


def _errors(readings: Columns, resistance: Array | None, notes: list[str]) -> Array | None:
    if (errors := readings.filled("err")) is None or not (errors > 0).any():
        return None
    errors = np.maximum(errors, 0.0)  # Instruments mark an unknown one with −1.
    if readings.unit("err").lower().endswith(("ohm", "ω")):
        if resistance is None:
            raise InputError(f"{readings.table.source} has errors in Ω, which need a column R.")
        return np.divide(errors, np.abs(resistance), out=0 * errors, where=np.abs(resistance) > 0)
    if not readings.unit("err") and np.median(errors[errors > 0]) > _LARGEST_FRACTION:
        notes.append("The file's errors are too large for fractions, and were read as percentages.")
        return errors / 100
    return errors
