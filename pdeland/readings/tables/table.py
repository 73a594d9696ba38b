"""Columns with names and units, whose cells become numbers only when asked for."""

import functools
import itertools
import re
import unicodedata
from collections.abc import Callable, Container, Iterable, Sequence
from dataclasses import dataclass, replace

from pdeland.errors import InputError, suggestion
from pdeland.readings.tables import numerals
from pdeland.readings.tables.numerals import Cell

import numpy as np

_SAMPLE = 200


@dataclass(frozen=True, eq=False)
class Column:
    """One column.

    Attributes:
        position: Its place in the table, counted from 1.
        header: Its heading as written, or "" if it has none.
        name: The heading without its unit.
        unit: The unit from the heading or from the row below it, or "".
        cells: Its contents.
        origins: What it was put together from, if it is not a column of the file.
    """

    position: int
    header: str
    name: str
    unit: str
    cells: Sequence[Cell] | np.ndarray
    origins: Sequence[str] = ()

    def __str__(self) -> str:
        return f'column "{self.header}"' if self.header else f"column {self.position}"

    @functools.cached_property
    def is_numeric(self) -> bool:
        """Whether at least half of its first values are numbers, and it has any."""
        if isinstance(self.cells, np.ndarray):
            return not np.isnan(self.cells).all()
        filled = itertools.filterfalse(numerals.is_missing, self.cells)
        votes = [numerals.looks_numeric(cell) for cell in itertools.islice(filled, _SAMPLE)]
        return any(votes) and 2 * sum(votes) >= len(votes)

    def is_called(self, name: str, form: Callable[[str], str] = str) -> bool:
        """Tell whether this is its heading, with or without the unit, once both have this form."""
        return form(name) in (form(self.header), form(self.name))

    def text(self) -> str:
        """Return its text cells, one a line."""
        if isinstance(self.cells, np.ndarray):
            return ""
        return "\n".join([cell for cell in self.cells if isinstance(cell, str)])

    def at(self, rows: np.ndarray) -> "Column":
        """Return it with the cells of these rows, which may repeat."""
        cells = self.cells
        own = cells[rows] if isinstance(cells, np.ndarray) else [cells[i] for i in rows.tolist()]
        return replace(self, cells=own)


@dataclass(frozen=True, eq=False)
class Table:
    """A table from `read_table`.

    Attributes:
        source: The file, and the sheet if any, for messages.
        columns: The columns, all of one length.
        rows: The line or row that each record has in the file, counted from 1.
        decimal: The decimal mark, if the user has stated it.
    """

    source: str
    columns: list[Column]
    rows: np.ndarray
    decimal: str | None = None

    @property
    def has_header(self) -> bool:
        """Whether any column has a heading."""
        return any(column.header for column in self.columns)

    def column(self, key: str | int) -> Column:
        """Return a column by heading, with or without its unit, or by position from 1."""
        wanted = unicodedata.normalize("NFC", str(key)).strip()
        headed = self.columns if isinstance(key, str) else []
        found = [column for column in headed if column.is_called(wanted)]
        found = found or [column for column in headed if column.is_called(wanted, str.casefold)]
        found = found or [column for column in self.columns if str(column.position) == wanted]
        if len(found) == 1:
            return found[0]
        problem = "several columns" if found else "no column"
        hint = "" if found else suggestion(str(key), (column.header for column in self.columns))
        raise InputError(
            f"{self.source} has {problem} {key!r}.{hint} Choose by heading, or by position "
            f"from 1: {self.listing()}."
        )

    def updated(self, columns: Iterable[Column]) -> "Table":
        """Return the table with these columns, in place of any that have their positions."""
        return replace(self, columns=[*{c.position: c for c in (*self.columns, *columns)}.values()])

    def without(self, columns: Container[Column]) -> "Table":
        """Return the table of the other columns."""
        return replace(self, columns=[column for column in self.columns if column not in columns])

    def at(self, rows: np.ndarray) -> "Table":
        """Return the table of these rows, which may repeat."""
        return replace(self, columns=[c.at(rows) for c in self.columns], rows=self.rows[rows])

    def listing(self) -> str:
        """List the columns for a message."""
        shown = [f"{column.position} {column.header[:40]}".strip() for column in self.columns[:20]]
        return ", ".join(shown) + ", ..." * (len(self.columns) > 20)

    def numbers(self, column: Column | str | int) -> np.ndarray:
        """Return a column's numbers, with NaN for missing ones.

        Raises:
            InputError: A cell is infinite, ambiguous or not a number. The message names it.
        """
        column = column if isinstance(column, Column) else self.column(column)
        cells = column.cells
        values = cells.astype(float) if isinstance(cells, np.ndarray) else self._convert(column)
        self.refuse(column, np.isinf(values), "is infinite. Correct it or leave it empty.")
        return values

    def labels(self, column: Column | str | int) -> np.ndarray:
        """Return a column as text, with "" for missing cells."""
        column = column if isinstance(column, Column) else self.column(column)
        cells = column.cells.tolist() if isinstance(column.cells, np.ndarray) else column.cells
        label_of = {cell: _label(cell) for cell in set(cells)}
        return np.array([label_of[cell] for cell in cells], dtype=str)

    def error(self, column: Column, index: int, problem: str) -> InputError:
        """Return an error about one cell."""
        cell = str(column.cells[index]).strip()[:40]
        return InputError(f"{self.source}, row {self.rows[index]}, {column}: {cell!r} {problem}")

    def refuse(self, column: Column, wrong: np.ndarray, problem: str) -> None:
        """Raise an error about the first wrong cell of a column, if there is one."""
        if wrong.any():
            raise self.error(column, int(wrong.argmax()), problem)

    @functools.cached_property
    def _decimal_marks(self) -> set[str]:
        texts = (column.text() for column in self.columns if column.is_numeric)
        return set().union(*map(numerals.decimal_marks, texts))

    def _convert(self, column: Column) -> np.ndarray:
        text = column.text()
        roles = numerals.roles_of_marks(text, self._decimal_marks)
        mark = self.decimal or ("," if "," in text else ".")
        is_plain = numerals.OTHER_MARK[mark] not in text and "_" not in text
        is_plain &= bool(self.decimal) or roles[mark] == "decimal"
        values = []
        for cell in column.cells:
            if is_plain:
                try:
                    values.append(float(cell.replace(",", ".") if isinstance(cell, str) else cell))
                    continue
                except ValueError:
                    pass
            try:
                values.append(numerals.to_number(cell, roles, self.decimal))
            except ValueError as error:
                raise self.error(column, len(values), self._diagnosis(cell, error)) from None
        return np.array(values, dtype=float)

    def _diagnosis(self, cell: Cell, error: ValueError) -> str:
        if isinstance(error, numerals.AmbiguousNumberError):
            return (
                "is ambiguous: its mark may be a decimal one or may group thousands. "
                'Set decimal to "," or ".".'
            )
        if str(cell).startswith("="):
            return "is a formula with no stored result. Open the file in a spreadsheet and save it."
        if self.decimal and numerals.looks_numeric(cell):
            return f'is not a number when decimal is "{self.decimal}". Correct it or that option.'
        return "is not a number. Correct it, or leave the cell empty to drop the row."


def _label(cell: Cell) -> str:
    if not isinstance(cell, str):
        return "" if np.isnan(cell) else f"{cell:.15g}"
    label = unicodedata.normalize("NFC", cell).strip().strip("\0")
    # "none" and "NA" can be names, and a column with gaps is often saved with 1 as 1.0.
    return "" if label.lower() in ("nan", "n/a", "#n/a") else re.sub(r"^(\d+)[.,]0$", r"\1", label)
