"""From a table with a row for each reading to complete, checked readings."""

from dataclasses import dataclass, field

from pdeland.errors import InputError
from pdeland.readings import missing
from pdeland.readings.columns.names import AXES, counts_from_start, key_of
from pdeland.readings.columns.roles import Choices, assign_roles
from pdeland.readings.columns.units import require_one_unit
from pdeland.readings.tables import Column
from pdeland.readings.times import Clock, Times, other_time_columns
from pdeland.readings.wide_tables import LongTable

import numpy as np

# A coordinate that varies by less than this fraction of the others' extent is constant.
_FLAT = 1e-7
_TAKEN_FOR_CODE = "is taken for a missing value. If it is a true one, set missing to []."
_MAY_BE_CODE = (
    "is kept, but looks like a code for a missing value. If it is one, set missing to it; if not, "
    "set missing to []."
)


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
    choices: Choices
    sheet: str | int | None
    text: dict[str, str | None]  # The encoding, the decimal mark and the delimiter.


def listed_rows(rows: np.ndarray) -> str:
    """Return the first few rows for a message, as in "rows 2, 5"."""
    rows = np.unique(rows)
    return f"row{'s' * (rows.size > 1)} {', '.join(map(str, rows[:5]))}{', ...' * (rows.size > 5)}"


def checked_readings(long: LongTable, options: ReadOptions) -> tuple[Readings, list[str]]:
    """Return the readings, and the warnings about them."""
    draft = _Draft(long, options)
    draft.drop_padding_component()
    draft.require_components()
    draft.refuse_row_for_each_component()
    draft.require_like_units()
    draft.doubt_first_column()
    draft.read_numbers()
    draft.read_times()
    draft.read_experiments()
    kept = draft.complete_rows()
    draft.require_positive_deviations(kept)
    draft.drop_further_axes(kept)
    return draft.readings(kept), draft.notes


class _Draft:
    """Readings in the making, with the rules that read and check them."""

    def __init__(self, long: LongTable, options: ReadOptions) -> None:
        self.long, self.table, self.options = long, long.table, options
        self.roles = assign_roles(long.table, long.choices, options.dimension, options.components)
        self.axes = [axis for axis in AXES if axis in self.roles][: options.dimension]
        self.notes = list(long.warnings)
        # What has been read, by role, with a column for each component.
        self.data: dict[str, np.ndarray] = {}
        self.times: Times | None = None

    def drop_padding_component(self) -> None:
        """Leave out a third component that only pads a plane vector, and its deviation."""
        parts, deviations = self.roles["value"], self.roles.get("std", [])
        if len(deviations) not in (0, 1, len(parts)):
            raise InputError("columns.std must be one column, or one for each of columns.value.")
        is_plane = (self.options.components or self.options.dimension) == 2
        if is_plane and len(parts) == 3 and not np.nan_to_num(self.table.numbers(parts[2])).any():
            del parts[2:], deviations[2:]

    def require_components(self) -> None:
        table, parts, count = self.table, self.roles["value"], self.options.components
        names = ", ".join(f'"{part.header}"' if part.header else str(part) for part in parts)
        if count == 1 and len(parts) > 1:
            raise InputError(
                f"{table.source} holds vectors, with the components {names}, but a scalar is "
                "needed here. Set columns.value to the one to use."
            )
        if count not in (None, len(parts)):
            raise InputError(
                f"{table.source}: vectors of {count} components are needed, but the readings are "
                f"{names}. Set columns.value to a list of {count} of: {table.listing()}."
            )

    def refuse_row_for_each_component(self) -> None:
        for column in self.roles.free():
            if key_of(column) == "component" and "value" not in self.long.choices:
                found = set(np.char.lower(self.table.labels(column)).tolist())
                if len(found) > 1 and found <= {*"xyzuvw", "ux", "uy", "uz"}:
                    raise InputError(
                        f"{self.table.source} has a row for each component of a vector, which is "
                        "not supported. Give each component a column, such as ux and uy."
                    )

    def require_like_units(self) -> None:
        require_one_unit(self.table.source, [self.roles[axis][0] for axis in self.axes])
        require_one_unit(self.table.source, self.roles["value"] + self.roles.get("std", []))

    def doubt_first_column(self) -> None:
        table, first = self.table, self.roles["x"][0]
        is_by_position = not (table.has_header or self.long.choices)
        if is_by_position and len(self.axes) > 1 and counts_from_start(table, first):
            self.notes.append(
                f"{table.source} has no header, and {first}, which is taken for x, may only count "
                "the rows. Add a header row, or set columns."
            )

    def read_numbers(self) -> None:
        for role in (*self.axes, "value", "std"):
            if columns := self.roles.get(role):
                parts = [self._without_codes(role, c, self.table.numbers(c)) for c in columns]
                self.data[role] = np.column_stack(parts)
        self.points = np.hstack([self.data[axis] for axis in self.axes])

    def read_times(self) -> None:
        guessed, timed = self.roles.pop("t?", None), self.options.timed
        is_needed = bool(timed) or self.options.clock != Clock()
        if guessed and timed is not False:
            self.roles["t"] = guessed
        if is_needed:
            self.roles.require("t")
        if "t" in self.roles and (times := self._legible_times(bool(guessed), is_needed)):
            if timed is not False:
                self._doubt_times(times)
            if not times.start:
                times.values[:] = self._without_codes("t", self.roles["t"][0], times.values)
            self.times, self.data["t"] = times, times.values[:, None]
        else:
            self.roles.pop("t", None)

    def read_experiments(self) -> None:
        if "experiment" in self.roles:
            self.data["experiment"] = self.table.labels(self.roles["experiment"][0])[:, None]

    def complete_rows(self) -> np.ndarray:
        """Tell which rows have all that is used, and warn of the others."""
        gaps = {r: a == "" if r == "experiment" else np.isnan(a) for r, a in self.data.items()}
        table, kept = self.table, ~np.any([own.any(axis=1) for own in gaps.values()], axis=0)
        lacking = [self.roles[role] for role in gaps if gaps[role].any()]
        gappy = ", ".join(" or ".join(map(str, columns)) for columns in lacking)
        if not kept.any():
            raise InputError(
                f"{table.source} has no complete reading: values are missing in "
                f"{gappy or 'all rows'}. Fill them in, or choose other columns with columns."
            )
        if not kept.all():
            self.notes.append(
                f"{table.source}: dropped {(~kept).sum()} of {len(kept)} readings for missing "
                f"values in {gappy} ({listed_rows(table.rows[~kept])})."
            )
        return kept

    def require_positive_deviations(self, kept: np.ndarray) -> None:
        problem = 'is not a positive deviation. Correct it, or set columns.std to "" to ignore it.'
        if "std" in self.roles and (bad := kept[:, None] & (self.data["std"] <= 0)).any():
            row, part = np.argwhere(bad)[0]
            raise self.table.error(self.roles["std"][part], int(row), problem)

    def drop_further_axes(self, kept: np.ndarray) -> None:
        """Leave out the coordinates beyond the mesh's dimension, which must be constant."""
        for axis in [axis for axis in AXES if axis in self.roles and axis not in self.axes]:
            column = self.roles.pop(axis)[0]
            given = self.table.numbers(column)[kept]
            given = given[~np.isnan(given)]
            if given.size and np.ptp(given) > _FLAT * np.ptp(self.points[kept], axis=0).max():
                raise InputError(
                    f"{self.table.source}: {column} varies from {given.min():g} to "
                    f"{given.max():g}, but the mesh is {len(self.axes)}-D. Set columns.{axis} to "
                    '"" to ignore it, or use a mesh of more dimensions.'
                )

    def readings(self, kept: np.ndarray) -> Readings:
        roles, times = self.roles, self.times
        in_order = (*self.axes, *sorted(set(roles) - set(self.axes)))
        return Readings(
            self.points[kept],
            self._shaped("value", kept),
            self._shaped("std", kept) if "std" in roles else None,
            times.values[kept] if times else None,
            self.data["experiment"][kept, 0] if "experiment" in roles else None,
            self.table.rows[kept],
            int((~kept).sum()),
            self._units(),
            ", ".join(column.name for column in roles["value"] if column.name) or "value",
            {role: _headings(roles[role]) for role in in_order},
            self._unused(),
            (times.start or None) if times else None,
        )

    def _shaped(self, role: str, kept: np.ndarray) -> np.ndarray:
        values = np.broadcast_to(self.data[role], self.data["value"].shape)[kept]
        return values[:, 0] if values.shape[1] == 1 else values

    def _units(self) -> dict[str, str]:
        units = {role: columns[0].unit for role, columns in self.roles.items()}
        units |= {"t": self.times.unit} if self.times else {}
        return {role: unit for role, unit in units.items() if unit}

    def _unused(self) -> list[str]:
        filled = [column for column in self.roles.free() if column.header or column.is_numeric]
        return _headings(filled) + self.long.unused

    def _without_codes(self, role: str, column: Column, values: np.ndarray) -> np.ndarray:
        """Return a column's numbers, with NaN in place of the codes for a missing value."""
        codes = self.options.codes if self.long.may_have_codes else []
        is_measured = role in ("value", "std")
        # A stated code such as 0 or -1 is a fair coordinate or time.
        codes = None if codes and not is_measured else codes
        cleaned, sure, doubtful = missing.without_codes(values, codes)
        for found, verdict in ((sure, _TAKEN_FOR_CODE), (doubtful & is_measured, _MAY_BE_CODE)):
            if found.any():
                shown = " or ".join(f"{code:.10g}" for code in np.unique(values[found])[:3])
                rows = listed_rows(self.table.rows[found])
                self.notes.append(f"{self.table.source}, {rows}, {column}: {shown} {verdict}")
        return cleaned

    def _legible_times(self, is_guessed: bool, is_needed: bool) -> Times | None:
        """Dates that only label readings at different places need not be legible."""
        is_optional = is_guessed and not is_needed and _distinct(self.points) == len(self.points)
        try:
            times = self.options.clock.read(self.table, self.roles["t"], is_guessed=is_guessed)
        except InputError as error:
            if not is_optional:
                raise
            self.notes.append(f"The times are not read. {error}")
            return None
        return None if is_optional and np.isnan(times.values).any() else times

    def _doubt_times(self, times: Times) -> None:
        """Pass on the clock's warning, and warn if only unused dates tell some readings apart."""
        if times.warning:
            self.notes.append(times.warning)
        dates = [] if times.start else other_time_columns(self.roles.free())
        if dates and "experiment" not in self.roles:
            keys = np.column_stack([self.points, times.values])
            days = np.unique(self.table.labels(dates[0]), return_inverse=True)[1]
            if _distinct(np.column_stack([keys, days])) != _distinct(keys):
                self.notes.append(
                    f"{self.table.source}: the times in {self.roles['t'][0]} repeat where "
                    f"{dates[0]} differs, which is not used. Put the whole time in one column, and "
                    "set columns.t to it."
                )


def _distinct(rows: np.ndarray) -> int:
    return len(np.unique(rows, axis=0))


def _headings(columns: list[Column]) -> list[str]:
    return [name for c in columns for name in c.origins or [c.header or str(c)]]
