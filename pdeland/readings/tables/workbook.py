"""Excel workbooks. Formulas give the results that the file stores, and are never evaluated."""

import io
from pathlib import Path
from typing import TYPE_CHECKING

from pdeland.errors import InputError
from pdeland.files.text import parsing, read_bytes
from pdeland.readings.tables.layout import Row, table_from_rows
from pdeland.readings.tables.numerals import Cell
from pdeland.readings.tables.table import Table

if TYPE_CHECKING:
    from openpyxl import Workbook


def read_workbook(path: Path, sheet: str | int | None, decimal: str | None) -> Table:
    """Return the table on `sheet`, or on the only visible sheet that has one."""
    import openpyxl

    content = read_bytes(path)
    with parsing(path, "an xlsx workbook"):
        results = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        formulas = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=False)
        sheets = {title: _rows(results, formulas, title) for title in _titles(results, sheet, path)}
    tables, errors = {}, []
    for title, rows in sheets.items():
        try:
            tables[title] = table_from_rows(rows, f'{path} (sheet "{title}")', decimal)
        except InputError as error:
            errors.append(error)
    if not tables:
        raise errors[0] if errors else InputError(f"{path} has no visible sheet. Set sheet.")
    # A sheet of notes may hold a few numbers, but not in two columns.
    titles = [t for t in tables if sum(c.is_numeric for c in tables[t].columns) > 1] or [*tables]
    if len(titles) > 1:
        raise InputError(f"{path} has several tables. Set sheet to one of: {', '.join(titles)}.")
    return tables[titles[0]]


def _titles(workbook: "Workbook", sheet: str | int | None, path: Path) -> list[str]:
    titles = [worksheet.title for worksheet in workbook.worksheets]
    if sheet is None:
        return [title for title in titles if workbook[title].sheet_state == "visible"]
    by_name = [title for title in titles if title.strip().lower() == str(sheet).strip().lower()]
    by_position = [title for position, title in enumerate(titles, 1) if position == sheet]
    if found := by_position + by_name:
        return found[:1]
    raise InputError(f"{path} has no sheet {sheet!r}. Set sheet to one of: {', '.join(titles)}.")


def _rows(results: "Workbook", formulas: "Workbook", title: str) -> list[Row]:
    stored, written = results[title], formulas[title]
    # Some writers state a sheet's size wrongly.
    stored.reset_dimensions()
    written.reset_dimensions()
    rows, empty = [], set()
    for row, cells in enumerate(stored.iter_rows()):
        rows.append([_cell(cell.value) for cell in cells])
        # A formula whose result is the empty text has the type "str".
        empty |= {(row, i) for i, c in enumerate(cells) if c.value is None and c.data_type == "n"}
    # A formula that was never calculated looks empty, and must not pass for a missing value.
    if empty:
        for row, values in enumerate(written.iter_rows(values_only=True)):
            for index, value in enumerate(values):
                if value is not None and (row, index) in empty:
                    rows[row][index] = value if isinstance(value, str) else "=..."
    return list(enumerate(rows, 1))


def _cell(value: object) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else str(value)
