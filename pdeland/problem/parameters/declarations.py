"""[unknown] and [unknown.NAME]: which unknowns a problem has, and of what type."""

import re
from collections.abc import Collection
from dataclasses import dataclass

from pdeland.errors import InputError
from pdeland.problem.config.schema import Keys, Table, completed
from pdeland.problem.config.sections import PriorSection, UnknownSection
from pdeland.problem.expressions.operations import CONSTANTS, FUNCTIONS

# The keys that an unknown of each type does not take.
_NOT_TAKEN = {
    "field": ("steps",),
    "number": ("element", "region", "weight", "penalty", "beta", "steps"),
    "regions": ("element", "weight", "penalty", "beta", "steps"),
    "history": ("element", "region"),
}
# Coordinates, the time, the state and what is derived from it, and the words of formulas.
_RESERVED = re.compile(r"[xyzt]|u[xyz]?(_[xyz])?|(stress|strain)_[xyz]{2}|and|or|not|free")
_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,39}")


@dataclass(frozen=True)
class Coefficient:
    """A term of a kind's equation that an unknown of the same name replaces.

    Attributes:
        label: What the report calls it.
        is_positive: Whether it must be above 0. Then it starts from 1.
        scale: Its default `scale`.
        default: Its value if it is known, and its key in [model] has no default.
    """

    label: str
    is_positive: bool = False
    scale: str = "linear"
    default: float = 0.0


CONDUCTIVITY = Coefficient("conductivity a", is_positive=True, default=1.0)
ABSORPTION = Coefficient("absorption c")
SOURCE = Coefficient("source f")


def take_named(tables: Table, keys: Keys) -> Table:
    """Remove the tables [unknown.NAME] from the file's tables, and return them."""
    section = tables.get("unknown")
    if not isinstance(section, dict) or "type" not in keys:
        return {}
    tabled = {name: entry for name, entry in section.items() if type(entry) is dict}
    # An unknown may be called "prior". Its table has no key that a prior's may have.
    is_unknown = not set(tabled.get("prior", ["kind"])) & set(PriorSection.keys)
    names = [name for name in tabled if name not in keys or (name == "prior" and is_unknown)]
    for name in names:
        if not _NAME.fullmatch(name) or _RESERVED.fullmatch(name) or name in FUNCTIONS | CONSTANTS:
            raise InputError(
                f'An unknown cannot be called "{name}". Use letters, digits and _, and no name '
                "that formulas have already, such as x, t, u, e or exp."
            )
    return {name: section.pop(name) for name in names}


def described(
    section: type[UnknownSection], given: Table, where: str, coefficient: Coefficient | None
) -> UnknownSection:
    """Complete an unknown's checked keys, with the defaults for the coefficient that it is."""
    defaults: Table = {"scale": coefficient.scale} if coefficient else {"type": "number"}
    unknown = completed(section, defaults | given, where)
    for key in _NOT_TAKEN[unknown.type]:
        if key in given:
            raise InputError(
                f'{where}.{key} does not apply to an unknown of type "{unknown.type}". '
                f"Remove it, or set {where}.type."
            )
    return unknown


def truths_by_name(given: object, names: Collection[str]) -> Table:
    """Part `simulate.truth` among the unknowns."""
    if isinstance(given, dict) and given and set(given) <= set(names):
        return given
    if len(names) > 1:
        raise InputError(
            "simulate.truth needs an entry for each unknown, as in "
            f"{', '.join(f'truth.{name} = …' for name in names)}, and no others."
        )
    return dict.fromkeys(names, given)
