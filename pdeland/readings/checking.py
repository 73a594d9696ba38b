"""From a table with a row for each reading to complete, checked readings."""

from dataclasses import dataclass, field

from pdeland.errors import InputError
from pdeland.readings import missing
from pdeland.readings.columns.names import AXES, counts_from_start, key_of
from pdeland.readings.columns.roles import Roles, assign_roles, free_columns
from pdeland.readings.columns.units import require_one_unit
from pdeland.readings.tables import Column, Table
from pdeland.readings.times import Clock, Times, other_time_columns
from pdeland.readings.wide_tables import LongTable

import numpy as np

# A coordinate that varies by less than this fraction of the others' extent is constant.
_FLAT = 1e-7


@dataclass(frozen=True, eq=False)
class Readings:
    """Complete readings, in the file's order.

    Attributes:
        points: The coordinates, a row for each reading.
        values: The measured values. Vectors have a row each, with a column for each component.
        std: Each value's standard deviation, if the file has them.
        times: Each reading's time, likewise.
        experiments: Each reading's experiment, as text, likewise.
        rows: Each reading's line or row in the file, or its pixel, counted from 1.
        dropped: How many readings were left out for a missing value.
        units: The units that the headings state, by role. Only times are ever converted.
        value_name: The name of the value's column, or those of its components.
        columns: The headings of the columns that were used, by role.
        unused: The headings of the others.
        start: The date or clock time at which `times` is 0, if the file has such times.
    """

    points: np.ndarray
    values: np.ndarray
    std: np.ndarray | None
    times: np.ndarray | None
    experiments: np.ndarray | None
    rows: np.ndarray
    dropped: int
    units: dict[str, str]
    value_name: str
    columns: dict[str, list[str]] = field(default_factory=dict)
    unused: list[str] = field(default_factory=list)
    start: str | None = None


@dataclass(frozen=True)
class ReadOptions:
    """What the caller expects of a file. The attributes are options of `read_readings`."""

    dimension: int | None
    components: int | None
    timed: bool | None
    codes: list[float | str] | None
    clock: Clock


def listed_rows(rows: np.ndarray) -> str:
    """Return the first few rows for a message, as in "rows 2, 5"."""
    rows = np.unique(rows)
    return f"row{'s' * (rows.size > 1)} {', '.join(map(str, rows[:5]))}{', ...' * (rows.size > 5)}"


def checked_readings(source: LongTable, options: ReadOptions) -> tuple[Readings, list[str]]:
    """Return the readings, and the warnings about them."""
    table, notes = source.table, list(source.warnings)
    roles = assign_roles(table, source.choices, options.dimension, options.components)
    _fit_components(source, roles, options)
    axes = [axis for axis in AXES if axis in roles]
    axes, further = axes[: options.dimension], axes[len(axes[: options.dimension]) :]
    require_one_unit(table.source, [roles[axis][0] for axis in axes])
    require_one_unit(table.source, roles["value"] + roles.get("std", []))
    if not (table.has_header or source.choices) and len(axes) > 1:
        notes += _doubt_of_first_column(table, roles)
    codes = options.codes if source.may_have_codes else []
    data = {
        role: np.column_stack([_numbers(table, c, role, codes, notes) for c in roles[role]])
        for role in (*axes, "value", "std")
        if role in roles
    }
    points = np.hstack([data[axis] for axis in axes])
    gaps = {role: np.isnan(values).any(axis=1) for role, values in data.items()}
    times = _times(table, roles, points, options, notes)
    if times is not None:
        gaps["t"] = np.isnan(times.values)
    labels = table.labels(roles["experiment"][0]) if "experiment" in roles else None
    if labels is not None:
        gaps["experiment"] = labels == ""
    kept = _complete_rows(table, roles, gaps, notes)
    if "std" in data and (bad := kept[:, None] & (data["std"] <= 0)).any():
        problem = 'is not a positive deviation. Correct it, or set columns.std to "" to ignore it.'
        row, part = np.argwhere(bad)[0]
        raise table.error(roles["std"][part], int(row), problem)
    for axis in further:
        _require_constant(table, axis, roles.pop(axis)[0], points, kept)

    def headings(columns: list[Column]) -> list[str]:
        return [name for c in columns for name in source.origins.get(c, [c.header or str(c)])]

    def shaped(values: np.ndarray) -> np.ndarray:
        values = np.broadcast_to(values, data["value"].shape)[kept]
        return values[:, 0] if values.shape[1] == 1 else values

    units = {role: columns[0].unit for role, columns in roles.items()}
    units |= {"t": times.unit} if times else {}
    readings = Readings(
        points[kept],
        shaped(data["value"]),
        shaped(data["std"]) if "std" in data else None,
        times.values[kept] if times else None,
        None if labels is None else labels[kept],
        table.rows[kept],
        int((~kept).sum()),
        {role: unit for role, unit in units.items() if unit},
        ", ".join(column.name for column in roles["value"] if column.name) or "value",
        {role: headings(roles[role]) for role in (*axes, *sorted(set(roles) - set(axes)))},
        headings([c for c in free_columns(table, roles) if c.header or c.is_numeric])
        + source.unused,
        (times.start or None) if times else None,
    )
    return readings, notes


def _fit_components(source: LongTable, roles: Roles, options: ReadOptions) -> None:
    """Leave out a third component that only pads a plane vector, and refuse a wrong number."""
    table, parts = source.table, roles["value"]
    if len(roles.get("std", [])) not in (0, 1, len(parts)):
        raise InputError("columns.std must be one column, or one for each of columns.value.")
    count = options.components or options.dimension
    if count == 2 and len(parts) == 3 and not np.nan_to_num(table.numbers(parts[2])).any():
        for role in ("value", "std"):
            del roles.get(role, [])[2:]
    names = ", ".join(f'"{part.header}"' if part.header else str(part) for part in parts)
    if options.components == 1 and len(parts) > 1:
        raise InputError(
            f"{table.source} holds vectors, with the components {names}, but a scalar is needed "
            "here. Set columns.value to the one to use."
        )
    if options.components not in (None, len(parts)):
        raise InputError(
            f"{table.source}: vectors of {options.components} components are needed, but the "
            f"readings are {names}. Set columns.value to a list of {options.components} of: "
            f"{table.listing()}."
        )
    for column in free_columns(table, roles):
        if key_of(column) == "component" and "value" not in source.choices:
            found = set(np.char.lower(table.labels(column)).tolist())
            if len(found) > 1 and found <= {*"xyzuvw", "ux", "uy", "uz"}:
                raise InputError(
                    f"{table.source} has a row for each component of a vector, which is not "
                    "supported. Give each component a column, such as ux and uy."
                )


def _doubt_of_first_column(table: Table, roles: Roles) -> list[str]:
    first = roles["x"][0]
    if counts_from_start(table, first):
        return [
            f"{table.source} has no header, and {first}, which is taken for x, may only count the "
            "rows. Add a header row, or set columns."
        ]
    return []


def _numbers(
    table: Table, column: Column, role: str, codes: list[float | str] | None, notes: list[str]
) -> np.ndarray:
    """Return a column's numbers, with NaN in place of the codes for a missing value."""
    values = table.numbers(column)
    return _without_codes(table, column, values, role in ("value", "std"), codes, notes)


def _without_codes(
    table: Table,
    column: Column,
    values: np.ndarray,
    is_measured: bool,
    codes: list[float | str] | None,
    notes: list[str],
) -> np.ndarray:
    if codes == []:
        return values
    # A stated code such as 0 or -1 is a fair coordinate or time.
    if codes and is_measured:
        values = np.where(missing.stated_codes(values, codes), np.nan, values)
    sure, doubtful = missing.evident_codes(values)
    for found, verdict in (
        (sure, "is taken for a missing value. If it is a true one, set missing to []."),
        (
            doubtful & is_measured,
            "is kept, but looks like a code for a missing value. If it is one, set missing to it; "
            "if not, set missing to [].",
        ),
    ):
        if found.any():
            shown = " or ".join(f"{code:.10g}" for code in np.unique(values[found])[:3])
            rows = listed_rows(table.rows[found])
            notes.append(f"{table.source}, {rows}, {column}: {shown} {verdict}")
    return np.where(sure, np.nan, values)


def _times(
    table: Table, roles: Roles, points: np.ndarray, options: ReadOptions, notes: list[str]
) -> Times | None:
    """Return the times. Dates that only label readings at different places need not be legible."""
    guessed, is_stated = roles.pop("t?", None), options.clock != Clock()
    if guessed and options.timed is not False:
        roles["t"] = guessed
    if "t" not in roles:
        if options.timed or is_stated:
            raise InputError(
                f"{table.source} has no column for t. Add one, or set columns.t to one of these "
                f"headings or positions: {table.listing()}."
            )
        return None
    is_optional = guessed and not (options.timed or is_stated)
    is_optional = is_optional and len(np.unique(points, axis=0)) == len(points)
    try:
        times = options.clock.read(table, roles["t"], is_guessed=bool(guessed))
    except InputError as error:
        if not is_optional:
            raise
        notes.append(f"The times are not read. {error}")
        times = None
    if times is None or (is_optional and np.isnan(times.values).any()):
        del roles["t"]
        return None
    if times.warning and options.timed is not False:
        notes.append(times.warning)
    if not times.start:
        notes += _doubt_of_dates(table, roles, points, times) if options.timed is not False else []
        times.values[:] = _without_codes(
            table, roles["t"][0], times.values, False, options.codes, notes
        )
    return times


def _doubt_of_dates(table: Table, roles: Roles, points: np.ndarray, times: Times) -> list[str]:
    """Warn if only an unused column of dates tells some readings apart."""
    dates = other_time_columns(free_columns(table, roles))
    if not dates or "experiment" in roles:
        return []
    keys = np.column_stack([points, times.values])
    dated = np.column_stack([keys, np.unique(table.labels(dates[0]), return_inverse=True)[1]])
    if len(np.unique(dated, axis=0)) == len(np.unique(keys, axis=0)):
        return []
    return [
        f"{table.source}: the times in {roles['t'][0]} repeat where {dates[0]} differs, which is "
        "not used. Put the whole time in one column, and set columns.t to it."
    ]


def _complete_rows(
    table: Table, roles: Roles, gaps: dict[str, np.ndarray], notes: list[str]
) -> np.ndarray:
    kept = ~np.logical_or.reduce(list(gaps.values()))
    gappy = ", ".join(
        " or ".join(map(str, roles[role])) for role, lacking in gaps.items() if lacking.any()
    )
    if not kept.any():
        raise InputError(
            f"{table.source} has no complete reading: values are missing in {gappy or 'all rows'}. "
            "Fill them in, or choose other columns with columns."
        )
    if not kept.all():
        notes.append(
            f"{table.source}: dropped {(~kept).sum()} of {len(kept)} readings for missing values "
            f"in {gappy} ({listed_rows(table.rows[~kept])})."
        )
    return kept


def _require_constant(
    table: Table, axis: str, column: Column, points: np.ndarray, kept: np.ndarray
) -> None:
    given = table.numbers(column)[kept]
    given = given[~np.isnan(given)]
    if given.size and np.ptp(given) > _FLAT * np.ptp(points[kept], axis=0).max():
        raise InputError(
            f"{table.source}: {column} varies from {given.min():g} to {given.max():g}, but the "
            f'mesh is {points.shape[1]}-D. Set columns.{axis} to "" to ignore it, or use a mesh '
            "of more dimensions."
        )
