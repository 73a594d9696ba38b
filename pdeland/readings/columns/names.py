"""What a column's heading and contents suggest that it holds."""

import re

from pdeland.readings.tables import Column, Table

import numpy as np

AXES = ("x", "y", "z")

_PLACE = r"(?:coord(?:inate)?s?|pos(?:ition)?|loc(?:ation)?|sensor|points?)"
DEVIATION = r"(?:std|sd|st(?:andar)?d? ?dev(?:iation)?|std ?err(?:or)?|sigma|σ|uncertainty)"
PATTERNS = {
    **{
        axis: rf"{axis}|{axis} ?{_PLACE}|{_PLACE} ?{axis}|points {index}"
        for index, axis in enumerate(AXES)
    },
    "t": r"t|times?|elapsed(?: time)?",
    "experiment": r"(?:experiments?|exp)(?: (?:id|no|name|number|label))?",
}
STD = re.compile(rf"(?:\w+ )?{DEVIATION}|{DEVIATION} \w+|deviation|noise|standard error")
VALUE = re.compile(
    r"u|(?:measured )?(?:val|values?)|readings?|measure(?:d|ments?)|obs(?:erved|ervations?)?"
)
# These head a column of row numbers as often as one of readings.
COUNTABLE = re.compile(
    r"(?:reading|measure(?:ment)?|meas|obs(?:ervation)?|sample|rec(?:ord)?|scan|seq(?:uence)?"
    r"|counter|trial|test|run|shot|frame|step|item|entry|line|serial|num|probe|site)s?"
)
_IDENTIFIER = re.compile(r"|(?:\w+ )?id|idx|i|row|sensor|station|point|node|channel|unnamed \d+")
# Unless they hold whole numbers, these are quantities: a Mach number, a refractive index.
_NUMBERING = re.compile(r"(?:\w+ )?(?:no|nr|number|index)|n")
TEMPERATURE = re.compile(r"(?i)(?:\W*|deg(?:rees?)? ?|º)(?:[CF]|m?K|℃|celsius|kelvin|fahrenheit)")


def words(text: str) -> str:
    """Return a text's letters and digits in lower case, with one space between its words."""
    return " ".join(re.findall(r"[^\W_]+", text.casefold()))


def key_of(column: Column) -> str:
    """Return a column's name in the form that the patterns match."""
    return words(column.name)


def joined_key(column: Column) -> str:
    """Return a column's key without its spaces, so that u_x and ux are alike."""
    return key_of(column).replace(" ", "")


def whole_numbers(table: Table, column: Column) -> np.ndarray | None:
    """Return a column's numbers without its gaps, if all of them are whole."""
    try:
        numbers = table.numbers(column)
    except ValueError:
        return None
    numbers = numbers[~np.isnan(numbers)]
    return numbers if (numbers == np.rint(numbers)).all() else None


def counts_rows(table: Table, column: Column) -> bool:
    """Tell whether a column goes up by one from each row to the next."""
    numbers = whole_numbers(table, column)
    return numbers is not None and len(numbers) > 1 and bool((np.diff(numbers) == 1).all())


def counts_from_start(table: Table, column: Column) -> bool:
    """Tell whether a column is 1, 2, 3 and so on, or 0, 1, 2."""
    return len(table.rows) > 2 and counts_rows(table, column) and table.numbers(column)[0] in (0, 1)


def is_identifier(table: Table, column: Column) -> bool:
    """Tell whether a column of numbers only labels the rows."""
    key = key_of(column)
    if _NUMBERING.fullmatch(key):
        return whole_numbers(table, column) is not None
    return column.name != "I" and bool(_IDENTIFIER.fullmatch(key))
