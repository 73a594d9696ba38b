"""Keys of the problem file, and the checks of their values."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from contextvars import ContextVar
from typing import Any, ClassVar, Literal, dataclass_transform, overload

from pdeland.errors import InputError, require_count, require_number, suggestion
from pdeland.problem.expressions.parser import parse, words

# Takes a value and its dotted name. Returns the value to use, or raises InputError.
type Check[T] = Callable[[object, str], T]
type Table = dict[str, object]
type Keys = Mapping[str, Key]
type Formula = float | str
type Field = Formula | FileField | dict[str, Formula]
type OneOrList[T] = T | list[T]

# Whether the kind of the file that is being checked has [time]. Only then may formulas use t.
HAS_TIME = ContextVar("has_time", default=False)
_FURTHER_VARIABLES: ContextVar[tuple[str, ...]] = ContextVar("further_variables", default=())


@dataclasses.dataclass(frozen=True)
class Key:
    """What is declared of a key. The last three are the rules that `key` takes.

    Attributes:
        default: Its value if it is left out, or MISSING if it is required.
        needs: Only the kinds that are an equation, or those that have [time], take it.
        only_with: Another key of [method], and then the values of which that must have one.
        shared: Whether an experiment may not override it.
    """

    check: Check[object]
    default: object
    needs: Literal["equation", "time"] | None = None
    only_with: tuple[str, *tuple[object, ...]] | None = None
    shared: bool = False


@overload
def key[T](check: Check[T], **rules: object) -> T | None: ...
@overload
def key[T, D](check: Check[T], default: D, **rules: object) -> T | D: ...
def key(check: Check[object], default: object = None, **rules: Any) -> object:
    """Declare a key in the body of a `Section`."""
    metadata = {"key": Key(check, default, **rules)}
    return dataclasses.field(default_factory=lambda: default, metadata=metadata)


def required[T](check: Check[T], **rules: Any) -> T:
    """Declare a key that the file must give."""
    return dataclasses.field(metadata={"key": Key(check, dataclasses.MISSING, **rules)})


@dataclass_transform(frozen_default=True, kw_only_default=True)
class Section:
    """A table of the problem file. Each subclass is a frozen dataclass, whose fields are its keys.

    Attributes:
        keys: By name. Their order is part of a problem's digest.
        own_keys_before: The inherited key before which a subclass's new keys stand, if not last.
    """

    keys: ClassVar[Keys] = {}
    own_keys_before: ClassVar[str] = ""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        made: type = dataclasses.dataclass(frozen=True, kw_only=True)(cls)
        fields = dataclasses.fields(made)
        declared, names = {f.name: f.metadata["key"] for f in fields if f.metadata}, list(cls.keys)
        place = names.index(cls.own_keys_before) if cls.own_keys_before in names else len(names)
        names[place:place] = [name for name in declared if name not in names]
        cls.keys = {name: declared[name] for name in names}

    def by_key(self) -> Table:
        """Return the values, in the order of the keys."""
        return {name: vars(self)[name] for name in self.keys}


class UnknownKeyError(InputError):
    """A table has a key that it does not take. `path` is the key's dotted name."""

    path = ""


def refuse(value: object, where: str, wanted: str) -> InputError:
    """Return the error for a value of the wrong sort."""
    shown = str(value).lower() if isinstance(value, bool) else repr(value)
    return InputError(f"{where} must be {wanted}, but it is {shown[:80]}.")


def as_table(value: object, where: str) -> Table:
    if not isinstance(value, dict):
        raise refuse(value, where, "a table of keys")
    return value


def checked[T](checks: Mapping[str, Check[T]], given: object, where: str) -> dict[str, T]:
    """Check the keys that are given."""
    result = {}
    for name, value in as_table(given, where).items():
        path = f"{where}.{name}".lstrip(".")
        if name not in checks:
            error = UnknownKeyError(
                f'Unknown key "{path}".{suggestion(name, checks)} '
                f"{f'[{where}]' if where else 'The file'} takes: {', '.join(checks)}."
            )
            error.path = path
            raise error
        result[name] = checks[name](value, path)
    return result


def some_of(keys: Keys) -> Check[Table]:
    """A table that may lack any of these keys."""
    return lambda value, where: checked({n: own.check for n, own in keys.items()}, value, where)


def completed[S: Section](section: type[S], values: Table, where: str) -> S:
    """Add the defaults to checked values."""
    for name, own in section.keys.items():
        if own.default is dataclasses.MISSING and name not in values:
            raise InputError(f"{where}.{name} is missing. Add it to the problem file.")
    return section(**values)


def table_of[S: Section](section: type[S]) -> Check[S]:
    return lambda value, where: completed(section, some_of(section.keys)(value, where), where)


def each_of[T](check: Check[T]) -> Check[dict[str, T]]:
    """A table whose keys the user chooses."""
    return lambda value, where: checked(dict.fromkeys(as_table(value, where), check), value, where)


def either[A, B](sort: type, if_so: Check[A], otherwise: Check[B]) -> Check[A | B]:
    """A value that has one check if it is of this sort, and another if not."""
    return lambda value, where: (if_so if isinstance(value, sort) else otherwise)(value, where)


def number(value: object, where: str) -> float:
    if isinstance(value, bool) or not (isinstance(value, int | float) and abs(value) < 1e308):
        raise refuse(value, where, "a finite number" + " without quotes" * isinstance(value, str))
    return float(value)


def positive(value: object, where: str) -> float:
    return require_number(where, number(value, where))


def non_negative(value: object, where: str) -> float:
    return require_number(where, number(value, where), zero_allowed=True)


def between(low: float, high: float) -> Check[float]:
    def check(value: object, where: str) -> float:
        if not low <= (found := number(value, where)) <= high:
            raise refuse(value, where, f"from {low:g} to {high:g}")
        return found

    return check


def whole(minimum: int, maximum: int = 2**63 - 1) -> Check[int]:
    def check(value: object, where: str) -> int:
        if isinstance(value, float) and value.is_integer():
            value = int(value)
        if (count := require_count(where, value, minimum=minimum)) > maximum:
            raise refuse(value, where, f"at most {maximum:,}")
        return count

    return check


def boolean(value: object, where: str) -> bool:
    if not isinstance(value, bool):
        raise refuse(value, where, "true or false")
    return value


def text(value: object, where: str) -> str:
    if not (isinstance(value, str) and value):
        raise refuse(value, where, "text in quotes")
    return value


def file_name(value: object, where: str) -> str:
    if min(name := text(value, where)) < " ":
        raise refuse(value, where, "a path with / between its folders")
    return name.strip().replace("\\", "/")


def name_or_number(value: object, where: str) -> str | int:
    """A part of the mesh, or a sheet."""
    return value if type(value) is int else text(value, where)


def choice[T: str](*options: T) -> Check[T]:
    def check(value: object, where: str) -> T:
        for option in options:
            if str(value).strip().lower().replace("_", "-") == option.lower().replace("_", "-"):
                return option
        raise InputError(
            f"{where} cannot be {value!r}.{suggestion(str(value), options)} "
            f"Use one of: {', '.join(options)}."
        )

    return check


def list_of[T](check: Check[T]) -> Check[list[T]]:
    """A list that is not empty."""

    def check_each(value: object, where: str) -> list[T]:
        if not (isinstance(value, list) and value):
            raise refuse(value, where, "a list, such as [1, 2]")
        return [check(entry, where) for entry in value]

    return check_each


def one_or_list[T](check: Check[T]) -> Check[OneOrList[T]]:
    return either(list, list_of(check), check)


def formula(variables: str = "xyz") -> Check[Formula]:
    """A number, or an expression in these one-letter variables. See `HAS_TIME` for t."""

    def check(value: object, where: str) -> Formula:
        if not isinstance(value, str):
            if type(value) not in (int, float):
                raise refuse(value, where, "a number, or a formula in quotes")
            return number(value, where)
        letters = variables if HAS_TIME.get() else variables.replace("t", "")
        tree = parse(value, [*letters, *_FURTHER_VARIABLES.get()], where)
        return tree if isinstance(tree, float) else value

    return check


def with_variables[T](check: Check[T], names: Iterable[str]) -> Check[T]:
    """The same check, for which all formulas may use these names too."""

    def wider(value: object, where: str) -> T:
        token = _FURTHER_VARIABLES.set(tuple(names))
        try:
            return check(value, where)
        finally:
            _FURTHER_VARIABLES.reset(token)

    return wider


class FileField(Section):
    """A field that comes from a file."""

    file: str = required(file_name)
    field: str | None = key(text)


def field(variables: str = "xyz") -> Check[Field]:
    """A formula, a table of formulas by region, or `{file = …, field = …}`."""
    simple, from_file = formula(variables), table_of(FileField)

    def check(value: object, where: str) -> Field:
        if isinstance(value, dict) and value:
            return from_file(value, where) if "file" in value else each_of(simple)(value, where)
        if isinstance(value, str) and value.lower().endswith((".vtu", ".xdmf", ".csv")):
            return from_file({"file": value}, where)
        return simple(value, where)

    return check


def mentioned(value: object, names: Iterable[str]) -> list[str]:
    """Return those of the names that occur in a formula, or in a list or a table of formulas."""

    def found(entry: object) -> set[str]:
        if isinstance(entry, Section) and not isinstance(entry, FileField):
            entry = entry.by_key()
        if isinstance(entry, dict | list):
            return set().union(*map(found, entry.values() if isinstance(entry, dict) else entry))
        return words(entry) if isinstance(entry, str) else set()

    present = found(value)
    return [name for name in names if name in present]
