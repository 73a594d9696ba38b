"""The errors that pdeland raises, always on every rank, and its warnings."""

import difflib
import math
import numbers
import os
import warnings
from collections.abc import Iterable


class PdelandError(Exception):
    """Base of every error that pdeland raises on purpose."""


class InputError(PdelandError, ValueError):
    """An argument or a file is wrong. The message names the cause and the remedy."""


class SolverError(PdelandError, RuntimeError):
    """A PDE solve failed. The message names the cause."""


def warn(message: str) -> None:
    """Warn of doubtful input, at the line of the user's own code that led to it."""
    warnings.warn(message, skip_file_prefixes=(os.path.dirname(__file__) + os.sep,))


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return ' Did you mean "…"?' if one of `known` is close to `word`, or else nothing."""
    by_lower_case = {name.lower(): name for name in known}
    close = difflib.get_close_matches(word.lower(), by_lower_case, n=1)
    return f' Did you mean "{by_lower_case[close[0]]}"?' if close else ""


def require_number(name: str, value: object, *, zero_allowed: bool = False) -> float:
    """Return `value` as a float, or refuse it unless it is finite and positive."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and (number > 0 or (zero_allowed and number == 0)):
            return number
    bound = "at least 0" if zero_allowed else "greater than 0"
    raise InputError(f"{name} must be a finite number {bound}, but it is {value!r}.")


def require_count(name: str, value: object, *, minimum: int = 1) -> int:
    """Return `value` as an int, or refuse it unless it is a whole number ≥ `minimum`."""
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        count = int(value)
        if count >= minimum:
            return count
    raise InputError(f"{name} must be a whole number of at least {minimum}, but it is {value!r}.")
