"""Finding the columns that make up a vector, and the deviation of each."""

import re
from collections import defaultdict

from pdeland.readings.columns.names import DEVIATION, joined_key, key_of
from pdeland.readings.columns.units import base_unit
from pdeland.readings.tables import Column

_UVW = re.compile(r"(.+ )?([uvw])( .+)?")
_ALONG_AXIS = (
    re.compile(r"([a-z]|.+ \w?|disp|displacement|vel|velocity|def|delta|δ)([xyz])"),
    re.compile(r"()([xyz])( .+)"),
    re.compile(r"(.+ )([xyz])( .+)"),
)
_NUMBERED = re.compile(r"(.*\D)([0-3])")
_DEVIATION_OF = re.compile(
    rf"(?:{DEVIATION}|err(?:or)?) ?(?P<after>.+)|(?P<before>.+?) ?(?:{DEVIATION}|err(?:or)?)"
)


def subject_of(column: Column) -> str | None:
    """Return what a column such as "u_std" or "sigma ux" is the deviation of, without spaces."""
    key = key_of(column)
    match = None if re.fullmatch(DEVIATION, key) else _DEVIATION_OF.fullmatch(key)
    return (match["after"] or match["before"]).replace(" ", "") if match else None


def _family(column: Column, *, numbered: bool) -> tuple[str, int] | None:
    """Return what a component's heading shares with the others, and its place among them."""
    key = key_of(column)
    for pattern in _ALONG_AXIS:
        if match := pattern.fullmatch(key):
            return key[: match.start(2)] + "#" + key[match.end(2) :], "xyz".index(match[2])
    # ParaView writes U:0. But u1 and u2 may as well be two sensors, unless a vector is wanted.
    if (match := _NUMBERED.fullmatch(key)) and (numbered or re.search(r":\d$", column.name)):
        return f"{match[1]}0", int(match[2])
    if match := _UVW.fullmatch(key):
        # Beside u, a capital V is a voltage or a volume.
        return f"{match[1]} {match[3]} {column.name.isupper()}", "uvw".index(match[2])
    return None


def vectors_among(columns: list[Column], *, numbered: bool) -> list[list[Column]]:
    """Return the groups of columns such as u, v or ux, uy, each in the order of the axes."""
    families: defaultdict[str, list[tuple[int, Column]]] = defaultdict(list)
    for column in columns:
        if family := _family(column, numbered=numbered):
            families[family[0]].append((family[1], column))
    vectors = []
    for name, members in families.items():
        members.sort(key=lambda member: member[0])
        places, parts = [place for place, _ in members], [column for _, column in members]
        first = places[0] if name.endswith("0") and places[0] == 1 else 0
        one_quantity = len({base_unit(part.unit) for part in parts if part.unit}) <= 1
        if 2 <= len(parts) <= 3 and places == [*range(first, first + len(parts))] and one_quantity:
            vectors.append(parts)
    return vectors


def deviations_of(parts: list[Column], columns: list[Column]) -> list[Column]:
    """Return those of `columns` that are headed as the deviations of these components."""
    found = []
    for part, axis in zip(parts, "xyz", strict=False):
        name = joined_key(part)
        own = [column for column in columns if subject_of(column) == name]
        found += own or [c for c in columns if subject_of(c) == axis and name.endswith(axis)]
    return found
