"""Dates and clock times as loggers and spreadsheets write them."""

import math
import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo

import numpy as np

# The orders of day, month and year that a date in digits alone may have.
ORDERS = ("dmy", "mdy", "ymd")
# A clock time without a date is put on this day, as `strptime` puts it.
NO_DATE = datetime(1900, 1, 1)

# Numbers may be dates if all of them fall in these years.
_YEARS = (1990, 2060)
# What numbers that are dates count from, and in what: a spreadsheet's days, and Unix times.
_COUNTS = [(datetime(1899, 12, 30), 86400.0)]
_COUNTS += [(datetime(1970, 1, 1, tzinfo=UTC), seconds) for seconds in (1, 1e-3, 1e-6, 1e-9)]

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_ZONE_HOURS = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2}
_ZONE_HOURS |= {"mez": 1, "mesz": 2, "eet": 2, "eest": 3, "jst": 9, "aest": 10, "aedt": 11}
_ZONE_HOURS |= {"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6}
_ZONE_HOURS |= {"pst": -8, "pdt": -7}
_CLOCK = re.compile(
    r"(?<!\d)(?P<hour>\d+):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r" ?(?:(?P<half>[ap])\.?m\b\.?)?"
    rf" ?(?P<zone>(?:{'|'.join(_ZONE_HOURS)})\b)?"
    r" ?(?:(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?(?: utc)?)?"
)
_WEEKDAY = re.compile(r"\b(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*")
_DAYS = re.compile(r"(\d+) ?d(?:ays?)?")
# A text in which this is found has the shape of a date or a clock time.
SHAPE = re.compile(
    rf"(?i)\d:\d\d|\d[-/.]\d\d?[-/.]\d|\d{{8}}T\d|\d年|\b(?:{'|'.join(_MONTHS)})[a-z]*\W+\d"
)


def from_numbers(numbers: np.ndarray) -> list[datetime | None]:
    """Return the dates that numbers may stand for, with None for NaN, or else an empty list."""
    known = numbers[~np.isnan(numbers)]
    for origin, step in _COUNTS:
        low, high = ((origin.replace(year=year) - origin).total_seconds() for year in _YEARS)
        if known.size and low < step * float(known.min()) and step * float(known.max()) < high:
            # A day's fraction has rounding errors of about a microsecond.
            seconds = np.round(step * numbers, 3 if step > 1 else 6).tolist()
            return [None if math.isnan(s) else origin + timedelta(seconds=s) for s in seconds]
    return []


def parse_stamp(text: str, order: str) -> datetime:
    """Return a date, a clock time or both, taking a date in digits to be in this order.

    Raises:
        ValueError: It is none of them, or not in this order.
    """
    text = " ".join(text.split())
    if re.match(r"\d{4}-\d\d-\d\d|\d{8}T", text):
        try:
            return datetime.fromisoformat(text)
        except ValueError:
            pass
    text, zone, elapsed = text.lower(), None, timedelta()
    if clock := _CLOCK.search(text):
        text = f"{text[: clock.start()].removesuffix('t')} {text[clock.end() :]}"
        elapsed, zone = _time_of_day(clock), _zone(clock)
    text = _WEEKDAY.sub("", text).strip(" ,")
    if days := _DAYS.fullmatch(text):
        text, elapsed = "", elapsed + timedelta(days=int(days[1]))
    if not (text or clock):
        raise ValueError(text)
    return ((_date(text, order) if text else NO_DATE) + elapsed).replace(tzinfo=zone)


def _time_of_day(clock: re.Match[str]) -> timedelta:
    hour, minute = int(clock["hour"]), int(clock["minute"])
    second = float((clock["second"] or "0").replace(",", "."))
    if minute >= 60 or second >= 61 or (clock["half"] and hour > 12):
        raise ValueError(clock[0])
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"] == "p")
    return timedelta(hours=hour, minutes=minute, seconds=second)


def _zone(clock: re.Match[str]) -> tzinfo | None:
    if clock["sign"]:
        offset = timedelta(hours=int(clock["hours"]), minutes=int(clock["minutes"] or 0))
        return timezone(offset if clock["sign"] == "+" else -offset)
    return timezone(timedelta(hours=_ZONE_HOURS[clock["zone"]])) if clock["zone"] else None


def _date(text: str, order: str) -> datetime:
    parts = re.findall(r"\d+|[a-z]+", re.sub(r"(?<=\d)(?:st|nd|rd|th)\b|\bat\b", "", text))
    if len(parts) == 1 and len(parts[0]) == 8:
        parts = [parts[0][:4], parts[0][4:6], parts[0][6:]]
    if len(parts) != 3:
        raise ValueError(text)
    if len(parts[0]) == 4:
        order = "ymd"
    elif parts[0].isalpha():
        order = "mdy"
    elif parts[1].isalpha() or "." in text:
        order = "dmy"
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    if len(year) not in (2, 4) or len(day) > 2:
        raise ValueError(text)
    number = _MONTHS.index(month[:3]) + 1 if month.isalpha() else int(month)
    # As in POSIX, 69 is 1969 and 68 is 2068.
    century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000
    return datetime(century + int(year), number, int(day))


def in_zone(stamp: datetime, zone: tzinfo) -> datetime:
    """Return a stamp in UTC, taking it to be in `zone` unless it states its own.

    Raises:
        ValueError: The clocks were changed then, so that it happened twice or never.
    """
    if stamp.tzinfo is None:
        stamp = stamp.replace(tzinfo=zone)
        if stamp.utcoffset() != stamp.replace(fold=1).utcoffset():
            raise ValueError(stamp)
    return stamp.astimezone(UTC)
