"""Choosing the reader for a table file."""

from pathlib import Path

from pdeland.errors import InputError
from pdeland.files.text import FilePath, read_bytes, read_text
from pdeland.readings.tables.array_files import ARRAY_SUFFIXES, read_arrays
from pdeland.readings.tables.delimited import read_delimited
from pdeland.readings.tables.table import Table
from pdeland.readings.tables.workbook import read_workbook

_ZIP = b"PK\x03\x04"
_OLD_OFFICE = b"\xd0\xcf\x11\xe0"


def read_table(
    path: FilePath,
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    delimiter: str | None = None,
) -> Table:
    """Read a CSV, TSV, xlsx, npy, npz or mat file. Involves no other rank.

    Args:
        path: The file. One with an unknown extension is taken for delimited text.
        sheet: A workbook's sheet, by name or by position from 1, or the variable of an npz or mat
            file that holds the table.
        encoding: The text's encoding; see `read_text`.
        decimal: The decimal mark, "." or ",". By default the numbers show it.
        delimiter: The character between cells, or " " for any run of white space. By default the
            rows show it.

    Raises:
        InputError: The file is missing, damaged or ambiguous.
    """
    path = Path(path)
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal must be "." or ",", but it is {decimal!r}.')
    start, suffix = read_bytes(path, 4), path.suffix.lower()
    if not start:
        raise InputError(f"{path} is empty. Export the table again.")
    if suffix in ARRAY_SUFFIXES:
        return read_arrays(path, sheet)
    if start == _OLD_OFFICE or suffix in (".ods", ".xlsb", ".numbers"):
        raise InputError(
            f"{path} is a workbook in another format, or has a password. Save it as .xlsx or CSV."
        )
    if start == _ZIP or suffix in (".xlsx", ".xlsm"):
        return read_workbook(path, sheet, decimal)
    return read_delimited(read_text(path, encoding), str(path), decimal, delimiter)
