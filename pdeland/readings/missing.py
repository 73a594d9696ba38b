"""Numbers and words that instruments write in place of a missing value."""

import contextlib
import numbers
from collections.abc import Sequence
from dataclasses import replace

from pdeland.errors import InputError
from pdeland.readings.tables import Table

import numpy as np

type Codes = float | str | Sequence[float | str]

_NINES = [
    round(10**digits - last, 4) for digits in range(2, 11) for last in (1, 0.1, 0.01, 1e-3, 1e-4)
]
# Far from the other values, these are taken for codes.
_CERTAIN = [-n for n in _NINES if 999 <= n < 1e7]
_CERTAIN += [-999.25, -6999, -7777, -7999, -8888, -32767, -32768, -(2**31), 1 - 2**31]
# These are readings often enough to be kept, with a warning.
_DOUBTFUL = _NINES + [-n for n in _NINES] + [-888, -777, -127, -273.15, -9.99, -9, -1]
_DOUBTFUL += [6999, 7777, 7999, 8888, 32767, 65535, 2**31 - 1, 2**32 - 1, 1e20, -1e20]
# Fill values of netCDF, GIS and instruments, such as 9.97e36, -3.4e38 and 9.9e37, lie above this.
_HUGE = 9.9e29
# "Far" is more than this many times the range of the other values, and half of the code itself.
_FAR = 3


def check_codes(missing: Codes | None) -> list[float | str] | None:
    """Return the `missing` option as a list."""
    if missing is None:
        return None
    codes = (
        [missing] if isinstance(missing, str) or not isinstance(missing, Sequence) else [*missing]
    )
    if any(isinstance(code, bool) or not isinstance(code, str | numbers.Real) for code in codes):
        raise InputError(f"missing must be a number, a word or a list of them, not {missing!r}.")
    return codes


def without_words(table: Table, codes: Sequence[float | str]) -> Table:
    """Return the table with empty cells in place of those codes that are text."""
    texts = {code.strip().casefold() for code in codes if isinstance(code, str)}
    written = [c for c in table.columns if texts and not isinstance(c.cells, np.ndarray)]
    return table.updated(
        replace(own, cells=["" if str(c).strip().casefold() in texts else c for c in own.cells])
        for own in written
    )


def _among(values: np.ndarray, codes: Sequence[float]) -> np.ndarray:
    # A code may have been stored in single precision.
    with np.errstate(over="ignore"):
        return np.isin(values, [*codes, *np.array(codes, dtype=np.float32)])


def without_codes(values: np.ndarray, codes: list[float | str] | None) -> tuple[np.ndarray, ...]:
    """Return the values with NaN for codes, then which were evident ones, and which may be ones."""
    if codes == []:
        return values, np.zeros(len(values), dtype=bool), np.zeros(len(values), dtype=bool)
    for code in codes or []:
        with contextlib.suppress(ValueError):  # A word.
            values = np.where(_among(values, [float(code)]), np.nan, values)
    sure, doubtful = _evident_codes(values)
    return np.where(sure, np.nan, values), sure, doubtful


def _evident_codes(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Tell which values surely stand for missing ones, and which others may."""
    certain = _among(values, _CERTAIN)
    coded = certain | _among(values, _DOUBTFUL)
    huge = np.abs(values) >= _HUGE
    rest = values[~(coded | huge | np.isnan(values))]
    if not rest.size:
        return np.zeros_like(certain), certain
    gap = np.maximum(rest.min() - values, values - rest.max())
    with np.errstate(over="ignore"):
        far = (gap > _FAR * np.ptp(rest)) & (gap > np.abs(values) / 2)
    sure = far & (certain | (huge & (np.abs(values) > 1e6 * np.abs(rest).max())))
    sure &= (rest.size > 1) | huge
    # -1 and -9 stand out only among many readings, all of the other sign.
    is_telling = (np.abs(values) > 10) | (far & (rest.size >= 10 and rest.min() > 0))
    stands_out = coded & is_telling & (gap > np.ptp(rest)) & (gap > np.abs(values) / 2)
    recurs = certain.sum() > 1 and bool((rest != np.rint(rest)).any())
    return sure, ~sure & (stands_out | (certain & ((gap > 0) | recurs)))
