"""Checking a problem file against the keys of its kind."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from pdeland.errors import InputError
from pdeland.problem.config import schema, sections
from pdeland.problem.config.contents import FORMAT, PER_EXPERIMENT, Contents, Experiment, keys_of
from pdeland.problem.config.schema import Key, Keys, Table, checked, completed
from pdeland.problem.config.toml_file import read_tables
from pdeland.problem.kind import Kind
from pdeland.problem.kinds import kind_names, load_kind
from pdeland.problem.parameters import declarations
from pdeland.spaces.collective import from_root

from mpi4py import MPI

_SHARED_KEYS = {
    "model": ("kind", "degree", "unknown", "components"),
    "data": ("noise_level", "model_error", "log"),
}

Settings = Contents[Kind]


def read_settings(
    path: Path, overrides: Sequence[str] = (), comm: MPI.Comm = MPI.COMM_WORLD
) -> Settings:
    """Read and check a problem file. No other file is opened yet."""
    tables = from_root(comm, lambda: read_tables(path, overrides))
    try:
        return _settings(path, tables)
    except InputError as error:
        hint = _elsewhere(error.path) if isinstance(error, schema.UnknownKeyError) else ""
        raise InputError(f"{path}: {error}{hint}") from None


def _elsewhere(path: str) -> str:
    """Say where an unknown key would be right: in another section, or with another kind."""
    *above, name = path.split(".")
    section = above[-1] if above else ""
    keys = {kind: keys_of(load_kind(kind)) for kind in kind_names()}
    kinds = [k for k, own in keys.items() if name in (own.get(section, {}) if above else own)]
    if kinds:
        return f" It applies only if model.kind is {' or '.join(kinds)}."
    homes = {home: None for own in keys.values() for home in own if name in own[home]}
    return f' "{name}" belongs in [{"] or [".join(homes)}].' if homes else ""


def _kind_name(tables: Table) -> str:
    for table, wanted in ((tables, "model"), (tables.get("model", {}), "kind")):
        if wanted not in schema.as_table(table, "model"):
            close = [name for name in table if schema.suggestion(name, [wanted])]
            hint = f' Is "{close[0]}" meant to be "{wanted}"?' if close else ""
            raise InputError(f"[model] needs a kind, one of: {', '.join(kind_names())}.{hint}")
    return schema.choice(*kind_names())(tables["model"]["kind"], "model.kind")


def _settings(path: Path, tables: Table) -> Settings:
    version = schema.whole(1)(tables.get("format", FORMAT), "format")
    if version > FORMAT:
        raise InputError(
            f"It has format {version}, and this pdeland reads up to {FORMAT}. Upgrade pdeland."
        )
    kind_name = _kind_name(tables)
    tables["model"]["kind"] = kind_name
    kind = load_kind(kind_name)
    keys = keys_of(kind)
    named = declarations.take_named(tables, keys["unknown"])
    # With named unknowns, the truth is a table of fields. It is checked once they are known.
    truth = schema.as_table(tables.get("simulate", {}), "simulate").pop("truth", None)
    top = {name: Key(_partly(own)) for name, own in keys.items()}
    top["model"] = Key(schema.with_variables(top["model"].check, named))
    if kind.boundary_variables:
        check = sections.boundaries(kind.boundary_variables, for_vectors=kind.has_vector_states)
        top["boundary"] = Key(schema.with_variables(check, named))
    overridable = {name: top[name] for name in PER_EXPERIMENT if name in top}
    top |= {"experiment": Key(_experiments(overridable)), "format": Key(schema.whole(1))}
    given = checked(top, tables, "")
    shared = {
        name: completed(own, given.get(name, {}), name)
        for name, own in keys.items()
        if name not in PER_EXPERIMENT
    }
    sections.check_mesh(shared["mesh"], is_optional=kind.builds_mesh)
    experiments = [_merged(keys, given, own) for own in given.get("experiment", [{"name": ""}])]
    has_noise = any(
        e.data["noise_std"] or e.data.get("relative_error") or e.data["noise_level"] is not None
        for e in experiments
    )
    sections.check_method(shared["method"], has_noise=has_noise)
    stated = frozenset(
        f"{section}.{name}"
        for table in (given, *given.get("experiment", []))
        for section in keys
        for name in table.get(section, {})
    )
    settings = Contents(path, kind, shared, experiments, stated, given.get("format"))
    settings = _with_truths(_with_unknowns(settings, given.get("unknown", {}), named), truth)
    kind.check(settings)
    return settings


def _with_unknowns(settings: Settings, plain: Table, named: Table) -> Settings:
    """Add the named unknowns, and the kind's own unless the file describes only named ones."""
    kind, keys = settings.kind, keys_of(settings.kind)["unknown"]
    own, unknowns = kind.own_unknown(settings), {}
    if plain and own in named:
        raise InputError(f"[unknown] and [unknown.{own}] are the same unknown. Keep one of them.")
    if own not in named and (plain or not named or "model.unknown" in settings.stated):
        unknowns[own] = declarations.described(keys, plain, "unknown", kind.coefficients[own])
    for name, table in named.items():
        coefficient = kind.coefficients.get(name)
        unknowns[name] = declarations.described(keys, table, f"unknown.{name}", coefficient)
    shared = settings.sections | {"unknown": next(iter(unknowns.values()))}
    settings = replace(settings, sections=shared, unknowns=unknowns, named=tuple(named))
    for name, table in unknowns.items():
        if table.get("type") not in ("number", "regions"):
            sections.check_penalty(settings.penalty_of(name), table, settings.section_of(name))
    return settings


def _with_truths(settings: Settings, given: Any) -> Settings:
    if given is None:
        return settings
    check = keys_of(settings.kind)["simulate"]["truth"].check
    each = dict.fromkeys(settings.unknowns, given)
    if settings.named:
        each = declarations.truths_by_name(given, settings.unknowns)
    truths = {name: check(own, settings.truth_key(name)) for name, own in each.items()}
    settings["simulate"]["truth"] = truths if settings.named else next(iter(truths.values()))
    return replace(settings, truths=truths, stated=settings.stated | {"simulate.truth"})


def _partly(keys: Keys) -> schema.Check:
    return lambda value, where: checked(keys, value, where)


def _experiments(overridable: Keys) -> schema.Check:
    def check(given: Any, where: str) -> list[Table]:
        if not (isinstance(given, list) and given):
            raise InputError("Begin each experiment with [[experiment]], in double brackets.")
        keys, experiments = {"name": Key(_experiment_name), **overridable}, {}
        for number, table in enumerate(given, start=1):
            own = {"name": str(number)} | checked(keys, table, f"{where}.{number}")
            if own["name"] in experiments:
                raise InputError(f'Two experiments are called "{own["name"]}". Rename one.')
            for section, names in _SHARED_KEYS.items():
                if clash := [name for name in names if name in own.get(section, {})]:
                    raise InputError(
                        f"{section}.{clash[0]} is the same for all experiments. Move it from "
                        f"experiment {number} to [{section}]."
                    )
            experiments[own["name"]] = own
        return list(experiments.values())

    return check


def _experiment_name(value: Any, where: str) -> str:
    # The name goes into CSV files, where it must not read as a formula.
    name = str(schema.name_or_number(value, where)).strip()
    if not re.match(r"\w", name) or not name.isprintable():
        raise schema.refuse(value, where, "a name that begins with a letter or a digit")
    return name


def _merged(keys: dict[str, Keys], given: Table, own: Table) -> Experiment:
    model, data = (
        completed(keys[name], given.get(name, {}) | own.get(name, {}), name)
        for name in ("model", "data")
    )
    overrides = own.get("boundary", {})
    kept = {name: c for name, c in given.get("boundary", {}).items() if name not in overrides}
    if data["noise_level"] is not None and data["noise_std"] is not None:
        raise InputError("Give data.noise_std or data.noise_level, not both.")
    return Experiment(own["name"], model, kept | overrides, data)
