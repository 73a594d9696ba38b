"""Tables with a column for each time or each sensor, as tables with a row for each reading."""

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path

from pdeland.errors import InputError
from pdeland.files.text import FilePath
from pdeland.readings.columns import names
from pdeland.readings.columns.names import AXES, COUNTABLE, STD, counts_rows, key_of
from pdeland.readings.columns.roles import Choices, Roles, keys_of
from pdeland.readings.columns.units import require_one_unit
from pdeland.readings.columns.vectors import subject_of
from pdeland.readings.tables import Column, Table, read_table
from pdeland.readings.tables.headings import split_unit

import numpy as np

_TIME_SETTING = re.compile(
    r"(?i)(?:^|[,;:] ?)(?:t|time) ?= ?([-+]?[\d.]+(?:e[-+]?\d+)?) ?[(\[]?([^\W\d]*)[)\]]?(?=[,;]|$)"
)


@dataclass
class LongTable:
    """A table with a row for each reading.

    Attributes:
        table: The table.
        choices: The roles that are settled.
        unused: The file's headings that are in no column.
        warnings: What the user should know.
        may_have_codes: Whether codes for a missing value may still be in the table.
    """

    table: Table
    choices: Choices
    unused: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    may_have_codes: bool = True

    def add(self, column: Column, role: str | None = None) -> None:
        """Add or replace a column, and settle its role if it has one."""
        self.table = self.table.updated([column])
        if role:
            self.choices = {**self.choices, role: column.position}

    def add_coordinates(self, by_axis: Iterable[np.ndarray], origin: str) -> None:
        """Add the columns x, y and so on, which `origin` gave."""
        for axis, cells in zip(AXES, by_axis, strict=False):
            self.add(Column(len(self.table.columns) + 1, axis, axis, "", cells, [origin]), axis)


def by_time(table: Table, choices: Choices) -> LongTable:
    """Stack columns with headings such as "T (K) @ t=0.5", which COMSOL writes."""
    groups = _by_setting(table.columns)
    if not groups:
        return LongTable(table, choices)
    # A full heading or a position chooses one time.
    keys = keys_of(choices.get("value"))
    if chosen := _by_setting(c for c in table.columns if {c.header, c.position} & set(keys)):
        choices = {**choices, "value": [table.column(key).position for key in keys]}
    kept = [setting for setting in groups if setting in chosen] or [*groups]
    plain = table.without(set(chain(*groups.values())))
    long = LongTable(plain.at(np.tile(np.arange(len(table.rows)), len(kept))), choices)
    _add_quantities(long, table, [groups.pop(setting) for setting in kept])
    _add_times(long, table, kept)
    _add_experiments(long, table, kept)
    long.unused = [column.header for column in chain(*groups.values())]
    return long


def _by_setting(columns: Iterable[Column]) -> dict[str, list[Column]]:
    """Return those that have settings after an @, grouped by them."""
    groups = defaultdict(list)
    for column in columns:
        if match := re.fullmatch(r".+? ?@ ?(.+=.+)", column.header):
            groups[match[1]].append(column)
    return groups


def _add_quantities(long: LongTable, wide: Table, groups: list[list[Column]]) -> None:
    """Each heading before the @ becomes one column."""
    headings = [[column.header.partition("@")[0].strip() for column in group] for group in groups]
    if any(own != headings[0] for own in headings):
        raise InputError(
            f"{wide.source} does not have the same quantities at every time. Set columns.value "
            f"to one of: {wide.listing()}."
        )
    for heading, *alike in zip(headings[0], *groups, strict=True):
        numbers, origins = np.concatenate([*map(wide.numbers, alike)]), [c.header for c in alike]
        long.add(Column(alike[0].position, heading, *split_unit(heading), numbers, origins))


def _add_times(long: LongTable, wide: Table, settings: list[str]) -> None:
    """The setting t gives the time, if all columns have it."""
    times = [match for setting in settings if (match := _TIME_SETTING.search(setting))]
    if len(times) == len(settings) and "t" not in long.choices:
        each = [Column(0, f"@ {m[0].strip(',;: ')}", "t", m[2], [m[1]]) for m in times]
        require_one_unit(wide.source, each)
        cells = [match[1] for match in times for _ in range(len(wide.rows))]
        long.add(Column(len(wide.columns) + 1, "@ t", "t", times[0][2], cells), "t")


def _add_experiments(long: LongTable, wide: Table, settings: list[str]) -> None:
    """Other settings name the experiment, if they differ between columns."""
    cases = [re.sub(r"^\d+(?::|$)", "", _TIME_SETTING.sub("", s)).strip(",; ") for s in settings]
    if len(set(cases)) > 1 and "experiment" not in long.choices:
        cells = [case for case in cases for _ in range(len(wide.rows))]
        long.add(Column(len(wide.columns) + 2, "@", "experiment", "", cells), "experiment")


def by_sensor(table: Table, choices: Choices, path: FilePath, encoding: str | None) -> LongTable:
    """Join a logger's table, with a column or a name for each sensor, to the sensors' places."""
    sensors = _Sensors(path, encoding)
    if set(choices) & set(AXES):
        raise InputError(f"The coordinates come from {path}. Remove x, y and z from columns.")
    free = Roles(table, choices).free()
    if "value" not in choices and (owners := sensors.of_columns(free)):
        long, which = _stacked(table, choices, owners, sensors)
    else:
        naming, which = sensors.of_rows(table, free)
        long = LongTable(table.without([naming]), choices)
    if silent := [sensors.labels[i] for i in np.setdiff1d(range(len(sensors.labels)), which)]:
        long.warnings.append(
            f"{table.source} has no readings of {', '.join(silent[:20])}, which {path} lists."
        )
    has_std = "std" in long.choices or any(STD.fullmatch(key_of(c)) for c in long.table.columns)
    for position, (role, column) in enumerate(sensors.places.items(), len(table.columns) + 3):
        if role != "std" or not has_std:
            origin = f"{column.header or role} of {Path(path).name}"
            long.add(replace(column.at(which), position=position, origins=[origin]), role)
    return long


class _Sensors:
    """A table of positions: the sensors' `labels`, and their coordinates and deviations by role."""

    def __init__(self, path: FilePath, encoding: str | None) -> None:
        table = read_table(path, encoding=encoding)
        roles = Roles(table, {"t": None, "experiment": None})
        roles.assign_labels()
        if not table.has_header:
            roles |= {axis: [column] for axis, column in zip(AXES, table.columns[1:], strict=False)}
        if found := [c for c in roles.free() if STD.fullmatch(key_of(c)) and not subject_of(c)]:
            roles["std"] = found
        free = [column for column in roles.free() if table.labels(column).any()]
        if "x" not in roles or not free:
            raise InputError(
                f"{path} needs a column of sensors' names, and columns x, y and so on. It has: "
                f"{table.listing()}."
            )
        self.path, self.labels = path, _sensor_labels(table, free)
        self.indices = {label.casefold(): index for index, label in enumerate(self.labels)}
        self.places: dict[str, Column] = {}
        for role, (column, *_) in roles.items():
            numbers = table.numbers(column)
            table.refuse(column, np.isnan(numbers), "is missing. Fill it in.")
            self.places[role] = replace(column, cells=numbers)

    def of_columns(self, columns: list[Column]) -> dict[Column, int]:
        """Return the sensor of each column that has one."""
        found = {c: s for c in columns if (s := self._of_heading(c)) is not None}
        # A column that has a sensor's very name comes before those that only mention it.
        for form in (str, str.casefold):
            exact = {c for c, sensor in found.items() if c.is_called(self.labels[sensor], form)}
            done = {found[column] for column in exact}
            found = {c: s for c, s in found.items() if c in exact or s not in done or subject_of(c)}
        return found

    def of_rows(self, table: Table, free: list[Column]) -> tuple[Column, np.ndarray]:
        """Return the column that names the sensors, and each row's sensor."""
        found = [column for column in free if self._are_named_in(table, column)]
        if len(found) != 1:
            raise InputError(
                f"{table.source} needs a column for each sensor of {self.path} "
                f"({', '.join([*self.indices][:20])}), or else just one column of their names. It "
                f"has: {table.listing()}."
            )
        labels = table.labels(found[0]).tolist()
        which = np.array([self.indices.get(label.casefold(), -1) for label in labels])
        table.refuse(found[0], which < 0, f"is not in {self.path}. Add its place there.")
        return found[0], which

    def _of_heading(self, column: Column) -> int | None:
        """Return the sensor that a heading is, or else the only one that it names, as "S1 temp"."""
        for text in (column.header, column.name):
            if text.casefold() in self.indices:
                return self.indices[text.casefold()]
        key = f" {key_of(column)} "
        found = [index for name, index in self.indices.items() if f" {names.words(name)} " in key]
        return found[0] if len(found) == 1 else None

    def _are_named_in(self, table: Table, column: Column) -> bool:
        if column.is_numeric and not (key_of(column) and names.is_identifier(table, column)):
            return False
        return any(label.casefold() in self.indices for label in set(table.labels(column).tolist()))


def _sensor_labels(table: Table, free: list[Column]) -> list[str]:
    named = [c for c in free if re.search("sensor|name|label|channel|station|probe", key_of(c))]
    naming = (named or [column for column in free if not column.is_numeric] or free)[0]
    labels, seen = table.labels(naming).tolist(), set()
    for index, label in enumerate(labels):
        if not label or label.casefold() in seen:
            raise table.error(naming, index, "is empty or repeated. Give each sensor one row.")
        seen.add(label.casefold())
    return labels


def _stacked(
    table: Table, choices: Choices, owners: dict[Column, int], sensors: _Sensors
) -> tuple[LongTable, np.ndarray]:
    """Return the readings row by row, and each one's sensor."""
    parts: dict[str, dict[int, Column]] = {"value": {}, "std": {}}
    for column, sensor in owners.items():
        label = sensors.labels[sensor]
        role = "std" if subject_of(column) and column.name != label else "value"
        if parts[role].setdefault(sensor, column) is not column:
            raise InputError(
                f"{table.source}: {parts[role][sensor]} and {column} both belong to the sensor "
                f"{label}. In {sensors.path}, name it by the whole heading of the one to read."
            )
    which, others = list(parts["value"]), table.without(owners)
    if not which or (parts["std"] and set(parts["std"]) != set(which)):
        raise InputError(f"{table.source} needs a deviation for every sensor, or for none.")
    long = LongTable(others.at(np.repeat(np.arange(len(table.rows)), len(which))), choices)
    if strays := _stray_headings(table, others, choices):
        problem = f"left out {', '.join(strays[:20])}, for which {sensors.path} has no place."
        long.warnings.append(f"{table.source}: {problem}")
    for position, (role, own) in enumerate(parts.items(), len(table.columns) + 1):
        if own and role not in choices:
            alike = [own[sensor] for sensor in which]
            require_one_unit(table.source, alike)
            numbers = np.column_stack([*map(table.numbers, alike)]).ravel()
            unit = next((column.unit for column in alike if column.unit), "")
            long.add(Column(position, role, role, unit, numbers, [c.header for c in alike]), role)
    return long, np.tile(which, len(table.rows))


def _stray_headings(table: Table, others: Table, choices: Choices) -> list[str]:
    """Return the headings of the `others` that look like readings, but have no sensor."""
    roles = Roles(others, {**dict.fromkeys(AXES), **choices})
    roles.assign_labels()
    roles.assign_other_time()
    free = [c for c in roles.free() if c.is_numeric and not names.is_identifier(table, c)]
    counters = [c for c in free if COUNTABLE.fullmatch(key_of(c)) and counts_rows(table, c)]
    return [c.header for c in free if c not in counters and not STD.fullmatch(key_of(c))]
