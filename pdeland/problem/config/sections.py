"""The keys that every kind of model has."""

import re
from typing import Any

from pdeland.errors import InputError
from pdeland.problem.config import schema
from pdeland.problem.config.schema import Key, Keys, Table, choice, field, list_of, positive, whole
from pdeland.problem.ranks import SPLITS

# A component of a Dirichlet value that is not fixed.
FREE = "free"
# The orders of the penalties that are a `Smoothness`.
SOBOLEV_ORDERS = {"h1": 1, "h2": 2, "h3": 3, "h4": 4}
WITH_BETA = ["l1", "tv", *SOBOLEV_ORDERS]

_SOLVER_OPTION = re.compile(r"(ksp|pc|mg|sub|fieldsplit|redundant|mat_(mumps|superlu))_\w+")
# PETSc's viewers write files, and its Python and dynamic types load code.
_REACHES_OUTSIDE = re.compile(
    r"view|monitor|converged_(reason|rate)|draw|plot|dump|file|save|load|ooc|icntl_22|python|dll"
)


def _noise_std(value: Any, where: str) -> float | str:
    if isinstance(value, str) and not re.search(r"\d", value):
        return choice("estimate", "column")(value, where)
    return positive(value, where)


def _petsc_options(value: Any, where: str) -> Table:
    options = {}
    for key, setting in schema.as_table(value, where).items():
        name = key.lstrip("-").lower()
        if not _SOLVER_OPTION.fullmatch(name) or _REACHES_OUTSIDE.search(
            f"{name} {setting}".lower()
        ):
            raise InputError(
                f"{where}.{key} is not allowed. A problem file may choose and tune the solver "
                "(ksp_*, pc_*, mg_*, sub_*, mat_mumps_*), but not write files or load code."
            )
        if not re.fullmatch(r"[\w.,+-]+", str(setting)):
            raise schema.refuse(setting, f"{where}.{key}", "a number, a word, true or false")
        options[name] = setting
    return options


COMMON: dict[str, Keys] = {
    "mesh": {
        "file": Key(schema.file_name),
        "facets": Key(schema.file_name),
        "box": Key(list_of(list_of(schema.number, bare=True))),
        "cells": Key(list_of(whole(1), bare=True)),
        "cell_type": Key(
            choice("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")
        ),
        "refine": Key(whole(0), 0),
    },
    "model": {"kind": Key(schema.text), "degree": Key(whole(1, 2), 1)},
    "unknown": {
        "element": Key(choice("P1", "Q1", "DG0"), "P1"),
        "scale": Key(choice("linear", "log"), "linear"),
        "initial": Key(field()),
        "lower": Key(field()),
        "upper": Key(field()),
        "region": Key(list_of(schema.name_or_number, bare=True)),
        "weight": Key(choice("uniform", "sensitivity"), "uniform"),
        "label": Key(schema.text),
    },
    "data": {
        "file": Key(schema.file_name, required=True),
        "reference": Key(schema.file_name),
        "noise_std": Key(_noise_std),
        "relative_error": Key(positive),
        "noise_level": Key(schema.non_negative),
        "model_error": Key(schema.non_negative),
    },
    "method": {
        "penalty": Key(choice("smooth", "auto", "l2", "box", *WITH_BETA, "entropy"), "l2"),
        "beta": Key(positive),
        "mass": Key(positive),
        "step": Key(
            choice("subspace", "adaptive", "minimal-error", "constant", "newton"), "subspace"
        ),
        "memory": Key(whole(1, 1000)),
        "gamma": Key(positive),
        "max_step": Key(positive),
        "operator_norm": Key(positive),
        "decay": Key(schema.between(0, 1)),
        "tau": Key(positive),
        "eta": Key(schema.non_negative),
        "stop": Key(choice("least-risk", "discrepancy", "a-priori", "hold-out")),
        "constant": Key(positive),
        "fraction": Key(positive),
        "max_iterations": Key(whole(0)),
        "stochastic": Key(schema.boolean),
        "batch_size": Key(whole(1)),
        "order": Key(choice("random", "cyclic")),
        "seed": Key(whole(0), 0),
        "robust": Key(schema.boolean, False),
    },
    "report": {"error_bars": Key(schema.boolean)},
    "solver": {
        "petsc_options": Key(_petsc_options),
        "split": Key(choice(*SPLITS)),
        "memory_gb": Key(schema.positive),
    },
    "simulate": {
        "truth": Key(field()),
        "noise_std": Key(schema.non_negative),
        "refine": Key(whole(0), 1),
        "seed": Key(whole(0), 0),
    },
}

# Keys of [method] that need another key to have one of some values.
_ONLY_WITH: dict[str, tuple[str, list[Any]]] = {
    "beta": ("penalty", WITH_BETA),
    "mass": ("penalty", ["entropy"]),
    "memory": ("step", ["subspace"]),
    "gamma": ("step", ["adaptive", "minimal-error", "constant"]),
    "max_step": ("step", ["adaptive", "minimal-error"]),
    "operator_norm": ("step", ["adaptive", "constant"]),
    "decay": ("step", ["constant"]),
    "constant": ("stop", ["a-priori"]),
    "fraction": ("stop", ["hold-out"]),
    "batch_size": ("stochastic", [True]),
    "order": ("stochastic", [True]),
}


def boundaries(variables: str, *, for_vectors: bool = False) -> schema.Check:
    """Return the check of [boundary], whose formulas have these variables."""
    value = fixed = load = schema.formula(variables)
    if for_vectors:
        fixed = list_of(lambda v, where: v if v == FREE else value(v, where), bare=True)
        load = list_of(value, bare=True)
    robin = {"coefficient": Key(value, required=True), "ambient": Key(load, 0.0)}
    keys = {"dirichlet": Key(fixed), "neumann": Key(load), "robin": Key(schema.table_of(robin))}
    if for_vectors:
        keys["pressure"] = Key(value)

    def check(given: Any, where: str) -> Table:
        conditions = {}
        for name, table in schema.as_table(given, where).items():
            if name in keys and not isinstance(table, dict):
                raise InputError(f"[{where}] needs a boundary's name, as in [{where}.all].")
            conditions[name] = schema.checked(keys, table, f"{where}.{name}")
            if len(conditions[name]) != 1:
                raise InputError(f"[{where}.{name}] needs exactly one of: {', '.join(keys)}.")
        return conditions

    return check


def check_mesh(mesh: Table, *, is_optional: bool) -> None:
    """Refuse keys of [mesh] that do not go together."""
    if is_optional and mesh["file"] is None and mesh["box"] is None:
        if given := [name for name in ("cells", "cell_type", "facets") if mesh[name] is not None]:
            raise InputError(f"mesh.{given[0]} needs mesh.box or mesh.file. Use mesh.refine.")
    elif (mesh["file"] is None) == (mesh["box"] is None):
        raise InputError("[mesh] needs either file, or box and cells.")
    if mesh["box"] is not None and mesh["cells"] is None:
        raise InputError("mesh.cells is missing. Give the divisions of the box, such as 32.")
    if mesh["facets"] is not None and mesh["file"] is None:
        raise InputError("mesh.facets applies to a file, not to a box, whose sides have names.")
    for name in ("cells", "cell_type"):
        if mesh["file"] is not None and mesh[name] is not None:
            raise InputError(f"mesh.{name} applies to a box, not to a file. Use mesh.refine.")


def check_method(method: Table, *, has_noise: bool) -> None:
    """Refuse keys of [method] that do not go together."""
    if method["stop"] is None and not has_noise:
        method = method | {"stop": "hold-out"}
    for name, (other, values) in _ONLY_WITH.items():
        if method[name] is not None and method[other] not in values:
            allowed = " or ".join(str(value).lower() for value in values)
            raise InputError(
                f"method.{name} applies only if method.{other} is {allowed}. "
                f"Remove it, or set method.{other}."
            )
    if method["stop"] == "a-priori" and method["constant"] is None:
        raise InputError("The a priori stop takes ⌊c/δ⌋ iterations. Give c as method.constant.")
    if method["stop"] == "least-risk" and method["tau"] is not None:
        raise InputError("method.tau does not apply to the least-risk stop. Remove one of them.")


def check_penalty(penalty: str, unknown: Table, where: str) -> None:
    """Refuse keys of an unknown that do not go with its penalty."""
    if unknown.get("beta") is not None and penalty not in WITH_BETA:
        raise InputError(
            f"{where}.beta applies only if the penalty is {' or '.join(WITH_BETA)}. "
            f"Remove it, or set {where}.penalty."
        )
    if penalty == "entropy":
        allowed_values = {"lower": (None, 0), "upper": (None,), "scale": ("linear",)}
        for name, fitting in (allowed_values | {"weight": ("uniform",)}).items():
            if unknown[name] not in fitting:
                raise InputError(
                    f"{where}.{name} does not go with the entropy penalty, whose unknown is a "
                    "density of a given mass. Remove it."
                )
