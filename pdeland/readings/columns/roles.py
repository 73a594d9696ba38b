"""Deciding which column is which."""

import numbers
import re
from collections.abc import Mapping, Sequence

from pdeland.errors import InputError
from pdeland.readings.columns import names
from pdeland.readings.columns.names import AXES, key_of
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
type Roles = dict[str, list[Column]]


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


def chosen_roles(table: Table, choices: Choices) -> Roles:
    """Return the columns that the user has chosen."""
    roles = {
        role: [table.column(key) for key in keys]
        for role, choice in choices.items()
        if (keys := keys_of(choice))
    }
    taken = [column for columns in roles.values() for column in columns]
    if len(set(taken)) < len(taken):
        raise InputError(f"{table.source}: columns gives one column two roles. Give it one.")
    return roles


def free_columns(table: Table, roles: Roles) -> list[Column]:
    """Return the columns that have no role."""
    taken = {column for columns in roles.values() for column in columns}
    return [column for column in table.columns if column not in taken]


def assign_roles(
    table: Table, choices: Choices, dimension: int | None, components: int | None
) -> Roles:
    """Return the columns of each role that has any. The user's `choices` come before guesses."""
    roles = chosen_roles(table, choices)
    if table.has_header:
        assign_labels(table, roles, choices)
        _assign_measured(table, roles, choices, components)
        assign_other_time(table, roles, choices)
    else:
        _assign_by_position(table, roles, choices, dimension, components or 1)
    given = [index + 1 for index, axis in enumerate(AXES) if axis in roles]
    for role in (*AXES[: dimension or max(given, default=1)], "value"):
        if role not in roles:
            logger = " If sensors are known by name, set positions to a table of their places."
            raise InputError(
                f"{table.source} has no column for {role}. Add one, or set columns.{role} to one "
                f"of these headings or positions: {table.listing()}.{logger * (role == 'x')}"
            )
    return roles


def assign_labels(table: Table, roles: Roles, choices: Choices) -> None:
    """Add the coordinates, a time in numbers and the experiment, by their headings."""
    for role, pattern in names.PATTERNS.items():
        if role in choices:
            continue
        found = [c for c in free_columns(table, roles) if re.fullmatch(pattern, key_of(c))]
        if role == "t":
            found = _times_among(found)
        if len(found) > 1:
            raise _several(table, role, found)
        if found:
            roles[role] = found


def assign_other_time(table: Table, roles: Roles, choices: Choices) -> None:
    """Add the columns that may hold the time, such as dates, under the role "t?"."""
    found = other_time_columns(free_columns(table, roles))
    if found and "t" not in roles and "t" not in choices:
        roles["t?"] = found


def _assign_measured(table: Table, roles: Roles, choices: Choices, components: int | None) -> None:
    def numeric() -> list[Column]:
        return [column for column in free_columns(table, roles) if column.is_numeric]

    deviations = [c for c in numeric() if names.STD.fullmatch(key_of(c)) and "std" not in choices]
    if "value" not in choices:
        free = [column for column in free_columns(table, roles) if column not in deviations]
        found = _values_among(table, free, components) if "x" in roles else []
        if found:
            roles["value"] = found
        _settle_capital_t(table, roles, choices)
    if "std" in choices or "value" not in roles:
        return
    values = roles["value"]
    found = deviations_of(values, numeric()) if len(values) > 1 else []
    if found and len(found) != len(values):
        raise InputError(
            f"{table.source} has deviations for some components only: {_listed(found)}. Set "
            'columns.std to a column for each, to one for all, or to "".'
        )
    if not found:
        # The deviation of a coordinate, or of another quantity, is not that of the readings.
        others = {key_of(c).replace(" ", "") for c in table.columns}
        others -= {key_of(column).replace(" ", "") for column in values}
        found = [c for c in deviations if c not in values and subject_of(c) not in others]
        if len(found) > 1:
            raise _several(table, "std", found)
    if found:
        roles["std"] = found


def _values_among(table: Table, free: list[Column], components: int | None) -> list[Column]:
    """Return the column of the readings, or those of their components, or none."""
    named = [column for column in free if names.VALUE.fullmatch(key_of(column))]
    numeric = [c for c in free if c.is_numeric and not names.is_identifier(table, c)]
    for column in [c for c in numeric if names.COUNTABLE.fullmatch(key_of(c))]:
        if _is_counter(table, column, named, numeric, free):
            named, numeric = ([c for c in group if c is not column] for group in (named, numeric))
    times = [column for column in other_time_columns(numeric) if column not in named]
    numeric = [column for column in numeric if column not in times] or numeric
    wants_vector = (components or 1) > 1
    known = {key_of(column).replace(" ", "") for column in numeric}
    parts = [column for column in numeric if subject_of(column) not in known]
    vectors = vectors_among(parts, numbered=wants_vector)
    vectors = [vector for vector in vectors if vector[0] in named] or (
        vectors if wants_vector or not named else []
    )
    if len(vectors) == 1:
        rivals = [c for c in parts if c not in vectors[0] and not _BESIDE_VECTOR.match(key_of(c))]
        if wants_vector or named == vectors[0][:1] or not rivals:
            return vectors[0]
    found = numeric if vectors else named or numeric
    if len(found) > 1:
        raise _several(table, "value", found, listing=wants_vector or bool(vectors))
    for column in found:
        # Under any heading but u, 1, 2, 3 is suspect in the first column or beside other numbers.
        is_suspect = len(numeric) > 1 or (column.position == 1 and not named)
        if is_suspect and key_of(column) != "u" and names.counts_from_start(table, column):
            raise _may_count(table, column)
    return found


def _is_counter(
    table: Table, column: Column, named: list[Column], numeric: list[Column], free: list[Column]
) -> bool:
    """Tell whether a column such as "Reading" numbers the rows, or ask if it only may."""
    if names.whole_numbers(table, column) is None:
        return False
    counts, others = names.counts_rows(table, column), [c for c in numeric if c is not column]
    leads = not any(c.is_numeric for c in table.columns[: column.position - 1] if c not in free)
    if column not in named and others:
        return counts
    if counts and leads and others:
        return True
    if others or (counts and (leads or any(c.is_numeric for c in free if c is not column))):
        raise _may_count(table, column)
    return False


def _may_count(table: Table, column: Column) -> InputError:
    return InputError(
        f"{table.source}: {column} holds whole numbers, so it may count or label the rows rather "
        f"than be the readings. Set columns.value to one of: {table.listing()}."
    )


def _settle_capital_t(table: Table, roles: Roles, choices: Choices) -> None:
    if "t" in roles and "t" not in choices and roles["t"][0].header == "T":
        if roles["t"][0].unit:
            return
        if "value" not in roles:
            roles["value"] = roles.pop("t")
        elif "x" in roles and not roles["x"][0].name.isupper():
            raise InputError(
                f'{table.source}: column "T" may be a time or a temperature. Set columns.t or '
                'columns.value to "T", or columns.t to "" to ignore it.'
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


def _assign_by_position(
    table: Table, roles: Roles, choices: Choices, dimension: int | None, components: int
) -> None:
    """Without headings, the numeric columns must be just the coordinates and then the value."""
    free = [column for column in free_columns(table, roles) if column.is_numeric]
    if dimension is None:
        placed = sum(axis in roles for axis in AXES) + components * ("value" in roles)
        dimension = min(max(len(free) + placed - components, 1), 3)
        if "x" in roles and "value" in roles:
            return
    wanted = [role for role in (*AXES[:dimension], *["value"] * components) if role not in choices]
    if wanted and len(free) != len(wanted):
        raise InputError(
            f"{table.source} has no header, and {len(free)} columns of numbers for "
            f"{', '.join(wanted)}. Add a header row, or set columns to their positions, such as "
            "x = 1, y = 2, value = 3. If it is an image, set extent."
        )
    for role, column in zip(wanted, free, strict=False):
        roles.setdefault(role, []).append(column)
