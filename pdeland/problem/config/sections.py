"""The sections of a problem file. A kind adds its own keys to them in subclasses."""

import math
import re
from dataclasses import replace
from typing import Any, Literal

from pdeland.errors import InputError
from pdeland.problem.config import schema
from pdeland.problem.config.schema import Field, Formula, OneOrList, Section, Table, key
from pdeland.problem.ranks import SPLITS
from pdeland.readings.columns.roles import Choices, check_choices

# A component of a Dirichlet value that is not fixed.
FREE = "free"
MOST_STEPS = 1_000_000
# The orders of the penalties that are a `Smoothness`.
SOBOLEV_ORDERS = {"h1": 1, "h2": 2, "h3": 3, "h4": 4}
WITH_BETA = ["l1", "tv", *SOBOLEV_ORDERS]

_CELL_TYPES = "interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"
_PENALTIES = "smooth", "auto", "l2", "box", *WITH_BETA, "entropy"
_PAPERS_STEPS = "adaptive", "minimal-error", "constant"
_TYPES = "field", "number", "regions", "history"
# The kinds of prior, and the keys that each takes.
_PRIOR_KEYS = {
    "matern": ("mean", "std", "length", "order", "stretch", "angle"),
    "normal": ("mean", "std"),
    "edges": (),
    "spots": ("mean",),
}
_SOLVER_OPTION = re.compile(r"(ksp|pc|mg|sub|fieldsplit|redundant|mat_(mumps|superlu))_\w+")
# PETSc's viewers write files, and its Python and dynamic types load code.
_REACHES_OUTSIDE = re.compile(
    r"view|monitor|converged_(reason|rate)|draw|plot|dump|file|save|load|ooc|icntl_22|python|dll"
)


class MeshSection(Section):
    file: str | None = key(schema.file_name)
    facets: str | None = key(schema.file_name)
    box: list[OneOrList[float]] | None = key(schema.list_of(schema.one_or_list(schema.number)))
    cells: OneOrList[int] | None = key(schema.one_or_list(schema.whole(1)))
    cell_type: str | None = key(schema.choice(*_CELL_TYPES))
    refine: int = key(schema.whole(0), 0)

    @property
    def is_given(self) -> bool:
        """Whether it has a file or a box, so that the kind need not build a mesh."""
        return self.file is not None or self.box is not None

    def check(self, *, is_optional: bool) -> None:
        """Refuse keys that do not go together."""
        of_box = "cells" if self.cells else "cell_type" if self.cell_type else None
        if is_optional and not self.is_given:
            if name := of_box or (self.facets is not None and "facets"):
                raise InputError(f"mesh.{name} needs mesh.box or mesh.file. Use mesh.refine.")
        elif (self.file is None) == (self.box is None):
            raise InputError("[mesh] needs either file, or box and cells.")
        if self.box is not None and self.cells is None:
            raise InputError("mesh.cells is missing. Give the divisions of the box, such as 32.")
        if self.facets is not None and self.file is None:
            raise InputError("mesh.facets applies to a file, not to a box, whose sides have names.")
        if self.file is not None and of_box:
            raise InputError(f"mesh.{of_box} applies to a box, not to a file. Use mesh.refine.")


class PointSource(Section):
    at: OneOrList[float] = schema.required(schema.one_or_list(schema.number))
    strength: OneOrList[Formula] = schema.required(schema.one_or_list(schema.formula("t")))


_SOURCES = schema.list_of(schema.table_of(PointSource))
_NULLSPACE: schema.Check[Literal["auto", "balance"]] = schema.choice("auto", "balance")


class ModelSection(Section):
    own_keys_before = "initial"
    kind: str = schema.required(schema.text, shared=True)
    degree: int = key(schema.whole(1, 2), 1, shared=True)
    initial: OneOrList[Field] | None = key(schema.field(), needs="time")
    point_sources: list[PointSource] | None = key(_SOURCES, needs="equation")
    nullspace: Literal["auto", "balance"] | None = key(_NULLSPACE, needs="equation")


class TimeSpan(Section):
    """[time] for a kind that may be stationary too."""

    start: float | None = key(schema.number)
    end: float | None = key(schema.number)
    steps: int | None = key(schema.whole(1, MOST_STEPS))


class TimeSection(TimeSpan):
    start: float = key(schema.number, 0.0)
    end: float = schema.required(schema.number)
    steps: int = schema.required(schema.whole(1, MOST_STEPS))
    theta: float = key(schema.between(0.5, 1), 1.0)


_VALUE = schema.formula("xyzt")


class Robin(Section):
    coefficient: Formula = schema.required(_VALUE)
    ambient: OneOrList[Formula] = key(_VALUE, 0.0)


class Condition(Section):
    """[boundary.NAME], which gives exactly one of these keys."""

    dirichlet: OneOrList[Formula] | None = key(_VALUE)
    neumann: OneOrList[Formula] | None = key(_VALUE)
    robin: Robin | None = key(schema.table_of(Robin))


def _fixed_or_free(value: object, where: str) -> Formula:
    return FREE if value == FREE else _VALUE(value, where)


class VectorRobin(Robin):
    ambient: OneOrList[Formula] = key(schema.one_or_list(_VALUE), 0.0)


class VectorCondition(Condition):
    dirichlet: OneOrList[Formula] | None = key(schema.one_or_list(_fixed_or_free))
    neumann: OneOrList[Formula] | None = key(schema.one_or_list(_VALUE))
    robin: Robin | None = key(schema.table_of(VectorRobin))
    pressure: Formula | None = key(_VALUE)


class PriorSection(Section):
    """A `prior` of [unknown]."""

    kind: str = schema.required(schema.choice(*_PRIOR_KEYS))
    mean: Field | None = key(schema.field("xyzt"))
    std: float | None = key(schema.positive)
    length: float | None = key(schema.positive)
    order: float | None = key(schema.between(1, 8))
    stretch: float | None = key(schema.between(1, math.inf))
    angle: OneOrList[float] | None = key(schema.one_or_list(schema.number))


def _prior(value: object, where: str) -> PriorSection:
    """A table, or the name of a kind."""
    given = {"kind": value} if isinstance(value, str) else value
    prior = schema.table_of(PriorSection)(given, where)
    for name, own in prior.by_key().items():
        if own is not None and name not in ("kind", *_PRIOR_KEYS[prior.kind]):
            raise InputError(
                f'{where}.{name} does not apply to the kind "{prior.kind}". Remove it.'
            )
    return prior


class UnknownSection(Section):
    """[unknown], or [unknown.NAME]."""

    element: str = key(schema.choice("P1", "Q1", "DG0"), "P1")
    scale: str = key(schema.choice("linear", "log"), "linear")
    initial: Field | None = key(schema.field("xyzt"))
    lower: Field | None = key(schema.field("xyzt"))
    upper: Field | None = key(schema.field("xyzt"))
    region: OneOrList[str | int] | None = key(schema.one_or_list(schema.name_or_number))
    weight: str = key(schema.choice("uniform", "sensitivity"), "uniform")
    label: str | None = key(schema.text)
    type: str = key(schema.choice(*_TYPES), "field", needs="equation")
    penalty: str | None = key(schema.choice(*_PENALTIES), needs="equation")
    beta: float | None = key(schema.positive, needs="equation")
    steps: int | None = key(schema.whole(1, MOST_STEPS), needs="equation")
    prior: OneOrList[PriorSection] | None = key(schema.one_or_list(_prior))

    @property
    def regions(self) -> list[str | int]:
        """Those that `region` names, if any."""
        given = [] if self.region is None else self.region
        return given if isinstance(given, list) else [given]

    def check(self, penalty: str, where: str) -> None:
        """Refuse keys that do not go with the penalty that the unknown gets."""
        if self.beta is not None and penalty not in WITH_BETA:
            raise InputError(
                f"{where}.beta applies only if the penalty is {' or '.join(WITH_BETA)}. "
                f"Remove it, or set {where}.penalty."
            )
        suits_density = {
            "lower": self.lower in (None, 0),
            "upper": self.upper is None,
            "scale": self.scale == "linear",
            "weight": self.weight == "uniform",
        }
        for name, suits in suits_density.items():
            if penalty == "entropy" and not suits:
                raise InputError(
                    f"{where}.{name} does not go with the entropy penalty, whose unknown is a "
                    "density of a given mass. Remove it."
                )


def _noise_std(value: object, where: str) -> float | str:
    if isinstance(value, str) and not re.search(r"\d", value):
        return schema.choice("estimate", "column")(value, where)
    return schema.positive(value, where)


class DataSection(Section):
    own_keys_before = "observe"
    file: str = schema.required(schema.file_name)
    reference: str | None = key(schema.file_name)
    noise_std: float | str | None = key(_noise_std)
    relative_error: float | None = key(schema.positive)
    noise_level: float | None = key(schema.non_negative, shared=True)
    model_error: float | None = key(schema.non_negative, shared=True)
    columns: Choices | None = key(lambda value, _: check_choices(value), needs="equation")
    sheet: str | int | None = key(schema.name_or_number)
    encoding: str | None = key(schema.text)
    decimal: str | None = key(schema.choice(".", ","))
    delimiter: str | None = key(schema.text)
    observe: OneOrList[str] | None = key(schema.one_or_list(schema.text), needs="equation")
    log: bool = key(schema.boolean, False, needs="equation", shared=True)

    @property
    def states_noise(self) -> bool:
        return bool(self.noise_std or self.relative_error) or self.noise_level is not None

    @property
    def table_options(self) -> dict[str, Any]:
        """The keyword arguments that every reader of tables takes."""
        return dict(
            sheet=self.sheet, encoding=self.encoding, decimal=self.decimal, delimiter=self.delimiter
        )


class MethodSection(Section):
    penalty: str = key(schema.choice(*_PENALTIES), "l2")
    beta: float | None = key(schema.positive, only_with=("penalty", *WITH_BETA))
    mass: float | None = key(schema.positive, only_with=("penalty", "entropy"))
    step: str = key(schema.choice("subspace", *_PAPERS_STEPS, "newton"), "subspace")
    memory: int | None = key(schema.whole(1, 1000), only_with=("step", "subspace"))
    gamma: float | None = key(schema.positive, only_with=("step", *_PAPERS_STEPS))
    max_step: float | None = key(schema.positive, only_with=("step", "adaptive", "minimal-error"))
    operator_norm: float | None = key(schema.positive, only_with=("step", "adaptive", "constant"))
    decay: float | None = key(schema.between(0, 1), only_with=("step", "constant"))
    tau: float | None = key(schema.positive)
    eta: float | None = key(schema.non_negative)
    stop: str | None = key(schema.choice("least-risk", "discrepancy", "a-priori", "hold-out"))
    constant: float | None = key(schema.positive, only_with=("stop", "a-priori"))
    fraction: float | None = key(schema.positive, only_with=("stop", "hold-out"))
    max_iterations: int | None = key(schema.whole(0))
    stochastic: bool | None = key(schema.boolean)
    batch_size: int | None = key(schema.whole(1), only_with=("stochastic", True))
    order: str | None = key(schema.choice("random", "cyclic"), only_with=("stochastic", True))
    seed: int = key(schema.whole(0), 0)
    robust: bool = key(schema.boolean, False)

    def check(self, *, has_noise: bool) -> None:
        """Refuse keys that do not go together."""
        values = (self if self.stop or has_noise else replace(self, stop="hold-out")).by_key()
        for name, own in self.keys.items():
            if values[name] is not None and own.only_with:
                other, *allowed = own.only_with
                if values[other] not in allowed:
                    wanted = " or ".join(map(str, allowed)).lower()
                    raise InputError(
                        f"method.{name} applies only if method.{other} is {wanted}. "
                        f"Remove it, or set method.{other}."
                    )
        if self.stop == "a-priori" and self.constant is None:
            raise InputError("The a priori stop takes ⌊c/δ⌋ iterations. Give c as method.constant.")
        if self.stop == "least-risk" and self.tau is not None:
            raise InputError(
                "method.tau does not apply to the least-risk stop. Remove one of them."
            )


class ReportSection(Section):
    error_bars: bool | None = key(schema.boolean)


def _petsc_options(value: object, where: str) -> Table:
    options = {}
    for given, setting in schema.as_table(value, where).items():
        name = given.lstrip("-").lower()
        reaches_outside = _REACHES_OUTSIDE.search(f"{name} {setting}".lower())
        if reaches_outside or not _SOLVER_OPTION.fullmatch(name):
            raise InputError(
                f"{where}.{given} is not allowed. A problem file may choose and tune the solver "
                "(ksp_*, pc_*, mg_*, sub_*, mat_mumps_*), but not write files or load code."
            )
        if not re.fullmatch(r"[\w.,+-]+", str(setting)):
            raise schema.refuse(setting, f"{where}.{given}", "a number, a word, true or false")
        options[name] = setting
    return options


class SolverSection(Section):
    petsc_options: Table | None = key(_petsc_options)
    split: str | None = key(schema.choice(*SPLITS))
    memory_gb: float | None = key(schema.positive)


class SimulateSection(Section):
    # With named unknowns, each has its own.
    truth: Field | dict[str, Field] | None = key(schema.field("xyzt"))
    noise_std: float | None = key(schema.non_negative)
    refine: int = key(schema.whole(0), 1)
    seed: int = key(schema.whole(0), 0)
