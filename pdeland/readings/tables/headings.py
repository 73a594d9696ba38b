"""A column's heading as a name and a unit."""

import re
import unicodedata
from collections.abc import Sequence

from pdeland.readings.tables.numerals import Cell

_SYMBOL = r"(?:[kcmµμunM]?(?:m|s|V|A|Pa|W|J|N|g|S|Hz|mol|bar|[lL]|Ω)|°?[CF]|K|min|h|in|ft|ppm|%)"
_WORD = (
    r"(?i:(?:milli|centi|kilo|micro)?(?:met(?:er|re)|sec(?:ond)?|volt)s?|inch(?:es)?|feet|a\.u\.)"
)
_UNIT = rf"(?:{_WORD}|{_SYMBOL}(?:\^?-?[1-3²³])?(?:[/·*]{_SYMBOL}(?:\^?-?[1-3²³])?)*)"
_BARE_UNIT = re.compile(rf"{_UNIT}|[(\[].*[)\]]|-|(?i:units?)")
_NAME_AND_UNIT = (
    re.compile(r"(.+?)[ _]*[(\[{](?:in )?([^\[\]{}]*)[)\]}]"),
    re.compile(r"(.+?) (?:in|/) (\S+)"),
    re.compile(rf"(.+?)(?:, ?|[ _/])({_UNIT}|MM|CM|KM|M)"),
)
_COORDINATE_LIST = re.compile(r"(?i)[xyzt](?:[,; ]+[xyzt])+")
# East Asian keyboards type wide forms of ASCII, and often brackets of their own.
_NARROW = {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)} | str.maketrans("【】", "[]")


def clean(cell: Cell) -> str:
    """Return a heading without stray spaces, line breaks and invisible characters."""
    text = cell if isinstance(cell, str) else f"{cell:g}"
    visible = re.sub("[\0\ufeff\u200b]", "", unicodedata.normalize("NFC", text))
    return " ".join(visible.split())[:200].strip("'\"")


def split_unit(header: str) -> tuple[str, str]:
    """Split "x (mm)", "x [mm]", "x / mm", "x in mm" or "x_mm" into name and unit."""
    narrow = header.translate(_NARROW)
    for pattern in _NAME_AND_UNIT:
        if match := pattern.fullmatch(narrow):
            return match[1], "" if _COORDINATE_LIST.fullmatch(match[2]) else match[2].strip()
    return narrow, ""


def are_units(cells: Sequence[Cell]) -> bool:
    """Tell whether at least half of a row's filled cells could be units."""
    filled = [clean(cell).translate(_NARROW) for cell in cells if str(cell).strip()]
    return 2 * sum(bool(_BARE_UNIT.fullmatch(text)) for text in filled) >= len(filled)


def bare_unit(cell: Cell) -> str:
    """Return a cell of a row of units without its brackets."""
    text = clean(cell).translate(_NARROW)
    text = text[1:-1].strip() if text[:1] in ("(", "[") else text
    return "" if text == "-" else text
