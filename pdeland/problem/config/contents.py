"""A problem file's checked contents."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

from pdeland.problem.config import sections
from pdeland.problem.config.schema import Keys, Table

FORMAT = 2
PER_EXPERIMENT = ("model", "boundary", "data")
# The keys whose defaults are part of a problem's fingerprint. Stored runs depend on this table, so
# it never grows: any other key counts only where it differs from its default.
_RECORDED_DEFAULTS = {
    "mesh": ("refine",),
    "model": (
        *("degree", "a", "c", "f", "g", "unknown", "function"),
        *("injections", "measurements", "current", "calibrate"),
    ),
    "time": ("start", "theta"),
    "unknown": ("element", "scale", "weight"),
    "method": ("penalty", "step", "seed"),
    "simulate": ("refine", "seed"),
}


class HasKeys(Protocol):
    """A kind of model, as far as the contents need it."""

    @property
    def keys(self) -> Mapping[str, Keys]:
        """The kind's own keys by section."""


@dataclass(frozen=True)
class Experiment:
    """[model], [boundary] and [data] with one experiment's overrides. A lone one has no name."""

    name: str
    model: Table
    boundary: Table
    data: Table


@dataclass(frozen=True)
class Contents[K: HasKeys]:
    """A checked problem file. `settings["method"]` is a section, with None for keys left out.

    Attributes:
        path: The file.
        kind: Its kind of model.
        sections: The sections that all experiments share.
        experiments: At least one.
        stated: The keys that the file gives, such as "method.penalty", in any experiment.
        format: The file's own `format`, or None.
        unknowns: Each unknown's keys, by its name. The kind's own is first, if [unknown] has it.
        named: The names of those that have a table [unknown.NAME].
        truths: `simulate.truth`, by unknown.
    """

    path: Path
    kind: K
    sections: dict[str, Table]
    experiments: list[Experiment]
    stated: frozenset[str] = frozenset()
    format: int | None = None
    unknowns: dict[str, Table] = field(default_factory=dict)
    named: tuple[str, ...] = ()
    truths: Table = field(default_factory=dict)

    @property
    def is_classic(self) -> bool:
        """Whether keys that are left out keep the meaning that they had in format 1."""
        method = self["method"]
        if self.format == 1 or method["stop"] is not None:
            return self.format == 1 or method["stop"] != "least-risk"
        # Exact data has no risk to estimate, and a fraction asks for the hold-out stop.
        is_exact = self.experiments[0].data["noise_level"] == 0
        # The paper's rules and sampling are too slow to go much below the discrepancy.
        is_papers = method["step"] not in ("subspace", "newton") or bool(method["stochastic"])
        return is_exact or is_papers or method["tau"] is not None or method["fraction"] is not None

    @property
    def stops_at_least_risk(self) -> bool:
        return not self.is_classic or self["method"]["stop"] == "least-risk"

    @property
    def wants_error_bars(self) -> bool:
        stated = self["report"]["error_bars"]
        return not self.is_classic if stated is None else stated

    def section_of(self, unknown: str) -> str:
        """Return the section that has an unknown's keys."""
        return f"unknown.{unknown}" if unknown in self.named else "unknown"

    def truth_key(self, unknown: str) -> str:
        """Return the key that has an unknown's truth."""
        return "simulate.truth" + f".{unknown}" * bool(self.named)

    def penalty_of(self, unknown: str) -> str:
        """Return the name of the penalty that an unknown gets if it is a field or a history."""
        is_default = not (self.is_classic or "method.penalty" in self.stated)
        own = self.unknowns[unknown].get("penalty")
        return own or ("smooth" if is_default else self["method"]["penalty"])

    def __getitem__(self, section: str) -> Table:
        return self.sections[section]

    def effective(self) -> Table:
        """Return the settings in force as a problem file, less the defaults that are unrecorded."""
        keys = keys_of(self.kind)

        def recorded(tables: Table) -> Table:
            return {
                name: _recorded(name, keys[name], table) if name in keys else table
                for name, table in tables.items()
            }

        shared, own = recorded(self.sections), [recorded(vars(e)) for e in self.experiments]
        if self.named:
            plain = shared["unknown"] if len(self.unknowns) > len(self.named) else {}
            shared["unknown"] = plain | {
                name: _recorded("unknown", keys["unknown"], self.unknowns[name])
                | {"type": self.unknowns[name]["type"]}
                for name in self.named
            }
        if not self.is_classic:
            method = shared["method"].items()
            shared["method"] = {key: own for key, own in method if f"method.{key}" in self.stated}
            shared["format"] = FORMAT
        if not self.experiments[0].name:
            lone = {name: own[0][name] for name in PER_EXPERIMENT}
            return _pruned({"mesh": shared["mesh"]} | lone | shared)
        return _pruned(shared | {"experiment": own})


def _recorded(section: str, keys: Keys, table: Table) -> Table:
    always = _RECORDED_DEFAULTS.get(section, ())
    return {n: value for n, value in table.items() if n in always or value != keys[n].default}


def _pruned(value: Any) -> Any:
    if isinstance(value, dict):
        entries = {name: _pruned(entry) for name, entry in value.items()}
        return {name: entry for name, entry in entries.items() if entry not in (None, {})}
    return [_pruned(entry) for entry in value] if isinstance(value, list) else value


def keys_of(kind: HasKeys) -> dict[str, Keys]:
    """Return the common keys and the kind's own, by section."""
    return {
        name: {**sections.COMMON.get(name, {}), **kind.keys.get(name, {})}
        for name in {**sections.COMMON, **kind.keys}
    }
