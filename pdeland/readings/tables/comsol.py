"""What is peculiar to COMSOL's text exports: spaces within headings, and notes above them."""

import re
from dataclasses import replace

from pdeland.errors import InputError
from pdeland.readings.tables.table import Table

_SETTING = r"[\w.]+ ?= ?[^\s,;]+(?: (?:[numµ]?s|min|h|d|a)(?![^\s,;]| [(@])| \[\S+\])?"
# An expression, its unit, and the settings of a solution: "T (K) @ t=0.5, k=2".
_HEADING = re.compile(
    rf"\S+(?: \((?:[^()]|\([^()]*\))*\))?(?: @ (?:\d+: )?{_SETTING}(?:[,;] ?{_SETTING})*)?"
)
_LENGTH_UNIT = re.compile(r'^% Length unit[:,;\s]+"?([^\s",;]+)', re.MULTILINE)
_SECTION = re.compile(r"^% (?:Coordinates|Grid)[ \t]*$", re.MULTILINE)
_NOTES = 4000  # Characters.


def split_header(line: str) -> list[str]:
    """Split a header whose headings have only spaces between them."""
    first, *others = _HEADING.findall(line.lstrip("% ")) or [""]
    return [f"% {first}", *others]


def rejoined(cells: list[str]) -> list[str]:
    """Undo the splitting of a heading such as "T @ t=1, k=2" at its comma."""
    headings: list[str] = []
    for cell in cells:
        if headings and " @ " in headings[-1] and re.fullmatch(_SETTING, cell.strip()):
            headings[-1] += f", {cell.strip()}"
        else:
            headings.append(cell)
    return headings


def require_spreadsheet(text: str, source: str) -> None:
    """Refuse the layouts that list the points and the values apart."""
    if _SECTION.search(text, 0, _NOTES) and "\n% Data" in text:
        raise InputError(
            f"{source} is in COMSOL's Sectionwise or Grid format, which is not supported. Export "
            "it with the data format Spreadsheet, or as VTU."
        )


def with_length_unit(table: Table, text: str) -> Table:
    """Give the coordinates the unit that a note above the header states."""
    if not (stated := _LENGTH_UNIT.search(text, 0, _NOTES)):
        return table
    axes = [column for column in table.columns if column.header.lower() in ("x", "y", "z")]
    return table.updated(replace(column, unit=stated[1]) for column in axes)
