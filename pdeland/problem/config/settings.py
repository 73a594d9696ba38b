"""Checking a problem file against the keys of its kind."""

import re
from collections.abc import Iterable, Sequence
from contextvars import copy_context
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import Any

from pdeland.errors import InputError, suggestion
from pdeland.problem.config import schema, sections
from pdeland.problem.config.contents import FORMAT, PER_EXPERIMENT, Contents, Sections
from pdeland.problem.config.schema import Check, Keys, Table, checked, completed, some_of
from pdeland.problem.config.toml_file import read_tables
from pdeland.problem.kind import Kind
from pdeland.problem.kinds import kind_names, load_kind
from pdeland.problem.parameters import declarations
from pdeland.spaces.collective import from_root

from mpi4py import MPI

type Settings = Contents[Kind]
# Checked values by section and key, without the defaults.
type _Given = dict[str, Any]


def read_settings(path: Path, overrides: Sequence[str] = ()) -> Settings:
    """Read and check a problem file. No other file is opened yet."""
    tables = from_root(MPI.COMM_WORLD, lambda: read_tables(path, overrides))
    try:
        return copy_context().run(_settings, path, tables)  # It sets `schema.HAS_TIME`.
    except InputError as error:
        hint = _elsewhere(error.path) if isinstance(error, schema.UnknownKeyError) else ""
        raise InputError(f"{path}: {error}{hint}") from None


def _elsewhere(path: str) -> str:
    """Say where an unknown key would be right: in another section, or with another kind."""
    *above, name = path.split(".")
    section = above[-1] if above else ""
    keys = {kind: load_kind(kind).keys_by_section() for kind in kind_names()}
    kinds = [k for k, own in keys.items() if name in (own.get(section, {}) if above else own)]
    if kinds:
        return f" It applies only if model.kind is {' or '.join(kinds)}."
    homes = {home: None for own in keys.values() for home in own if name in own[home]}
    return f' "{name}" belongs in [{"] or [".join(homes)}].' if homes else ""


def _kind_name(tables: Table) -> str:
    found: object = tables
    for wanted in ("model", "kind"):
        if wanted not in (table := schema.as_table(found, "model")):
            close = [name for name in table if suggestion(name, [wanted])]
            hint = f' Is "{close[0]}" meant to be "{wanted}"?' if close else ""
            raise InputError(f"[model] needs a kind, one of: {', '.join(kind_names())}.{hint}")
        found = table[wanted]
    table["kind"] = name = schema.choice(*kind_names())(found, "model.kind")
    return name


def _settings(path: Path, tables: Table) -> Settings:
    version = schema.whole(1)(tables.get("format", FORMAT), "format")
    if version > FORMAT:
        raise InputError(
            f"It has format {version}, and this pdeland reads up to {FORMAT}. Upgrade pdeland."
        )
    kind = load_kind(_kind_name(tables))
    keys = kind.keys_by_section()
    schema.HAS_TIME.set("time" in keys)
    named = declarations.take_named(tables, keys["unknown"])
    # With named unknowns, the truth is a table of fields. It is checked once they are known.
    truth = schema.as_table(tables.get("simulate", {}), "simulate").pop("truth", None)
    top: dict[str, Check[object]] = {name: some_of(own) for name, own in keys.items()}
    top["model"] = schema.with_variables(top["model"], named)
    if kind.condition:
        top["boundary"] = schema.with_variables(partial(_boundaries, kind.condition), named)
    top |= {"experiment": partial(_experiments, keys, top), "format": schema.whole(1)}
    given: _Given = checked(top, tables, "")
    stated = frozenset(
        f"{section}.{name}"
        for table in (given, *given.get("experiment", []))
        for section in keys
        for name in table.get(section, {})
    )
    first, *_ = experiments = _merged(kind, given)
    first.method.check(has_noise=any(each.data.states_noise for each in experiments))
    settings = Contents(
        **{field.name: vars(first)[field.name] for field in fields(Sections)},
        path=path,
        experiments=experiments,
        stated=stated,
        format=given.get("format"),
        unknowns=_unknowns(first, given.get("unknown", {}), named, stated),
        named=tuple(named),
        truths={},
    )
    for name, unknown in settings.unknowns.items():
        if unknown.type not in ("number", "regions"):
            unknown.check(settings.penalty_of(name), settings.section_of(name))
    settings = _for_all(settings, unknown=next(iter(settings.unknowns.values())))
    settings = _with_truths(settings, truth)
    settings.kind.check(settings)
    return settings


def _unknowns(
    kind: Kind, plain: Table, named: Table, stated: frozenset[str]
) -> dict[str, sections.UnknownSection]:
    """Return the named unknowns, after the kind's own unless the file describes only named ones."""
    own, section, unknowns = kind.own_unknown, type(kind.unknown), {}
    if plain and own in named:
        raise InputError(f"[unknown] and [unknown.{own}] are the same unknown. Keep one of them.")
    if own not in named and (plain or not named or "model.unknown" in stated):
        unknowns[own] = declarations.described(section, plain, "unknown", kind.coefficients[own])
    for name, given in named.items():
        table = some_of(kind.keys_by_section()["unknown"])(given, where := f"unknown.{name}")
        unknowns[name] = declarations.described(section, table, where, kind.coefficients.get(name))
    return unknowns


def _with_truths(settings: Settings, given: object) -> Settings:
    if given is None:
        return settings
    each = dict.fromkeys(settings.unknowns, given)
    if settings.named:
        each = declarations.truths_by_name(given, settings.unknowns)
    check = settings.simulate.keys["truth"].check
    truths: _Given = {name: check(own, settings.truth_key(name)) for name, own in each.items()}
    truth = truths if settings.named else next(iter(truths.values()))
    settings = _for_all(settings, simulate=replace(settings.simulate, truth=truth))
    return replace(settings, truths=truths, stated=settings.stated | {"simulate.truth"})


def _for_all(settings: Settings, **shared: Any) -> Settings:
    """Replace sections, for each experiment too."""
    experiments = [replace(each, **shared) for each in settings.experiments]
    return replace(settings, experiments=experiments, **shared)


def _boundaries(condition: type[sections.Condition], given: object, where: str) -> Table:
    conditions: Table = {}
    for name, table in schema.as_table(given, where).items():
        if name in condition.keys and not isinstance(table, dict):
            raise InputError(f"[{where}] needs a boundary's name, as in [{where}.all].")
        if len(values := some_of(condition.keys)(table, f"{where}.{name}")) != 1:
            raise InputError(f"[{where}.{name}] needs exactly one of: {', '.join(condition.keys)}.")
        conditions[name] = completed(condition, values, where)
    return conditions


def _experiments(
    keys: dict[str, Keys], top: dict[str, Check[object]], given: object, where: str
) -> list[_Given]:
    if not (isinstance(given, list) and given):
        raise InputError("Begin each experiment with [[experiment]], in double brackets.")
    checks = {"name": _experiment_name, **{n: top[n] for n in PER_EXPERIMENT if n in top}}
    experiments = {}
    for number, table in enumerate(given, start=1):
        own: _Given = {"name": str(number)} | checked(checks, table, f"{where}.{number}")
        if own["name"] in experiments:
            raise InputError(f'Two experiments are called "{own["name"]}". Rename one.')
        for section, own_keys in keys.items():
            if clash := [n for n in own_keys if own_keys[n].shared and n in own.get(section, {})]:
                raise InputError(
                    f"{section}.{clash[0]} is the same for all experiments. Move it from "
                    f"experiment {number} to [{section}]."
                )
        experiments[own["name"]] = own
    return list(experiments.values())


def _experiment_name(value: object, where: str) -> str:
    # The name goes into CSV files, where it must not read as a formula.
    name = str(schema.name_or_number(value, where)).strip()
    if not re.match(r"\w", name) or not name.isprintable():
        raise schema.refuse(value, where, "a name that begins with a letter or a digit")
    return name


def _merged(kind: type[Kind], given: _Given) -> list[Kind]:
    """Give each experiment the file's sections, with its own overrides and with the defaults."""
    types, experiments = kind.section_types(), []

    def sections_of(own: _Given, names: Iterable[str]) -> _Given:
        return {n: completed(types[n], given.get(n, {}) | own.get(n, {}), n) for n in names}

    shared = sections_of({}, [name for name in types if name not in PER_EXPERIMENT])
    shared["mesh"].check(is_optional=kind.builds_mesh)
    for own in given.get("experiment", [{"name": ""}]):
        overrides, parts = own.get("boundary", {}), sections_of(own, ("model", "data"))
        kept = {name: c for name, c in given.get("boundary", {}).items() if name not in overrides}
        experiment = kind(name=own["name"], boundary=kept | overrides, **parts, **shared)
        if experiment.data.noise_level is not None and experiment.data.noise_std is not None:
            raise InputError("Give data.noise_std or data.noise_level, not both.")
        experiments.append(experiment)
    return experiments
