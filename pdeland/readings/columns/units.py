"""Comparing the units in headings, and the lengths of the units of time."""

import re
import unicodedata

from pdeland.errors import InputError
from pdeland.readings.tables import Column

_WORDS = {"milli": "m", "centi": "c", "kilo": "k", "micro": "u", "μ": "u", "met(er|re)s?": "m"}
_SECONDS_IN = {
    r"ns|nanos(?:ec(?:ond)?s?)?": 1e-9,
    r"[uμµ]s(?:ec)?|micros(?:ec(?:ond)?s?)?": 1e-6,
    r"ms(?:ecs?)?|millis(?:ec(?:ond)?s?)?": 1e-3,
    r"s|sec(?:ond)?s?": 1.0,
    r"min(?:ute)?s?": 60.0,
    r"h|hrs?|hours?": 3600.0,
    r"d|days?": 86400.0,
    r"wks?|weeks?": 7 * 86400.0,
    r"a|yrs?|years?": 365.25 * 86400.0,
}
TIME_UNIT = "|".join(_SECONDS_IN)


def seconds_in(unit: str) -> float | None:
    """Return the length of a unit of time, or None if it is not one."""
    text = unit.strip().rstrip(".").lower()
    return next((size for name, size in _SECONDS_IN.items() if re.fullmatch(name, text)), None)


def _canonical(unit: str) -> str:
    text = unicodedata.normalize("NFKC", unit).casefold().replace(" ", "")
    for word, symbol in _WORDS.items():
        text = re.sub(word, symbol, text)
    return text


def base_unit(unit: str) -> str:
    """Return a unit without its prefix, so that mm and m are alike."""
    return re.sub(r"^[numck](?=[a-z])", "", _canonical(unit))


def require_one_unit(source: str, columns: list[Column]) -> None:
    """Refuse columns whose headings state different units."""
    stated = [column for column in columns if column.unit]
    if len({_canonical(column.unit) for column in stated}) > 1:
        units = " and ".join(f"{column} is in {column.unit}" for column in stated[:6])
        raise InputError(
            f"{source} mixes units: {units}. Nothing is converted, so convert them to one "
            "unit in the file, and correct the headings."
        )
