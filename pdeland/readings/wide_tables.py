"""Tables with a column for each time or each sensor, as tables with a row for each reading."""

import re
from collections import defaultdict
from dataclasses import dataclass, field, replace
from pathlib import Path

from pdeland.errors import InputError
from pdeland.files.text import FilePath
from pdeland.readings.columns import roles as assigning
from pdeland.readings.columns.names import (
    AXES,
    COUNTABLE,
    STD,
    counts_rows,
    is_identifier,
    key_of,
    words,
)
from pdeland.readings.columns.roles import Choices, keys_of
from pdeland.readings.columns.units import require_one_unit
from pdeland.readings.columns.vectors import subject_of
from pdeland.readings.tables import Column, Table, read_table
from pdeland.readings.tables.headings import split_unit

import numpy as np

_TIME_SETTING = re.compile(
    r"(?i)(?:^|[,;:] ?)(?:t|time) ?= ?([-+]?[\d.]+(?:e[-+]?\d+)?) ?[(\[]?([^\W\d]*)[)\]]?(?=[,;]|$)"
)


@dataclass(frozen=True)
class LongTable:
    """A table with a row for each reading.

    Attributes:
        table: The table.
        choices: The roles that are settled.
        origins: The file's own headings behind each column that was put together.
        unused: The file's headings that are in no column.
        warnings: What the user should know.
        may_have_codes: Whether codes for a missing value may still be in the table.
    """

    table: Table
    choices: Choices
    origins: dict[Column, list[str]] = field(default_factory=dict)
    unused: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    may_have_codes: bool = True


def _taken(column: Column, rows: np.ndarray) -> Column:
    cells = column.cells
    own = cells[rows] if isinstance(cells, np.ndarray) else [cells[row] for row in rows.tolist()]
    return replace(column, cells=own)


def by_time(table: Table, choices: Choices) -> LongTable:
    """Stack columns with headings such as "T (K) @ t=0.5", which COMSOL writes.

    Other settings after the @ name the experiment, if they differ between columns.
    """
    groups: defaultdict[str, list[Column]] = defaultdict(list)
    for column in table.columns:
        if match := re.fullmatch(r".+? ?@ ?(.+=.+)", column.header):
            groups[match[1]].append(column)
    if not groups:
        return LongTable(table, choices)
    stacked = {column for group in groups.values() for column in group}
    plain = [column for column in table.columns if column not in stacked]
    # A full heading or a position chooses one time.
    keys = keys_of(choices.get("value"))
    chosen = [c for c in table.columns if c in stacked and {c.header, c.position} & set(keys)]
    kept = {s: g for s, g in groups.items() if not chosen or set(g) & set(chosen)}
    if chosen:
        places = [table.column(key).position for key in keys]
        choices = {**choices, "value": places}
    headings = [[c.header.partition("@")[0].strip() for c in group] for group in kept.values()]
    if any(own != headings[0] for own in headings):
        raise InputError(
            f"{table.source} does not have the same quantities at every time. Set columns.value "
            f"to one of: {table.listing()}."
        )
    count, width = len(table.rows), len(table.columns)
    rows = np.tile(np.arange(count), len(kept))
    columns, origins = [_taken(column, rows) for column in plain], {}
    for heading, alike in zip(headings[0], zip(*kept.values(), strict=True), strict=True):
        numbers = np.concatenate([table.numbers(column) for column in alike])
        columns.append(Column(alike[0].position, heading, *split_unit(heading), numbers))
        origins[columns[-1]] = [column.header for column in alike]
    times = [match for setting in kept if (match := _TIME_SETTING.search(setting))]
    if len(times) == len(kept) and "t" not in choices:
        each = [Column(0, f"@ {m[0].strip(',;: ')}", "t", m[2], [m[1]]) for m in times]
        require_one_unit(table.source, each)
        cells = [match[1] for match in times for _ in range(count)]
        columns.append(Column(width + 1, "@ t", "t", times[0][2], cells))
        choices = {**choices, "t": width + 1}
    cases = [re.sub(r"^\d+(?::|$)", "", _TIME_SETTING.sub("", s)).strip(",; ") for s in kept]
    if len(set(cases)) > 1 and "experiment" not in choices:
        cells = [case for case in cases for _ in range(count)]
        columns.append(Column(width + 2, "@", "experiment", "", cells))
        choices = {**choices, "experiment": width + 2}
    unused = [c.header for setting, group in groups.items() if setting not in kept for c in group]
    return LongTable(
        replace(table, columns=columns, rows=table.rows[rows]), choices, origins, unused
    )


def _places(path: FilePath, encoding: str | None) -> tuple[list[str], dict[str, Column]]:
    """Return the sensors' names, and the columns of their coordinates and deviations."""
    table = read_table(path, encoding=encoding)
    roles: assigning.Roles = {}
    assigning.assign_labels(table, roles, {"t": None, "experiment": None})
    if not table.has_header:
        roles = {axis: [column] for axis, column in zip(AXES, table.columns[1:], strict=False)}
    free = assigning.free_columns(table, roles)
    if deviations := [c for c in free if STD.fullmatch(key_of(c)) and not subject_of(c)]:
        roles["std"] = deviations
    free = [column for column in free if column not in deviations and table.labels(column).any()]
    named = [c for c in free if re.search("sensor|name|label|channel|station|probe", key_of(c))]
    if "x" not in roles or not free:
        raise InputError(
            f"{path} needs a column of sensors' names, and columns x, y and so on. It has: "
            f"{table.listing()}."
        )
    naming = (named or [column for column in free if not column.is_numeric] or free)[0]
    labels, seen = table.labels(naming).tolist(), set()
    for index, label in enumerate(labels):
        if not label or label.casefold() in seen:
            raise table.error(naming, index, "is empty or repeated. Give each sensor one row.")
        seen.add(label.casefold())
    places = {}
    for role, (column, *_) in roles.items():
        numbers = table.numbers(column)
        if np.isnan(numbers).any():
            raise table.error(column, int(np.isnan(numbers).argmax()), "is missing. Fill it in.")
        places[role] = replace(column, cells=numbers)
    return labels, places


def _sensor_of(column: Column, sensors: dict[str, int]) -> int | None:
    """Return the sensor that a heading is, or else the only one that it names, as "S1 temp"."""
    for text in (column.header, column.name):
        if text.casefold() in sensors:
            return sensors[text.casefold()]
    key = f" {key_of(column)} "
    found = [index for name, index in sensors.items() if f" {words(name)} " in key]
    return found[0] if len(found) == 1 else None


def by_sensor(table: Table, choices: Choices, path: FilePath, encoding: str | None) -> LongTable:
    """Join a logger's table, with a column or a name for each sensor, to the sensors' places."""
    labels, places = _places(path, encoding)
    sensors = {label.casefold(): index for index, label in enumerate(labels)}
    if set(choices) & set(AXES):
        raise InputError(f"The coordinates come from {path}. Remove x, y and z from columns.")
    roles = assigning.chosen_roles(table, choices)
    free = assigning.free_columns(table, roles)
    owners = {column: s for column in free if (s := _sensor_of(column, sensors)) is not None}
    # A column that has a sensor's very name comes before those that only mention it.
    for form in (str, str.casefold):
        exact = {c for c, s in owners.items() if form(labels[s]) in (form(c.header), form(c.name))}
        served = {owners[column] for column in exact}
        owners = {c: s for c, s in owners.items() if c in exact or s not in served or subject_of(c)}
    if owners and "value" not in choices:
        source, which = _stacked(table, choices, owners, labels, path)
    else:
        naming, which = _named_rows(table, free, sensors, path)
        others = [column for column in table.columns if column is not naming]
        source = LongTable(replace(table, columns=others), choices)
    if silent := [labels[index] for index in np.setdiff1d(range(len(labels)), which)]:
        source.warnings.append(
            f"{table.source} has no readings of {', '.join(silent[:20])}, which {path} lists."
        )
    columns, settled = list(source.table.columns), dict(source.choices)
    has_own_std = "std" in settled or any(STD.fullmatch(key_of(column)) for column in columns)
    for offset, (role, column) in enumerate(places.items(), len(table.columns) + 3):
        if role != "std" or not has_own_std:
            columns.append(replace(_taken(column, which), position=offset))
            source.origins[columns[-1]] = [f"{column.header or role} of {Path(path).name}"]
            settled[role] = offset
    return replace(source, table=replace(source.table, columns=columns), choices=settled)


def _names_sensors(table: Table, column: Column, sensors: dict[str, int]) -> bool:
    if column.is_numeric and not (key_of(column) and is_identifier(table, column)):
        return False
    return any(label.casefold() in sensors for label in set(table.labels(column).tolist()))


def _named_rows(
    table: Table, free: list[Column], sensors: dict[str, int], path: FilePath
) -> tuple[Column, np.ndarray]:
    """Return the column that names the sensors, and each row's sensor."""
    found = [column for column in free if _names_sensors(table, column, sensors)]
    if len(found) != 1:
        raise InputError(
            f"{table.source} needs a column for each sensor of {path} ({', '.join([*sensors][:20])}"
            f"), or else just one column of their names. It has: {table.listing()}."
        )
    which = np.array([sensors.get(name.casefold(), -1) for name in table.labels(found[0]).tolist()])
    if (which < 0).any():
        raise table.error(found[0], int(which.argmin()), f"is not in {path}. Add its place there.")
    return found[0], which


def _stacked(
    table: Table, choices: Choices, owners: dict[Column, int], labels: list[str], path: FilePath
) -> tuple[LongTable, np.ndarray]:
    """Return the readings row by row, and each one's sensor."""
    parts: dict[str, dict[int, Column]] = {"value": {}, "std": {}}
    for column, sensor in owners.items():
        role = "std" if subject_of(column) and column.name != labels[sensor] else "value"
        if parts[role].setdefault(sensor, column) is not column:
            raise InputError(
                f"{table.source}: {parts[role][sensor]} and {column} both belong to the sensor "
                f"{labels[sensor]}. In {path}, name it by the whole heading of the one to read."
            )
    which = list(parts["value"])
    if not which or (parts["std"] and set(parts["std"]) != set(which)):
        raise InputError(f"{table.source} needs a deviation for every sensor, or for none.")
    if "std" in choices:
        parts["std"] = {}
    rows = np.repeat(np.arange(len(table.rows)), len(which))
    others = replace(table, columns=[column for column in table.columns if column not in owners])
    roles = assigning.chosen_roles(others, choices)
    assigning.assign_labels(others, roles, {**dict.fromkeys(AXES), **choices})
    assigning.assign_other_time(others, roles, choices)
    strays = [
        column.header
        for column in assigning.free_columns(others, roles)
        if column.is_numeric and not (is_identifier(table, column) or STD.fullmatch(key_of(column)))
        if not (COUNTABLE.fullmatch(key_of(column)) and counts_rows(table, column))
    ]
    columns, origins, settled = [_taken(c, rows) for c in others.columns], {}, dict(choices)
    for position, (role, own) in enumerate(parts.items(), len(table.columns) + 1):
        if own:
            alike = [own[sensor] for sensor in which]
            require_one_unit(table.source, alike)
            numbers = np.column_stack([table.numbers(column) for column in alike]).ravel()
            unit = next((column.unit for column in alike if column.unit), "")
            columns.append(Column(position, role, role, unit, numbers))
            origins[columns[-1]], settled[role] = [column.header for column in alike], position
    stray = f"{table.source}: left out {', '.join(strays[:20])}, for which {path} has no place."
    long = replace(table, columns=columns, rows=table.rows[rows])
    source = LongTable(long, settled, origins, warnings=[stray] * bool(strays))
    return source, np.tile(which, len(table.rows))
