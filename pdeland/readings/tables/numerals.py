"""Numbers as people write them: either decimal mark, grouped thousands, many minus signs."""

import math
import re
from collections.abc import Iterable
from unicodedata import category, normalize

# A cell is text as it stands in the file, or a number that the file stores as one.
type Cell = str | float

OTHER_MARK = {".": ",", ",": "."}
_MISSING = {"", "-", "--", "---", "—", "?", ".", "na", "n/a", "n.a.", "#n/a", "<na>", "#nv"}
_MISSING |= {"nan", "-nan", "+nan", "null", "none", "missing"}
_SIGNS = str.maketrans("−–’", "--'", "\u200b\ufeff\0")
_NUMERAL = re.compile(r"[-+]?(?:(?:\d[\d.,' ]*|[.,]\d+)(?:e[-+]?\d+)?|inf|infinity|∞)")
_SPACED_GROUPS = re.compile(r"[-+]?\d{1,3}(?:[ ']\d{3})+(?:[.,]\d*)?")


def _patterns(template: str) -> dict[str, re.Pattern[str]]:
    return {
        mark: re.compile(template.replace("M", f"[{mark}]").replace("O", f"[{other}]"), re.M)
        for mark, other in OTHER_MARK.items()
    }


# In these, M is the mark in question and O the other one.
_EITHER = r"[1-9]\d{0,2}M\d{3}"
_AMBIGUOUS = _patterns(rf"[-+]?{_EITHER}")
_GROUPED = _patterns(r"[-+]?[1-9]\d{0,2}(?:M\d{3})+(?:O\d*)?")
_SHOWS_GROUPING = _patterns(r"^[-+( −]*[1-9]\d{0,2}M\d{3}(?:M\d{3}|O\d)")
_SHOWS_DECIMAL = _patterns(
    rf"^[-+( −]*+(?!{_EITHER}[-) ]*$)(?:\d{{1,3}}(?:(?:O|[ '\xa0\u202f])\d{{3}})+|\d*)"
    r"M\d+(?:[eE][-+]?\d+)?[-) ]*$"
)


class AmbiguousNumberError(ValueError):
    """A numeral such as 1,234, whose mark may be a decimal one or may group thousands."""


def _tidy(text: str) -> str:
    # Not NFKC as a whole, which would read 10² as 102.
    if not text.isascii():
        text = "".join(sign if category(sign) == "No" else normalize("NFKC", sign) for sign in text)
    text = text.translate(_SIGNS).strip().lower()
    if text[:1] == "(" and text[-1:] == ")":
        return "-" + text[1:-1].strip()
    return "-" + text[:-1] if text[-1:] == "-" and text[:1].isdigit() else text


def is_missing(cell: Cell) -> bool:
    """Tell whether the cell is empty or says that it has no value."""
    return _tidy(cell) in _MISSING if isinstance(cell, str) else math.isnan(cell)


def looks_numeric(cell: Cell) -> bool:
    """Tell whether the cell is a number under some convention."""
    if not isinstance(cell, str):
        return not math.isnan(cell)
    try:
        return not math.isnan(to_number(cell, {".": "decimal", ",": "decimal"}))
    except ValueError:
        return False


def decimal_marks(lines: str) -> set[str]:
    """Return the marks that some cell, of those given one a line, can only use for decimals."""
    return {mark for mark in OTHER_MARK if mark in lines and _SHOWS_DECIMAL[mark].search(lines)}


def roles_of_marks(lines: str, in_table: Iterable[str]) -> dict[str, str]:
    """Say what each mark means in a column's numerals like 1,234: "decimal", "group" or "unclear".

    Args:
        lines: The column's text cells, one a line.
        in_table: The `decimal_marks` of the whole table.
    """
    in_column, in_table, roles = decimal_marks(lines), set(in_table), {}
    for mark, other in OTHER_MARK.items():
        if mark in lines and _SHOWS_GROUPING[mark].search(lines):
            roles[mark] = "unclear" if mark in in_column else "group"
        elif in_column == {mark} or (other not in in_table and (mark == "." or mark in in_table)):
            roles[mark] = "decimal"
        else:
            roles[mark] = "unclear"
    return roles


def to_number(cell: Cell, roles: dict[str, str], decimal: str | None = None) -> float:
    """Return the cell's number, or NaN if it is missing.

    Args:
        cell: The cell.
        roles: What `roles_of_marks` says of its column.
        decimal: The only decimal mark that is allowed, if the user has stated it.

    Raises:
        ValueError: It is not a number or, as `AmbiguousNumberError`, it could be either of two.
    """
    if not isinstance(cell, str):
        return cell
    text = _tidy(cell)
    if text in _MISSING:
        return math.nan
    # Fortran writes exponents with d.
    text = text.replace("d", "e")
    if not _NUMERAL.fullmatch(text):
        raise ValueError(cell)
    if _SPACED_GROUPS.fullmatch(text):
        text = text.replace(" ", "").replace("'", "")
    else:
        for mark in OTHER_MARK:
            if mark == decimal or not _GROUPED[mark].fullmatch(text):
                continue
            role = roles[mark] if not decimal and _AMBIGUOUS[mark].fullmatch(text) else "group"
            if role == "unclear":
                raise AmbiguousNumberError(cell)
            if role == "group":
                text = text.replace(mark, "")
            break
    if decimal and OTHER_MARK[decimal] in text:
        raise ValueError(cell)
    return float(text.replace(",", ".").replace("∞", "inf"))
