"""The time of each reading, from numbers in some unit or from dates and clock times."""

import itertools
import re
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta, tzinfo
from zoneinfo import ZoneInfo

from pdeland.errors import InputError
from pdeland.readings import stamps
from pdeland.readings.columns.names import TEMPERATURE, key_of
from pdeland.readings.columns.units import TIME_UNIT, seconds_in
from pdeland.readings.tables import Column, Table
from pdeland.readings.tables.numerals import is_missing

import numpy as np

_STAMP_NAME = re.compile(
    r"t|(?:\w+ )*(?:times?|date|date ?time|(?:time ?)?stamp|clock|utc|elapsed|duration"
    r"|datum|(?:uhr)?zeit|fecha|hora|heure)(?: \w+)*"
)
_NUMERIC_DATE_NAME = re.compile(r"(?:unix|posix|epoch)(?: ?time\w*)?|time ?stamp|date(?: ?time)?")
_NAME_AND_UNIT = re.compile(rf"(?:(?:t |time ?|elapsed(?: time)? ?)(?:in )?)?({TIME_UNIT})")
# A clock that goes back by more than this from one row to the next has passed midnight.
_HALF_DAY = 43200


@dataclass(frozen=True)
class Times:
    """The time of each row, NaN where it is missing.

    Attributes:
        values: The times.
        unit: Their unit, or "" if nothing states it.
        start: The date or clock time at which they are 0, or "" if the file has numbers.
        warning: What the user should know about them, or "".
    """

    values: np.ndarray
    unit: str
    start: str = ""
    warning: str = ""


def _holds_stamps(column: Column) -> bool:
    if column.is_numeric:
        return False
    first = list(itertools.islice((cell for cell in column.cells if not is_missing(cell)), 20))
    return 2 * sum(bool(stamps.SHAPE.search(str(cell))) for cell in first) > len(first)


def _texts(table: Table, column: Column) -> list[str]:
    """Return a column's cells, without the midnight that a spreadsheet adds to each date."""
    texts = table.labels(column).tolist()
    if column.is_numeric and (found := stamps.from_numbers(table.numbers(column))):
        texts = ["" if stamp is None else str(stamp) for stamp in found]
    if all(text.endswith(" 00:00:00") for text in texts if text):
        return [text.removesuffix(" 00:00:00") for text in texts]
    return texts


def _unit_in_name(column: Column) -> str:
    match = _NAME_AND_UNIT.fullmatch(key_of(column))
    # Alone, h, d and min are as likely a head, a depth and a minimum.
    return match[1] if match and (len(match[0]) > 3 or " " in match[0]) else ""


def other_time_columns(columns: list[Column]) -> list[Column]:
    """Return the columns that may hold the time, although none is a column t of numbers."""
    dated = [column for column in columns if _holds_stamps(column)]
    numeric = [c for c in columns if c.is_numeric and not TEMPERATURE.fullmatch(c.unit)]
    counted = [c for c in numeric if _unit_in_name(c) or _NUMERIC_DATE_NAME.fullmatch(key_of(c))]
    named = [column for column in dated if _STAMP_NAME.fullmatch(key_of(column))]
    days = [column for column in counted if key_of(column) == "date"]
    return days + named if named else counted or dated


@dataclass(frozen=True)
class Clock:
    """How to read times. The attributes are the options of `read_readings`."""

    start: str | date | time | None = None
    time_unit: str | None = None
    time_format: str | None = None
    time_zone: str | None = None

    def __post_init__(self) -> None:
        if self.time_unit is not None and seconds_in(str(self.time_unit)) is None:
            raise InputError(
                f"time_unit cannot be {self.time_unit!r}. Use ns, us, ms, s, min, h, d, week or "
                "year."
            )

    def read(self, table: Table, columns: list[Column], *, is_guessed: bool) -> Times:
        """Return the times in one column, or in a date's and a clock time's together.

        Numbers count as dates only under a heading that `is_guessed` to be a date's, or if there
        is a `start`.
        """
        first = columns[0]
        if len(columns) > 2 or (len(columns) == 2 and not self._is_date_and_time(table, columns)):
            raise InputError(
                f"{table.source}: several columns could be t: {', '.join(map(str, columns))}. "
                "Set columns.t to one, or to the list of a date's and a clock time's."
            )
        if len(columns) == 2 or self.time_format or not first.is_numeric:
            return self._since_start(table, columns, *self._parsed(table, columns))
        numbers = table.numbers(first)
        is_dated = is_guessed and _NUMERIC_DATE_NAME.fullmatch(key_of(first))
        if (is_dated or self.start is not None) and (found := stamps.from_numbers(numbers)):
            return self._since_start(table, columns, found, "ymd")
        if self.start is not None or self.time_zone is not None:
            raise InputError(
                f"{table.source}: {first} holds numbers, but start and time_zone apply to dates "
                "and clock times. Remove them, or set time_format if these numbers are dates."
            )
        return self._converted(table.source, first, numbers)

    def _converted(self, source: str, column: Column, numbers: np.ndarray) -> Times:
        unit = column.unit or _unit_in_name(column)
        size = seconds_in(unit)
        if not unit and (found := stamps.from_numbers(numbers)):
            warning = (
                f"{source}: {column} is read as plain numbers, but may hold dates from "
                f"{min(filter(None, found)):%Y-%m-%d} on. If so, set start to the date and time at "
                "which t is 0. If not, add the unit to its heading."
            )
            return Times(numbers, self.time_unit or "", warning=warning)
        if self.time_unit is None:
            warning = (
                f"{source}: the times in {column} are in {unit}, and are not converted, so the "
                f'model must count time in {unit} too. Set time_unit to the model\'s unit: "s" '
                "converts them to seconds."
            )
            is_plain = size == 1 or unit in ("", "1", "-")
            return Times(numbers, unit, warning="" if is_plain else warning)
        if unit and size is None:
            raise InputError(
                f"{source}: {column} is in {unit}, which cannot be converted to {self.time_unit}. "
                "Correct the heading, or remove time_unit."
            )
        return Times(numbers * (size or self._size) / self._size, self.time_unit)

    @property
    def _size(self) -> float:
        return seconds_in(self.time_unit or "s") or 1.0

    @staticmethod
    def _is_date_and_time(table: Table, columns: list[Column]) -> bool:
        return sum(any(":" in text for text in _texts(table, c)[:20]) for c in columns) == 1

    def _parse(self, text: str, order: str) -> datetime:
        if self.time_format:
            return datetime.strptime(text, self.time_format)
        return stamps.parse_stamp(text, order)

    def _parsed(self, table: Table, columns: list[Column]) -> tuple[list[datetime | None], str]:
        """Return each row's stamp, and the order of day, month and year that fits them all."""
        rows = zip(*(_texts(table, column) for column in columns), strict=True)
        if len(columns) == 1:
            rows = zip(table.labels(columns[0]).tolist(), strict=True)
        texts = ["" if any(map(is_missing, row)) else " ".join(row) for row in rows]
        distinct = [text for text in dict.fromkeys(texts) if text]
        if not distinct:
            raise InputError(f"{table.source}: {columns[0]} is empty. Fill in the times.")
        if not self.time_format and all(re.fullmatch(r"\d+:\d\d", text) for text in distinct):
            return self._two_part_clock(table, columns[0], texts), "ymd"
        readings, furthest = self._in_each_order(distinct)
        remedy = 'time_format, such as "%d/%m/%Y %H:%M:%S" or "%m/%d/%y %H:%M"'
        if not readings:
            problem = f"is not a date or time in a known form. Correct it, or set {remedy}."
            raise table.error(columns[0], texts.index(distinct[furthest]), problem)
        (order, found), *others = readings.items()
        for _, other in others:
            # The order does not matter if it only moves all stamps alike, as on a single day.
            shifts = {other[text] - found[text] for text in distinct}
            if len(shifts) > 1 or (any(shifts) and self._start_has_date()):
                text = next(text for text in distinct if other[text] != found[text])
                problem = f"may have its day, month and year in several orders. Set {remedy}."
                raise table.error(columns[0], texts.index(text), problem)
        return [found.get(text) for text in texts], order

    def _in_each_order(self, texts: list[str]) -> tuple[dict[str, dict[str, datetime]], int]:
        """Return the stamps in each order that fits all texts, and how far any other got."""
        readings, furthest = {}, 0
        for order in stamps.ORDERS:
            found = {}
            try:
                for text in texts:
                    found[text] = self._parse(text, order)
                readings[order] = found
            except (ValueError, OverflowError, re.error):
                furthest = max(furthest, len(found))
        return readings, furthest

    def _start_has_date(self) -> bool:
        return self.start is not None and not re.match(r"\s*\d+:", str(self.start))

    @staticmethod
    def _two_part_clock(table: Table, column: Column, texts: list[str]) -> list[datetime | None]:
        heading = f"{column.header} {column.unit}".lower()
        if not (stated := re.search(r"\b(?:(h)h?|m(?:m|in)?):(?:m|s)", heading)):
            problem = (
                "may be hours and minutes, or minutes and seconds. Set time_format to "
                '"%H:%M" or "%M:%S".'
            )
            raise table.error(column, next(i for i, text in enumerate(texts) if text), problem)
        step = timedelta(minutes=1) if stated[1] else timedelta(seconds=1)
        return [
            stamps.NO_DATE + step * (60 * int(text[:-3]) + int(text[-2:])) if text else None
            for text in texts
        ]

    def _zone(self, table: Table, columns: list[Column], known: list[datetime]) -> tzinfo | None:
        """Return the zone of the stamps that state none, or None if there is no telling."""
        if self.time_zone is not None:
            try:
                return ZoneInfo(self.time_zone)
            except (KeyError, ValueError, OSError, TypeError):
                raise InputError(
                    f'time_zone {self.time_zone!r} is unknown. Use a name such as "Europe/Oslo".'
                ) from None
        offsets = {stamp.utcoffset() for stamp in known}
        if None in offsets and len(offsets) > 1:
            raise InputError(
                f"{table.source}: only some times in {columns[0]} state their zone. Set time_zone "
                "to that of the others."
            )
        return (known[0].tzinfo or UTC) if len(offsets) == 1 else None

    def _stated_start(self, first: datetime, order: str, zone: tzinfo | None) -> datetime:
        text = str(self.start)
        try:
            try:
                start = self._parse(text, order)
            except ValueError:
                start = stamps.parse_stamp(text, order if not self.time_format else "ymd")
            if start.date() == stamps.NO_DATE.date() or first.year == stamps.NO_DATE.year:
                start = datetime.combine(first.date(), start.timetz())
            states_zone = first.tzinfo is not None or self.time_zone is not None
            if (start.tzinfo is None and zone is None) or (start.tzinfo and not states_zone):
                raise InputError(
                    f"start is {text!r}, and it is unclear how its zone lies to that of the "
                    "file's times. Set time_zone, or state the zone in both or in neither."
                )
            return stamps.in_zone(start, zone or UTC)
        except InputError:
            raise
        except (ValueError, OverflowError):
            raise InputError(
                f'start must be one date and time, such as "2024-05-01 12:00:00", not {text!r}.'
            ) from None

    def _since_start(
        self, table: Table, columns: list[Column], found: list[datetime | None], order: str
    ) -> Times:
        known = [stamp for stamp in found if stamp is not None]
        zone, instants = self._zone(table, columns, known), {}
        for stamp in dict.fromkeys(known):
            try:
                instants[stamp] = stamps.in_zone(stamp, zone or UTC)
            except (ValueError, OverflowError):
                problem = "falls where the clocks were changed. Write its offset, as in +02:00."
                raise table.error(columns[0], found.index(stamp), problem) from None
        first = min(instants, key=instants.__getitem__)
        is_undated, warning = first.year == stamps.NO_DATE.year, ""
        origin = instants[first]
        start = " ".join(_texts(table, column)[found.index(first)] for column in columns)
        is_elapsed = is_undated and re.search("elapsed|duration", key_of(columns[0]))
        if self.start is not None:
            origin, start = self._stated_start(first, order, zone), str(self.start)
        elif is_elapsed:
            origin, start = stamps.in_zone(stamps.NO_DATE, zone or UTC), "00:00:00"
        elif is_undated and first.hour == 0 and first.time() != time():
            warning = (
                f"{table.source}: t counts from the first time in {columns[0]}, {start}. If these "
                'are elapsed times, set start to "00:00:00".'
            )
        since = {stamp: (instant - origin).total_seconds() for stamp, instant in instants.items()}
        seconds = np.array([np.nan if stamp is None else since[stamp] for stamp in found])
        if is_undated and not is_elapsed:
            problem = "seems to be past midnight. Add the dates, in this column or another."
            table.refuse(columns[0], np.diff(seconds, prepend=np.nan) < -_HALF_DAY, problem)
        return Times(seconds / self._size, self.time_unit or "s", start, warning)
