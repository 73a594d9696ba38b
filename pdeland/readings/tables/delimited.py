"""CSV, TSV and other text tables."""

import contextlib
import csv
import io
import itertools
import re
from collections.abc import Iterator

from pdeland.errors import InputError
from pdeland.readings.tables import comsol
from pdeland.readings.tables.layout import SAMPLE_ROWS, Row, is_blank, table_from_rows
from pdeland.readings.tables.numerals import looks_numeric
from pdeland.readings.tables.table import Column, Table

import numpy as np

# Ties go to the earlier one: where rows split at a semicolon, commas are decimal marks.
_DELIMITERS = ("\t", ";", "|", ",", " ")
_NAMED_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " "}
_EXCEL_HINT = re.compile(r'\A"?sep=(.)"?[^\n\w]*(?=\n)', re.IGNORECASE)
# Campbell's loggers write four lines: the station, the headings, the units and the processing.
_TOA5 = re.compile(r'"?TOA5"?,.*\n(.*)\n(.*)\n.*\n')
_CODE_FENCE = re.compile(r"^```\w*[ \t]*$", re.MULTILINE)
_WORD = re.compile(r'"([^"]*)"|(\S+(?: ?[(\[][^\d)\]][^)\]]{0,40}[)\]])?)')
_SPACED_STAMP = re.compile(r'(?<!\S)\d+[-/.]\d+[-/.]\d+ \d+:\d\d[^\s"]*(?: [AP]M\b)?')
_TEXT = re.compile(r"(?<![^,])[^,]*[^\W\deE][^,]*")
_DATE = re.compile(r"\b[^\W\d]{3,}\.? (?:\d\d? )?\d{4} \d\d?:")
_MAX_SAMPLE_CELLS = 40


def read_delimited(text: str, source: str, decimal: str | None, delimiter: str | None) -> Table:
    """Return the table in a file's text. The options are those of `read_table`."""
    if delimiter is not None:
        delimiter = _NAMED_DELIMITERS.get(str(delimiter), str(delimiter))
        if len(delimiter) != 1 or delimiter in '"\r\n':
            raise InputError(f'delimiter must be one character, such as ";", not {delimiter!r}.')
    if hint := _EXCEL_HINT.match(text):
        delimiter, text = delimiter or hint[1].strip('"') or None, text[hint.end() :]
    if toa5 := _TOA5.match(text):
        units = ",".join(f"[{unit}]" for unit in toa5[2].replace('"', "").split(","))
        text = f"\n{toa5[1]}\n{units}\n\n{text[toa5.end() :]}"
    if "```" in text:
        text = _CODE_FENCE.sub("", text)
    delimiter = delimiter or _evident_delimiter(text, decimal)
    comsol.require_spreadsheet(text, source)

    def table_in(text: str) -> Table:
        return table_from_rows(_rows(text, delimiter, source), source, decimal, separator=delimiter)

    if delimiter == " " and _SPACED_STAMP.search(text):
        # A date and its clock time may share one heading.
        with contextlib.suppress(InputError):
            if (table := table_in(_SPACED_STAMP.sub(r'"\g<0>"', text))).has_header:
                return table
    return comsol.with_length_unit(table_in(text), text)


def read_matrix(text: str, source: str, decimal: str | None, delimiter: str | None) -> np.ndarray:
    """Return rows of numbers that have no headings, with NaN for empty cells."""
    delimiter = _NAMED_DELIMITERS.get(str(delimiter), delimiter)
    delimiter = delimiter or _evident_delimiter(text, decimal)
    # In an image, a row of empty cells still takes up its place.
    rows = [
        (number, cells)
        for number, cells in _rows(text, delimiter, source)
        if (len(cells) > 1 or not is_blank(cells)) and not str(cells[0]).startswith(("# ", "%"))
    ]
    if len({len(cells) for _, cells in rows}) != 1:
        raise InputError(f"{source} is not a matrix. As an image it needs rows of equal length.")
    cells = list(zip(*(cells for _, cells in rows), strict=True))
    if is_blank(cells[-1]) and len(cells) > 1:  # Each line ends with the delimiter.
        cells.pop()
    columns = [Column(position, "", "", "", own) for position, own in enumerate(cells, 1)]
    table = Table(source, columns, np.array([number for number, _ in rows]), decimal)
    return np.column_stack([table.numbers(column) for column in columns])


def _rows(text: str, delimiter: str, source: str) -> Iterator[Row]:
    if delimiter == " ":
        for number, line in enumerate(text.split("\n"), 1):
            yield number, _words(line)
        return
    # The added line ends up inside the last cell if a quote is left open.
    lines = itertools.chain(io.StringIO(text), ["\n", "\n"])
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    number, total = 1, text.count("\n") + (not text.endswith("\n"))
    try:
        for cells in reader:
            last = reader.line_num
            if last > number and (last > total or _hides_rows(cells, delimiter)):
                raise csv.Error
            yield number, comsol.rejoined(cells) if cells and cells[0][:1] == "%" else cells
            number = last + 1
    except csv.Error:
        raise InputError(
            f"{source}, row {number} has a quotation mark that is not closed, or is not text. "
            "Correct that row."
        ) from None


def _hides_rows(cells: list[str], delimiter: str) -> bool:
    """Tell whether a cell of several lines has swallowed records, between two stray quotes."""
    lines = (line for cell in cells for line in cell.split("\n")[1:])
    return any(sum(map(looks_numeric, line.split(delimiter))) >= 2 for line in lines)


def _words(line: str) -> list[str]:
    """Split at white space. A comment's mark and a bracketed unit stay with their word."""
    if not any(letter in line for letter in '"([#%'):
        return line.split()
    if line.startswith("%") and re.search(r" @ |\s[xX]\s.* \(1", line):
        return comsol.split_header(line)
    joined = re.sub(r"^\s*[#%]+\s+", "#\0", line)
    return [quoted or word.replace("#\0", "# ") for quoted, word in _WORD.findall(joined)]


def _evident_delimiter(text: str, decimal: str | None) -> str:
    lines = (match[0] for match in re.finditer(r".*", text) if match[0].strip())
    sample = [line[:2000] for line in itertools.islice(lines, SAMPLE_ROWS)]

    def split(delimiter: str) -> list[list[str]]:
        if delimiter == " ":
            return [_words(line)[:_MAX_SAMPLE_CELLS] for line in sample]
        rows = (csv.reader([line], delimiter=delimiter, skipinitialspace=True) for line in sample)
        return [next(row)[:_MAX_SAMPLE_CELLS] for row in rows]

    def score(delimiter: str) -> tuple[int, int]:
        rows = [row for row in split(delimiter) if len(row) > 1 and not is_blank(row)]
        counts = [sum(map(looks_numeric, row)) for row in rows]
        return sum(count > 1 for count in counts), sum(count > 0 for count in counts)

    def has_header(delimiter: str) -> bool:
        rows = [(len(row), any(map(looks_numeric, row))) for row in split(delimiter)]
        return any(width > 1 and not own and (width, True) in rows for width, own in rows)

    scores = {delimiter: score(delimiter) for delimiter in _DELIMITERS}
    best = max(_DELIMITERS, key=scores.__getitem__)
    if best == "," and scores[","][0]:
        # "0,5;2;1,5" and "0,5 1,5" split at commas too, but into pieces that straddle two cells.
        # A text such as "14 Mar 2024 10:00" or "Well 3 12" only seems to.
        labels = _DATE if has_header(" ") or not has_header(",") else _TEXT
        plain = [labels.sub("", line) for line in sample]
        for other in _DELIMITERS:
            straddling = re.compile(rf"\d{re.escape(other)}\s*[-+]?\d")
            straddled = sum(map(bool, map(straddling.search, plain if other == " " else sample)))
            fits = 2 * min(straddled, scores[other][0]) > scores[","][0]
            if other != "," and (fits or (decimal == "," and scores[other] == scores[","])):
                return other
    return best if any(scores[best]) else ";" if decimal == "," else ","
