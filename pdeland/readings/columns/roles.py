"""Deciding which column is which."""

import numbers
import re
from collections.abc import Mapping, Sequence
from itertools import chain

from pdeland.errors import InputError
from pdeland.readings.columns import names
from pdeland.readings.columns.names import AXES, joined_key, key_of
from pdeland.readings.columns.vectors import deviations_of, subject_of, vectors_among
from pdeland.readings.tables import Column, Table
from pdeland.readings.times import other_time_columns

ROLES = (*AXES, "t", "value", "std", "experiment")
# These roles may have several columns: a vector's components, or a date and a time of day.
_LISTS = {"value": 3, "std": 3, "t": 2}
# What software for image correlation and velocimetry writes beside a vector.
_BESIDE_VECTOR = re.compile(
    r".*\b(?:mag(?:nitude)?|norm|speed|mask|flags?|valid|quality|corr\w*|snr|zncc|e[xy]{2})\b.*"
)

# A role's column by heading or by position from 1. None or "" says that it has none.
type Choices = Mapping[str, str | int | Sequence[str | int] | None]


def check_choices(columns: object) -> Choices:
    """Return the `columns` option, or refuse it unless it maps roles to headings or positions."""
    if columns is None:
        return {}
    if not isinstance(columns, Mapping):
        raise InputError(
            f'columns must map roles to columns, such as value = "u", not {columns!r}.'
        )
    for role, choice in columns.items():
        if role not in ROLES:
            raise InputError(f"columns has the unknown role {role!r}. Use: {', '.join(ROLES)}.")
        keys = keys_of(choice)
        if len(keys) > _LISTS.get(role, 1) or any(
            isinstance(key, bool) or not isinstance(key, str | numbers.Integral) for key in keys
        ):
            several = f", or a list of up to {_LISTS[role]}" if role in _LISTS else ""
            raise InputError(
                f"columns.{role} must be a heading or a position from 1{several}, not {choice!r}."
            )
    return columns


def keys_of(choice: str | int | Sequence[str | int] | None) -> list[str | int]:
    """Return the headings or positions in one role's choice."""
    if choice is None or choice == "":
        return []
    return list(choice) if isinstance(choice, list | tuple) else [choice]  # type: ignore[list-item]


class Roles(dict[str, list[Column]]):
    """A table's columns by role. It begins with the user's choices, which no rule overrides."""

    def __init__(self, table: Table, choices: Choices) -> None:
        self.table, self.choices = table, choices
        for role, choice in choices.items():
            if keys := keys_of(choice):
                self[role] = [table.column(key) for key in keys]
        if len(set(chain(*self.values()))) < sum(map(len, self.values())):
            raise InputError(f"{table.source}: columns gives one column two roles. Give it one.")

    def free(self) -> list[Column]:
        """Return the columns that have no role."""
        taken = set(chain(*self.values()))
        return [column for column in self.table.columns if column not in taken]

    def require(self, role: str) -> None:
        """Refuse a table that has no column for this role."""
        if role not in self:
            hint = " If sensors are known by name, set positions to a table of their places."
            raise InputError(
                f"{self.table.source} has no column for {role}. Add one, or set columns.{role} to "
                f"one of these headings or positions: {self.table.listing()}.{hint * (role == 'x')}"
            )

    def assign_labels(self) -> None:
        """Add the coordinates, a time in numbers and the experiment, by their headings."""
        for role, pattern in names.PATTERNS.items():
            if role not in self.choices:
                found = [c for c in self.free() if re.fullmatch(pattern, key_of(c))]
                self._assign_one(role, _times_among(found) if role == "t" else found)

    def assign_value(self, components: int | None) -> None:
        """Add the readings. A column T may be those, or the time."""
        deviations = self._deviations()
        free = [column for column in self.free() if column not in deviations]
        if "x" in self and (found := _Candidates(self.table, free, (components or 1) > 1).value()):
            self["value"] = found
        if "t" in self and "t" not in self.choices:
            self._settle_capital_t(self["t"][0])

    def assign_deviations(self) -> None:
        """Add a deviation for each component of the readings, or one for all."""
        values, numeric = self["value"], [column for column in self.free() if column.is_numeric]
        found = deviations_of(values, numeric) if len(values) > 1 else []
        if not found:
            # The deviation of a coordinate, or of another quantity, is not that of the readings.
            others = set(map(joined_key, self.table.columns)) - set(map(joined_key, values))
            self._assign_one("std", [c for c in self._deviations() if subject_of(c) not in others])
        elif len(found) == len(values):
            self["std"] = found
        else:
            raise InputError(
                f"{self.table.source} has deviations for some components only: {_listed(found)}. "
                'Set columns.std to a column for each, to one for all, or to "".'
            )

    def assign_other_time(self) -> None:
        """Add the columns that may hold the time, such as dates, under the role "t?"."""
        found = other_time_columns(self.free())
        if found and "t" not in self and "t" not in self.choices:
            self["t?"] = found

    def assign_by_position(self, dimension: int | None, components: int) -> None:
        """Without headings, the numeric columns must be just the coordinates and then the value."""
        free = [column for column in self.free() if column.is_numeric]
        if dimension is None:
            placed = sum(axis in self for axis in AXES) + components * ("value" in self)
            dimension = min(max(len(free) + placed - components, 1), 3)
            if "x" in self and "value" in self:
                return
        wanted = [r for r in (*AXES[:dimension], *["value"] * components) if r not in self.choices]
        if wanted and len(free) != len(wanted):
            raise InputError(
                f"{self.table.source} has no header, and {len(free)} columns of numbers for "
                f"{', '.join(wanted)}. Add a header row, or set columns to their positions, such "
                "as x = 1, y = 2, value = 3. If it is an image, set extent."
            )
        for role, column in zip(wanted, free, strict=False):
            self.setdefault(role, []).append(column)

    def _assign_one(self, role: str, found: list[Column]) -> None:
        if len(found) > 1:
            raise _several(self.table, role, found)
        if found:
            self[role] = found

    def _deviations(self) -> list[Column]:
        free = [] if "std" in self.choices else self.free()
        return [c for c in free if c.is_numeric and names.STD.fullmatch(key_of(c))]

    def _settle_capital_t(self, time: Column) -> None:
        if time.header == "T" and not time.unit:
            if "value" not in self:
                self["value"] = self.pop("t")
            elif "x" in self and not self["x"][0].name.isupper():
                raise InputError(
                    f'{self.table.source}: column "T" may be a time or a temperature. Set '
                    'columns.t or columns.value to "T", or columns.t to "" to ignore it.'
                )


def assign_roles(
    table: Table, choices: Choices, dimension: int | None, components: int | None
) -> Roles:
    """Return the columns of each role that has any. The user's `choices` come before guesses."""
    roles = Roles(table, choices)
    if table.has_header:
        roles.assign_labels()
        if "value" not in choices:
            roles.assign_value(components)
        if "value" in roles and "std" not in choices:
            roles.assign_deviations()
        roles.assign_other_time()
    else:
        roles.assign_by_position(dimension, components or 1)
    given = [index + 1 for index, axis in enumerate(AXES) if axis in roles]
    for role in (*AXES[: dimension or max(given, default=1)], "value"):
        roles.require(role)
    return roles


class _Candidates:
    """The columns that could hold the readings: `named` by their headings, `numeric` by cells."""

    def __init__(self, table: Table, free: list[Column], wants_vector: bool) -> None:
        self.table, self.free, self.wants_vector = table, free, wants_vector
        self.named = [column for column in free if names.VALUE.fullmatch(key_of(column))]
        self.numeric = [c for c in free if c.is_numeric and not names.is_identifier(table, c)]

    def value(self) -> list[Column]:
        """Return the column of the readings, or those of their components, or none."""
        self.drop_counters()
        self.drop_times()
        return self.only_vector() or self.only_scalar()

    def drop_counters(self) -> None:
        """Drop a column such as "Reading" if it numbers the rows, or ask if it only may."""
        for column in [c for c in self.numeric if names.COUNTABLE.fullmatch(key_of(c))]:
            if names.whole_numbers(self.table, column) is not None and self._is_counter(column):
                self.numeric.remove(column)
                self.named = [other for other in self.named if other is not column]

    def drop_times(self) -> None:
        """Drop columns such as "minutes", unless nothing else is left."""
        times = set(other_time_columns(self.numeric)) - set(self.named)
        self.numeric = [column for column in self.numeric if column not in times] or self.numeric

    def only_vector(self) -> list[Column]:
        """Return the components of a vector, if there is one, or ask if it has rivals."""
        known = set(map(joined_key, self.numeric))
        parts = [column for column in self.numeric if subject_of(column) not in known]
        if not (vectors := self._vectors(parts)):
            return []
        rivals = [c for c in parts if c not in vectors[0] and not _BESIDE_VECTOR.match(key_of(c))]
        if len(vectors) == 1 and (self.wants_vector or self.named == vectors[0][:1] or not rivals):
            return vectors[0]
        raise _several(self.table, "value", self.numeric, listing=True)

    def only_scalar(self) -> list[Column]:
        """Return the column that is named as the readings, or else the one with numbers."""
        found = self.named or self.numeric
        if len(found) > 1:
            raise _several(self.table, "value", found, listing=self.wants_vector)
        for column in found:
            # Under any heading but u, 1, 2, 3 is suspect in the first column or beside others.
            is_suspect = len(self.numeric) > 1 or (column.position == 1 and not self.named)
            if is_suspect and key_of(column) != "u" and names.counts_from_start(self.table, column):
                raise self._may_count(column)
        return found

    def _vectors(self, parts: list[Column]) -> list[list[Column]]:
        """A column that is named as the readings outranks the vectors that it does not begin."""
        vectors = vectors_among(parts, numbered=self.wants_vector)
        named = [vector for vector in vectors if vector[0] in self.named]
        return named or (vectors if self.wants_vector or not self.named else [])

    def _is_counter(self, column: Column) -> bool:
        counts, has_rivals = names.counts_rows(self.table, column), len(self.numeric) > 1
        before = set(self.table.columns[: column.position - 1]) - set(self.free)
        leads = not any(other.is_numeric for other in before)
        if has_rivals and (column not in self.named or (counts and leads)):
            return counts
        if has_rivals or (counts and (leads or sum(c.is_numeric for c in self.free) > 1)):
            raise self._may_count(column)
        return False

    def _may_count(self, column: Column) -> InputError:
        return InputError(
            f"{self.table.source}: {column} holds whole numbers, so it may count or label the rows "
            f"rather than be the readings. Set columns.value to one of: {self.table.listing()}."
        )


def _times_among(found: list[Column]) -> list[Column]:
    """Leave out dates and clock times, which come second, and temperatures called T."""
    times = [c for c in found if c.is_numeric and not names.TEMPERATURE.fullmatch(c.unit)]
    return [column for column in times if column.name != "T"] or times


def _listed(columns: list[Column]) -> str:
    return ", ".join(f'"{column.header}" (position {column.position})' for column in columns[:12])


def _several(table: Table, role: str, found: list[Column], *, listing: bool = False) -> InputError:
    return InputError(
        f"{table.source}: several columns could be {role}: {_listed(found)}. Set columns.{role} "
        f"to one{', or to the list of the components of a vector' * listing}."
    )
