"""Keys of the problem file, and the checks of their values."""

import difflib
from collections.abc import Callable, Collection, Iterable, Mapping
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from pdeland.errors import InputError, require_count, require_number
from pdeland.problem.expressions.parser import parse, words

# Takes a value and its dotted name. Returns the value to use, or raises InputError.
type Check = Callable[[Any, str], Any]
type Table = dict[str, Any]

_FURTHER_VARIABLES: ContextVar[tuple[str, ...]] = ContextVar("further_variables", default=())


@dataclass(frozen=True)
class Key:
    """A key's check, and its value if it is left out."""

    check: Check
    default: Any = None
    required: bool = False


type Keys = Mapping[str, Key]


class UnknownKeyError(InputError):
    """A table has a key that it does not take. `path` is the key's dotted name."""

    path = ""


def suggestion(word: str, known: Collection[str]) -> str:
    """Return ' Did you mean "…"?' if one of `known` is close to `word`, or else nothing."""
    by_lower_case = {name.lower(): name for name in known}
    close = difflib.get_close_matches(word.lower(), by_lower_case, n=1)
    return f' Did you mean "{by_lower_case[close[0]]}"?' if close else ""


def refuse(value: Any, where: str, wanted: str) -> InputError:
    """Return the error for a value of the wrong sort."""
    shown = str(value).lower() if isinstance(value, bool) else repr(value)
    return InputError(f"{where} must be {wanted}, but it is {shown[:80]}.")


def as_table(value: Any, where: str) -> Table:
    if not isinstance(value, dict):
        raise refuse(value, where, "a table of keys")
    return value


def checked(keys: Keys, given: Any, where: str) -> Table:
    """Check the keys that are given."""
    result = {}
    for name, value in as_table(given, where).items():
        path = f"{where}.{name}".lstrip(".")
        if name not in keys:
            error = UnknownKeyError(
                f'Unknown key "{path}".{suggestion(name, keys)} '
                f"{f'[{where}]' if where else 'The file'} takes: {', '.join(keys)}."
            )
            error.path = path
            raise error
        result[name] = keys[name].check(value, path)
    return result


def completed(keys: Keys, values: Table, where: str) -> Table:
    """Add the defaults to checked values."""
    for name, key in keys.items():
        if key.required and name not in values:
            raise InputError(f"{where}.{name} is missing. Add it to the problem file.")
    return {name: values.get(name, key.default) for name, key in keys.items()}


def table_of(keys: Keys) -> Check:
    return lambda value, where: completed(keys, checked(keys, value, where), where)


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def number(value: Any, where: str) -> float:
    if not (_is_number(value) and abs(value) < 1e308):
        raise refuse(value, where, "a finite number" + " without quotes" * isinstance(value, str))
    return float(value)


def positive(value: Any, where: str) -> float:
    return require_number(where, number(value, where))


def non_negative(value: Any, where: str) -> float:
    return require_number(where, number(value, where), zero_allowed=True)


def between(low: float, high: float) -> Check:
    def check(value: Any, where: str) -> float:
        if not low <= number(value, where) <= high:
            raise refuse(value, where, f"from {low:g} to {high:g}")
        return float(value)

    return check


def whole(minimum: int, maximum: int = 2**63 - 1) -> Check:
    def check(value: Any, where: str) -> int:
        if isinstance(value, float) and value.is_integer():
            value = int(value)
        if require_count(where, value, minimum=minimum) > maximum:
            raise refuse(value, where, f"at most {maximum:,}")
        return value

    return check


def boolean(value: Any, where: str) -> bool:
    if not isinstance(value, bool):
        raise refuse(value, where, "true or false")
    return value


def text(value: Any, where: str) -> str:
    if not (isinstance(value, str) and value):
        raise refuse(value, where, "text in quotes")
    return value


def file_name(value: Any, where: str) -> str:
    if any(character < " " for character in text(value, where)):
        raise refuse(value, where, "a path with / between its folders")
    return value.strip().replace("\\", "/")


def name_or_number(value: Any, where: str) -> str | int:
    """A part of the mesh, or a sheet."""
    return value if type(value) is int else text(value, where)


def choice(*options: str) -> Check:
    def check(value: Any, where: str) -> str:
        for option in options:
            if str(value).strip().lower().replace("_", "-") == option.lower().replace("_", "-"):
                return option
        raise InputError(
            f"{where} cannot be {value!r}.{suggestion(str(value), options)} "
            f"Use one of: {', '.join(options)}."
        )

    return check


def list_of(check: Check, *, bare: bool = False) -> Check:
    """A list that is not empty. With `bare`, one entry alone passes as it is."""

    def check_each(value: Any, where: str) -> Any:
        if bare and not isinstance(value, list):
            return check(value, where)
        if not (isinstance(value, list) and value):
            raise refuse(value, where, "a list, such as [1, 2]")
        return [check(entry, where) for entry in value]

    return check_each


def formula(variables: str = "xyz") -> Check:
    """A number, or an expression in these one-letter variables."""

    def check(value: Any, where: str) -> float | str:
        if not isinstance(value, str):
            if not _is_number(value):
                raise refuse(value, where, "a number, or a formula in quotes")
            return number(value, where)
        tree = parse(value, [*variables, *_FURTHER_VARIABLES.get()], where)
        return tree if isinstance(tree, float) else value

    return check


def with_variables(check: Check, names: Iterable[str]) -> Check:
    """The same check, for which all formulas may use these names too."""

    def wider(value: Any, where: str) -> Any:
        token = _FURTHER_VARIABLES.set(tuple(names))
        try:
            return check(value, where)
        finally:
            _FURTHER_VARIABLES.reset(token)

    return wider


def mentioned(value: Any, names: Iterable[str]) -> list[str]:
    """Return those of the names that occur in a formula, or in a list or a table of formulas."""

    def found(entry: Any) -> set[str]:
        if isinstance(entry, dict) and not is_file(entry):
            entry = list(entry.values())
        if isinstance(entry, list):
            return set().union(*map(found, entry))
        return words(entry) if isinstance(entry, str) else set()

    present = found(value)
    return [name for name in names if name in present]


def is_file(value: Any) -> bool:
    """Tell whether a checked field comes from a file."""
    return isinstance(value, dict) and "file" in value


def field(variables: str = "xyz") -> Check:
    """A formula, a table of formulas by region, or `{file = …, field = …}`."""
    simple = formula(variables)
    from_file = table_of({"file": Key(file_name), "field": Key(text)})

    def check(value: Any, where: str) -> Any:
        if is_file(value):
            return from_file(value, where)
        if isinstance(value, dict) and value:
            return {region: simple(entry, f"{where}.{region}") for region, entry in value.items()}
        if isinstance(value, str) and value.lower().endswith((".vtu", ".xdmf", ".csv")):
            return from_file({"file": value}, where)
        return simple(value, where)

    return check
