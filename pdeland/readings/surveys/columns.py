"""The headings and units that survey files use."""

import re

from pdeland.errors import InputError
from pdeland.readings.tables.table import Column, Table
from pdeland.spaces.base import Array

import numpy as np

_HEADINGS = {
    "a": "a c1 ca",
    "b": "b c2 cb",
    "m": "m p1 pm",
    "n": "n p2 pn",
    "x": "x east easting distance",
    "y": "y north northing",
    "z": "z h elevation elev height altitude",
    "depth": "d depth",
    "r": "r res resist resistance transferresistance",
    "rhoa": "rhoa ra rhos rs rho app appres apparentresistivity ρa ρ",
    "u": "u v vp umn vmn voltage",
    "i": "i in iab current",
    "k": "k geometricfactor",
    "err": "err error relerr relativeerror",
    "valid": "valid",
    "ip": "ip phi phia phase ma",
}
_ROLE_OF = {heading: role for role, headings in _HEADINGS.items() for heading in headings.split()}
_ROLE_OF |= {
    heading: electrode + axis
    for electrode in "abmn"
    for name in _HEADINGS[electrode].split()
    for axis in "xyz"
    for heading in (name + axis, axis + name)
}
_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e-3, "u": 1e-6, "µ": 1e-6, "μ": 1e-6}
_LENGTHS = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "km": 1e3, "ft": 0.3048, "feet": 0.3048}
_LENGTHS |= dict.fromkeys(("metre", "metres", "meter", "meters", "masl"), 1.0)


def _prefixed(*names: str) -> dict[str, float]:
    return {prefix + name: size for prefix, size in _PREFIXES.items() for name in names}


_UNITS = {
    "r": _prefixed("ohm", "ohms", "ω", "v/a"),
    "rhoa": _prefixed("ohmm", "ωm", "ohmmeter", "ohmmetre") | {"ohmcm": 1e-2, "ohmft": 0.3048},
    "u": _prefixed("v", "volt", "volts"),
    "i": _prefixed("a", "amp", "amps"),
    "err": {"%": 1e-2, "percent": 1e-2, "1": 1.0, "rel": 1.0} | _prefixed("ohm", "ω"),
}


def name_and_unit(heading: str) -> tuple[str, str]:
    """Split a heading such as "u/mV", "U(mV)", "x[m]" or "err%"."""
    found = re.fullmatch(r"(.+?)\s*(?:/\s*(.+)|[(\[](.*)[)\]]|(%))", heading)
    return (found[1], found[2] or found[3] or found[4] or "") if found else (heading, "")


def role_of(name: str) -> str | None:
    """Return what a column of this name holds, or None if it is of no use here."""
    return _ROLE_OF.get(re.sub(r"[\W_]", "", name.casefold()))


class Columns:
    """A table's columns by role, in metres, ohms, volts and amperes."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self._found: dict[str, tuple[Column, str]] = {}
        for column in table.columns:
            # "A(x)" is a coordinate, and "x(m)" has a unit.
            is_whole = column.unit in ("x", "y", "z") or (role_of(column.header) or " ")[0] in "ab"
            first = (column.header, "") if is_whole else (column.name, column.unit)
            for name, unit in (first, name_and_unit(column.header)):
                if role := role_of(name):
                    self._add(role, column, unit or column.unit * (len(column.unit) > 1))
                    break

    def _add(self, role: str, column: Column, unit: str) -> None:
        if role in self._found and role != "ip":
            if role == "m" and column.header == "M":
                return  # Instruments call the chargeability so.
            raise InputError(
                f"{self.table.source}: {self._found[role][0]} and {column} mean the same. Rename "
                "or remove one of them."
            )
        self._found[role] = column, unit

    def __contains__(self, role: str) -> bool:
        return role in self._found

    def unit(self, role: str) -> str:
        """Return the unit as the file writes it, or ""."""
        return self._found[role][1]

    def __getitem__(self, role: str) -> Array:
        column, unit = self._found[role]
        values = self.table.numbers(column)
        if not unit or role in ("valid", "ip"):
            return values
        sizes = _UNITS.get(role, _LENGTHS)
        key = re.sub(r"[\s.*·_-]", "", unit).lower()
        if key not in sizes:
            raise InputError(
                f'{self.table.source}, {column}: the unit "{unit}" is not known here. Convert '
                f"the column to one of: {', '.join(list(sizes)[:8])}."
            )
        is_mega = role in ("r", "rhoa") and unit.startswith("M")
        return values * sizes[key] * (1e9 if is_mega else 1.0)

    def filled(self, role: str) -> Array | None:
        """Return a column, or None if it is absent or is all zeros, as unused ones are saved."""
        return self[role] if role in self and np.nan_to_num(self[role]).any() else None

    def refuse(self, role: str, wrong: Array, problem: str) -> None:
        """Raise an error about the first wrong cell of a column, if there is one."""
        if role in self:
            self.table.refuse(self._found[role][0], wrong, problem)
