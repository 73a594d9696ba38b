"""A problem file's checked contents."""

from collections.abc import Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any, ClassVar

from pdeland.problem.config import sections
from pdeland.problem.config.schema import Field, Keys, Section, Table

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


class Sections(Section):
    """The sections of a problem file. `unknown` is the first unknown, whether named or not."""

    mesh: sections.MeshSection
    model: sections.ModelSection
    unknown: sections.UnknownSection
    data: sections.DataSection
    method: sections.MethodSection
    report: sections.ReportSection
    solver: sections.SolverSection
    simulate: sections.SimulateSection
    time: sections.TimeSpan | None = None
    boundary: Mapping[str, sections.Condition]


class Experiment(Sections):
    """The sections with one experiment's overrides of [model], [boundary] and [data].

    Attributes:
        name: A lone experiment has none.
        condition: The class of [boundary.NAME], which only the kinds that are an equation have.
    """

    name: str
    condition: ClassVar[type[sections.Condition] | None] = None

    @classmethod
    def section_types(cls) -> dict[str, type[Section]]:
        """Return the class of each section that the kind has, but for [boundary]."""
        classes = {f.name: f.type for f in fields(cls) if isinstance(f.type, type)}
        return {name: own for name, own in classes.items() if issubclass(own, Section)}

    @classmethod
    def keys_by_section(cls) -> dict[str, Keys]:
        """Return the keys that the kind takes."""
        classes = cls.section_types()
        has = {None: True, "equation": cls.condition, "time": "time" in classes}
        return {
            section: {name: key for name, key in own.keys.items() if has[key.needs]}
            for section, own in classes.items()
        }


class Contents[E: Experiment](Sections):
    """A checked problem file. Its `model`, `boundary` and `data` are the first experiment's.

    Attributes:
        path: The file.
        experiments: At least one.
        stated: The keys that the file gives, such as "method.penalty", in any experiment.
        format: The file's own `format`, or None.
        unknowns: Each unknown's keys, by its name. The kind's own is first, if [unknown] has it.
        named: The names of those that have a table [unknown.NAME].
        truths: `simulate.truth`, by unknown.
    """

    path: Path
    experiments: Sequence[E]
    stated: frozenset[str]
    format: int | None
    unknowns: Mapping[str, sections.UnknownSection]
    named: tuple[str, ...]
    truths: Mapping[str, Field]

    @property
    def kind(self) -> E:
        """Its kind of model, for which the first experiment stands."""
        return self.experiments[0]

    @property
    def is_classic(self) -> bool:
        """Whether keys that are left out keep the meaning that they had in format 1."""
        method = self.method
        if self.format == 1 or method.stop is not None:
            return self.format == 1 or method.stop != "least-risk"
        # Exact data has no risk to estimate, and a fraction asks for the hold-out stop.
        is_exact = self.data.noise_level == 0
        # The paper's rules and sampling are too slow to go much below the discrepancy.
        is_papers = method.step not in ("subspace", "newton") or bool(method.stochastic)
        return is_exact or is_papers or method.tau is not None or method.fraction is not None

    @property
    def stops_at_least_risk(self) -> bool:
        return not self.is_classic or self.method.stop == "least-risk"

    @property
    def wants_error_bars(self) -> bool:
        return not self.is_classic if self.report.error_bars is None else self.report.error_bars

    def section_of(self, unknown: str) -> str:
        """Return the section that has an unknown's keys."""
        return f"unknown.{unknown}" if unknown in self.named else "unknown"

    def truth_key(self, unknown: str) -> str:
        """Return the key that has an unknown's truth."""
        return "simulate.truth" + f".{unknown}" * bool(self.named)

    def penalty_of(self, unknown: str) -> str:
        """Return the name of the penalty that an unknown gets if it is a field or a history."""
        is_default = not (self.is_classic or "method.penalty" in self.stated)
        return self.unknowns[unknown].penalty or ("smooth" if is_default else self.method.penalty)

    def effective(self) -> dict[str, Any]:
        """Return the settings in force as a problem file, less the defaults that are unrecorded."""
        first = self.experiments[0]
        names = [name for name in first.section_types() if name not in PER_EXPERIMENT]
        shared: Table = {name: _recorded(name, vars(first)[name]) for name in names}
        if self.named:
            has_plain = len(self.unknowns) > len(self.named)
            shared["unknown"] = (_recorded("unknown", self.unknown) if has_plain else {}) | {
                name: _recorded("unknown", self.unknowns[name]) | {"type": self.unknowns[name].type}
                for name in self.named
            }
        if not self.is_classic:
            method = _recorded("method", self.method).items()
            shared["method"] = {key: own for key, own in method if f"method.{key}" in self.stated}
            shared["format"] = FORMAT
        if not first.name:
            return _pruned({"mesh": shared["mesh"]} | _overridable(first) | shared)
        own = [{"name": each.name} | _overridable(each) for each in self.experiments]
        return _pruned(shared | {"experiment": own})


def _recorded(name: str, section: Section) -> Table:
    always, values = _RECORDED_DEFAULTS.get(name, ()), section.by_key().items()
    return {n: value for n, value in values if n in always or value != section.keys[n].default}


def _overridable(experiment: Experiment) -> Table:
    model, data = _recorded("model", experiment.model), _recorded("data", experiment.data)
    return {"model": model, "boundary": experiment.boundary, "data": data}


def _pruned(value: object) -> Any:
    if isinstance(value, Section):
        value = value.by_key()
    if isinstance(value, dict):
        entries = {name: _pruned(entry) for name, entry in value.items()}
        return {name: entry for name, entry in entries.items() if entry not in (None, {})}
    return [_pruned(entry) for entry in value] if isinstance(value, list) else value
