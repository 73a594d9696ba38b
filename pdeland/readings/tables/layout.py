"""Finding the header and the data in rows that may begin with titles and notes."""

import itertools
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from pdeland.errors import InputError
from pdeland.readings.tables import headings
from pdeland.readings.tables.numerals import Cell, is_missing, looks_numeric
from pdeland.readings.tables.table import Column, Table

import numpy as np

type Cells = Sequence[Cell]
# A row's number in the file, and its cells.
type Row = tuple[int, Cells]

# The header must be among the first this many rows that are not empty.
SAMPLE_ROWS = 400
MAX_COLUMNS = 20_000
# A spreadsheet's errors, such as #N/A and #DIV/0!, begin with # too.
_COMMENT = re.compile(r"\s*(?:#(?!N/?[AV]\b|[A-Z/0]+[!?])|%|//)[#%\s]*")
_TOTAL = re.compile(r"(?i)(?:(?:grand |sub)?totals?|sum|mean|average|avg|median)[.:]?")
_TIME = re.compile(r"(?i)t|time(?: ?stamp)?|date(?:[ /_]?time)?|elapsed(?: time)?")
# Alone, these could as well name sensors.
_STATISTIC = re.compile(r"(?i)(?:min(?:imum)?|max(?:imum)?|count|sd|std|std?\.? ?dev)[.:]?")


@dataclass(frozen=True)
class _Layout:
    header: Cells
    units: Cells
    start: int
    width: int


def is_blank(cells: Cells) -> bool:
    """Tell whether a row holds nothing but white space."""
    return not any(not isinstance(cell, str) or cell.strip() for cell in cells)


def table_from_rows(
    rows: Iterable[Row], source: str, decimal: str | None, *, separator: str | None = None
) -> Table:
    """Return the table in a file's rows.

    Args:
        rows: The rows, read once.
        source: The file, for messages.
        decimal: The decimal mark, if the user has stated it.
        separator: What separated the cells, if the rows come from text.
    """
    rows = iter(rows)
    sample = list(itertools.islice((row for row in rows if not is_blank(row[1])), SAMPLE_ROWS))
    layout = _find_layout([cells for _, cells in sample], source)
    width = layout.width
    cells_in_turn: list[Cell] = []
    numbers = []
    for number, cells in itertools.chain(sample[layout.start :], rows):
        first = cells[0] if cells else ""
        # Most rows begin with a digit, and need none of these slower tests.
        is_unusual = isinstance(first, str) and not first[:1].isdigit()
        if is_unusual and (is_blank(cells) or _is_comment(cells) or cells == layout.header):
            continue
        if len(cells) != width:
            cells = _fitted(cells, width, f"{source}, row {number}", separator)
        cells_in_turn += cells
        numbers.append(number)
    del numbers[len(numbers) - _summary_rows(cells_in_turn, width) :]
    del cells_in_turn[len(numbers) * width :]

    columns = []
    for index in range(width):
        header = headings.clean(layout.header[index]) if index < len(layout.header) else ""
        name, unit = headings.split_unit(header)
        if not unit and index < len(layout.units):
            unit = headings.bare_unit(layout.units[index])
        columns.append(Column(index + 1, header, name, unit, cells_in_turn[index::width]))
    table = Table(source, columns, np.array(numbers, dtype=np.int64), decimal)
    if separator and layout.header:
        _refuse_shifted_cells(table, len(layout.header), separator)
    return table


def _summary_rows(cells_in_turn: list[Cell], width: int) -> int:
    """Count the last rows that begin with Total, Mean and the like, each word once."""
    labels: list[str] = []
    for end in range(len(cells_in_turn), 0, -width):
        index = next((i for i in range(end - width, end) if not is_blank([cells_in_turn[i]])), 0)
        label = headings.clean(cells_in_turn[index])
        is_summary = _TOTAL.fullmatch(label) or _STATISTIC.fullmatch(label)
        if not is_summary or cells_in_turn[index % width :: width].count(cells_in_turn[index]) > 1:
            return len(labels) if any(map(_TOTAL.fullmatch, labels)) else 0
        labels.append(label)
    return 0


def _is_comment(cells: Cells) -> bool:
    """Tell a comment from a record whose first cell is a label such as #12."""
    first = cells[0]
    if not isinstance(first, str) or not _COMMENT.match(first):
        return False
    is_label = re.fullmatch(r"\s*#(?:\d+|[A-Za-z]\w*)\s*", first)
    return not (is_label and sum(map(looks_numeric, cells[1:])) >= 2)


def _without_comment_mark(cells: Cells) -> Cells:
    first = cells[0]
    mark = _COMMENT.match(first) if isinstance(first, str) else None
    return [str(first)[mark.end() :], *cells[1:]] if mark else cells


def _filled_width(cells: Cells) -> int:
    return max((index + 1 for index, cell in enumerate(cells) if not is_blank([cell])), default=0)


def _find_layout(rows: list[Cells], source: str) -> _Layout:
    """Return the layout by the first rule that finds a header."""
    if max(map(len, rows), default=0) > MAX_COLUMNS:
        raise InputError(f"{source} has over {MAX_COLUMNS:,} columns. Put each record in a row.")
    sample = _Sample(rows, source)
    return (
        sample.header_of_numbered_sensors()
        or sample.header_naming_x()
        or sample.header_of_words()
        or sample.no_header()
    )


class _Sample:
    """A file's first rows, and the rules that tell its header from titles, notes and records."""

    def __init__(self, rows: list[Cells], source: str) -> None:
        self.rows, self.indices = rows, range(len(rows))
        self.numbers = [_columns_with_numbers(cells) for cells in rows]
        if not any(self.numbers):
            raise InputError(
                f"{source} has no rows of numbers. Check that the export is complete, and the "
                "delimiter and encoding if it is text."
            )
        self.numeric = _numeric_columns(self.numbers)
        self.with_x = [row for row in self.indices if self._names_x(row)]
        self.first_record = self._first_record()

    def header_of_numbered_sensors(self) -> _Layout | None:
        """A logger's header, such as "time,101,102", looks like a record."""
        top = next((row for row in self.indices if self._is_most(len(self.numbers[row]))), 0)
        header, *below = self.rows[top : top + 2]
        width = _filled_width(header)
        if not below or _filled_width(below[0]) != width or not _TIME.fullmatch(_name(header[0])):
            return None
        is_timed = headings.clean(below[0][0])[:1].isdigit()
        return _Layout(header, [], top + 1, width) if is_timed else None

    def header_naming_x(self) -> _Layout | None:
        """The last row above the records that has an x, and more, over their numbers."""
        above = [row for row in self.with_x if row < self.first_record]
        least = min(2, len(self.numeric))
        full = [row for row in above if self._words(row) + len(self.numbers[row]) >= least]
        return self._headed_by(full[-1]) if full else None

    def header_of_words(self) -> _Layout | None:
        """The last row of words over the records' numbers, unless it holds the units of another."""
        above = [row for row in range(self.first_record) if not self.numbers[row] & self.numeric]
        wordy = [row for row in above if self._is_most(self._words(row))]
        found = [r for r in wordy if not (r - 1 in wordy and headings.are_units(self.rows[r]))]
        return self._headed_by(found[-1]) if found else None

    def no_header(self) -> _Layout:
        """The table is as wide as most of its records."""
        start = self.first_record
        # Rows just above that hold numbers are damaged records, and must not vanish as titles.
        while start and self.numbers[start - 1] & self.numeric and self._is_full(start - 1):
            start -= 1
        widths = [_filled_width(cells) for cells in self.rows[start:] if not _is_comment(cells)]
        return _Layout([], [], start, max(widths, key=lambda w: (widths.count(w), w)))

    def _first_record(self) -> int:
        """Return the first row that has numbers in most numeric columns, and text in none."""
        start = self.with_x[0] if self.with_x else 0
        # Settings above a header, such as "Origin,0,0", can pass for records with a gap.
        if any(found >= self.numeric for found in self.numbers[:start]):
            start = 0
        for row in self.indices[start:]:
            if self._is_most(len(self.numbers[row] & self.numeric)) and not self._words(row):
                return row
        return max(row for row in self.indices if self.numbers[row])

    def _headed_by(self, row: int) -> _Layout:
        header, below = map(_without_comment_mark, self.rows[row : row + 2])
        # A row of units says "1" for a quantity that has none.
        ones = {index for index, cell in enumerate(below) if cell in ("1", "[1]", "(1)")}
        is_no_record = row + 1 < self.first_record and self.numbers[row + 1] <= ones
        units = below if is_no_record and headings.are_units(below) else []
        start = row + 1 + bool(units)
        records = itertools.compress(self.rows[start:], self.numbers[start:])
        return _Layout(header, units, start, max(map(_filled_width, [self.rows[row], *records])))

    def _is_most(self, count: int) -> bool:
        return 2 * count > len(self.numeric)

    def _in_numeric_columns(self, cells: Cells) -> Cells:
        return [cells[index] for index in self.numeric if index < len(cells)]

    def _words(self, row: int) -> int:
        """Count the numeric columns in which a row has text."""
        filled = sum(not is_missing(cell) for cell in self._in_numeric_columns(self.rows[row]))
        return filled - len(self.numbers[row] & self.numeric)

    def _names_x(self, row: int) -> bool:
        cells = self._in_numeric_columns(_without_comment_mark(self.rows[row]))
        return any(_name(cell) in ("x", "X") for cell in cells)

    def _is_full(self, row: int) -> bool:
        """Tell whether a row has something in every numeric column, or has no text in any."""
        cells = self._in_numeric_columns(self.rows[row])
        has_gap = any(is_blank([cell]) for cell in cells)
        return len(cells) == len(self.numeric) and not (has_gap and self._words(row))


def _columns_with_numbers(cells: Cells) -> set[int]:
    return set() if _is_comment(cells) else {i for i, c in enumerate(cells) if looks_numeric(c)}


def _numeric_columns(numbers: list[set[int]]) -> set[int]:
    """Return the columns in which most of the fuller rows have numbers. Notes have few numbers."""
    counts = sorted(len(found) for found in numbers if found)
    records = [found for found in numbers if 2 * len(found) > counts[-min(len(counts), 3) // 2]]
    votes = Counter(index for found in records for index in found)
    return {index for index, count in votes.items() if 2 * count >= len(records)} or set(votes)


def _name(cell: Cell) -> str:
    return headings.split_unit(headings.clean(cell))[0]


def _fitted(cells: Cells, width: int, place: str, separator: str | None) -> Cells:
    # Between spaces a missing cell leaves no trace, so the rest could be in the wrong columns.
    if separator and (_filled_width(cells) > width or (separator == " " and len(cells) < width)):
        raise InputError(
            f"{place} has {_filled_width(cells)} cells, but the table has {width} columns. Correct "
            "the row: write NaN for a missing value, and quote cells that contain the delimiter."
        )
    return [*cells, *[""] * width][:width]


def _refuse_shifted_cells(table: Table, header_cells: int, separator: str) -> None:
    """Refuse cells beyond the headings where they suggest that others are in the wrong column.

    Unquoted commas in numbers do that, and so do row names that have no heading.
    """
    named = max((c.position for c in table.columns if c.header), default=len(table.columns))
    for column in table.columns[named:]:
        signs = [column.position > header_cells, separator == ",", column.is_numeric]
        filled = (row for row, c in zip(table.rows, column.cells, strict=True) if not is_blank([c]))
        if sum(signs) >= 2 and (row := next(filled, None)):
            raise InputError(
                f"{table.source}, row {row} has more cells than the header's {named}. Give every "
                "column a heading, and quote numbers or texts that contain the delimiter."
            )
