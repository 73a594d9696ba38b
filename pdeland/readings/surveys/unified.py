"""The unified data format: blocks of electrodes, readings and topography, each after its count."""

import re
from dataclasses import dataclass

from pdeland.errors import InputError
from pdeland.readings.surveys.columns import name_and_unit, role_of
from pdeland.readings.tables.table import Column, Table

import numpy as np

_BLOCKS = ("electrodes", "readings", "points of topography")
_COORDINATES = {1: "x", 2: "x z", 3: "x y z"}
_READINGS = {4: "a b m n", 5: "a b m n rhoa", 6: "a b m n rhoa err"}
# A count may be followed by words, with or without a comment sign.
_COUNT = re.compile(r"(\d{1,9})(?:\.0*)?[,;]*(?:\s+[^\W\d].*)?")


@dataclass(frozen=True)
class _Line:
    number: int
    content: str
    comments: list[str]  # Those since the line before.

    @property
    def cells(self) -> list[str]:
        # Commas between the cells, unless they are decimal marks.
        cells = self.content.replace(";", " ").split()
        if "," in self.content and ("." in self.content or len(cells) == 1 or ", " in self.content):
            return self.content.replace(",", " ").split()
        return cells

    @property
    def count(self) -> int | None:
        found = _COUNT.fullmatch(self.content)
        return int(found[1]) if found else None


def _lines(text: str) -> list[_Line]:
    lines, comments = [], []
    for number, line in enumerate(text.split("\n"), start=1):
        content, sign, comment = line.partition("#")
        content = content.strip().strip(",;")
        if re.match(r"[^\W\d]|[%!]|//", content) and not re.match(r"(?i)nan|inf", content):
            comments.append(line.strip().lstrip("%!/"))  # A title, or headings with no sign.
            continue
        if content:
            lines.append(_Line(number, content, comments))
            comments = []
        if sign:
            comments.append(comment)
    return lines


def is_unified(text: str) -> bool:
    """Tell whether the text begins with a count, and later has another and then wide rows."""
    lines = _lines(text)
    return len(lines) > 1 and lines[0].count is not None and len(lines[1].cells) <= 4


def _headings(comments: list[str], width: int, needed: set[str]) -> list[str] | None:
    """Return the words of the comment that names the columns, among any others."""
    candidates = []
    for comment in reversed(comments):
        joined = re.sub(r"\s+(?=[(\[/])|(?<=/)\s+", "", comment.replace("#", " "))
        words = re.findall(r"(?:[^\s,;(\[]|[(\[][^)\]]*[)\]])+", joined.rpartition(":")[2])
        roles = [role_of(name_and_unit(word)[0]) for word in words]
        if needed <= set(roles[:width]) and (len(words) <= width or all(roles[: min(width, 2)])):
            candidates.append(words)
    return min(candidates, key=lambda words: len(words) != width, default=None)


def _table(rows: list[_Line], block: str, source: str) -> Table:
    cells = [row.cells for row in rows]
    width = len(cells[0])
    for row, own in zip(rows, cells, strict=True):
        if len(own) != width:
            raise InputError(
                f"{source}, line {row.number}, has {len(own)} entries, and the {block} before it "
                f"have {width}. Correct the line, or the count of {block}."
            )
    is_readings = block == "readings"
    headings = _headings(rows[0].comments, width, {"a", "m"} if is_readings else {"x"})
    headings = headings or (_READINGS if is_readings else _COORDINATES).get(width, "").split()
    if len(headings) < min(width, 5 if is_readings else 3):
        example = "a b m n rhoa err" if is_readings else "x y z"
        raise InputError(
            f"{source}, line {rows[0].number}: the {block} have {width} columns. Name them in a "
            f'comment above, such as "# {example}".'
        )
    columns: list[Column] = []
    for heading, column in zip(headings, zip(*cells, strict=True), strict=False):
        name, unit = name_and_unit(heading)
        # In this format, unlike in instruments' tables, rho is the resistance.
        if name.casefold() == "rho" and "m" not in unit.lower().replace("ohm", ""):
            heading, name = heading.replace(name, "R", 1), "R"
        if is_readings:  # A reading without a voltage is saved with an infinite factor.
            column = tuple("nan" if cell.lower().strip("+-") == "inf" else cell for cell in column)
        columns.append(Column(len(columns) + 1, heading, name, unit, column))
    has_commas = any("," in cell for own in cells for cell in own)
    return Table(source, columns, np.array([row.number for row in rows]), ".,"[has_commas])


def read_unified(text: str, source: str) -> list[Table]:
    """Return the electrodes, the readings and, if there are any, the points of topography."""
    lines, tables = _lines(text), []
    for index, block in enumerate(_BLOCKS):
        if not lines and index == 2:
            break
        if not lines:
            raise InputError(f"{source} ends before its {block}. Copy or export it again.")
        if (count := lines[0].count) is None:
            raise InputError(
                f"{source}, line {lines[0].number}: there are more {_BLOCKS[index - 1]} than their "
                f"count says, or the count of {block} is missing. Correct the count."
            )
        rows, lines = lines[1 : count + 1], lines[count + 1 :]
        if rows:
            tables.append(_table(rows, block, source))
        if len(rows) < count or (not count and index < 2):
            raise InputError(
                f"{source} promises {count} {block} and has {len(rows)}. If it was cut short, "
                "copy it again. Otherwise correct the count."
            )
    if extra := [line for line in lines if line.count != 0]:
        raise InputError(
            f"{source}, line {extra[0].number}, comes after the last block. Remove it, or correct "
            "the count above it."
        )
    return tables
