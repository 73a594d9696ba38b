"""What a kind of model brings: its keys, its readings, its operator and its example."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar, Self

from pdeland.errors import InputError
from pdeland.files.csv_files import write_csv
from pdeland.meshes import Domain
from pdeland.operators.base import ArrayOperator
from pdeland.problem.config.contents import Contents, Experiment
from pdeland.problem.context import ProblemContext
from pdeland.problem.parameters.declarations import Coefficient
from pdeland.problem.plan import Plan
from pdeland.readings import Readings
from pdeland.spaces.base import Array

import numpy as np
from dolfinx import fem

if TYPE_CHECKING:
    from pdeland.models.resistivity import Resistivity

# Yields the state for the unknowns' values, as pairs of a time (0 if there is none) and a Function.
type States = Callable[[fem.Function | Array], Iterable[tuple[float, fem.Function]]]


@dataclass(frozen=True, eq=False)
class Measurements(Readings):
    """One experiment's readings, flat and in the order of its operator's data.

    Each component of a vector is a reading. A missing one may stay, as NaN. `points` has no columns
    if the readings have no place, and `rows` is 0 for those that have no row.

    Attributes:
        source: The file, for messages.
        tags: What else than place and time tells readings apart, such as injection and measurement.
            A vector's components follow each other, with "x", "y" or "z" as their "component".
        sizes: What a relative error is a share of, where that is not the size of `values`.
        is_log: Whether `values` are natural logarithms. Then `std` holds the relative errors, with
            `data.relative_error` in them already.
    """

    source: str = ""
    tags: dict[str, Array] = field(default_factory=dict)
    sizes: Array | None = None
    is_log: bool = False

    @classmethod
    def blank(cls, count: int, **tags: Array) -> Self:
        """Return readings of 0 that have only these tags."""
        points, values, rows = np.empty((count, 0)), np.zeros(count), np.zeros(count, dtype=int)
        return cls(points, values, None, None, None, rows, 0, {}, "value", tags=tags)

    @property
    def labels(self) -> dict[str, Array]:
        """All the columns that tell readings apart."""
        times = {} if self.times is None else {"t": self.times}
        return dict(zip("xyz", self.points.T, strict=False)) | times | self.tags

    @property
    def components(self) -> int:
        """How many of the values make up one reading at a point."""
        return len(set(self.tags["component"].tolist())) if "component" in self.tags else 1


@dataclass(frozen=True)
class Forward:
    """One experiment's model.

    Attributes:
        operator: From the unknowns, in physical scale, to the readings. It may be a `System`.
        states: Those that go to `state.xdmf`.
        plan: The kind's own way to fit the readings of a lone experiment, if it has one.
        used: The names of the unknowns that it depends on, or None for all.
    """

    operator: ArrayOperator
    states: States | None = None
    plan: Plan | None = None
    used: frozenset[str] | None = None


class Kind(Experiment, ABC):
    """A value of `model.kind` is a subclass of this, and each of its experiments an instance.

    The subclass annotates the sections in which it has keys of its own, as `model: HeatModel`.
    Every rank calls every method but `write` and `findings`.

    Attributes:
        equation: The PDE and its unknown, in one line.
        coefficients: The terms of the equation that may be unknown, by name. The first is the
            kind's own unknown, which [unknown] describes.
        example: The files that `pdeland init` writes, by name. Its problem.toml has a [simulate]
            section, from which the readings are made.
        written_suffixes: Those of the files that `write` makes.
        builds_mesh: Whether [mesh] may do without a file or a box. Then `domain` makes the mesh.
        copies_mesh: Whether each rank may have a copy of the mesh, and some of the experiments.
    """

    equation: ClassVar[str]
    coefficients: ClassVar[Mapping[str, Coefficient]]
    example: ClassVar[Mapping[str, str]]
    written_suffixes: ClassVar[tuple[str, ...]] = (".csv", ".txt")
    builds_mesh = False
    copies_mesh = False

    def check(self, settings: Contents[Self]) -> None:
        """Refuse keys that do not go together, before any heavy work."""

    @property
    def own_unknown(self) -> str:
        """The name of the coefficient that [unknown] describes."""
        return next(iter(self.coefficients))

    def domain(self, context: ProblemContext) -> Domain:
        """Return the kind's own mesh, refined `context.refine` times. The context has none yet."""
        raise NotImplementedError

    def start(self, context: ProblemContext) -> float | None:
        """Return a uniform start that the readings suggest, for a file that gives none."""
        return None

    def survey_model(self, context: ProblemContext) -> "Resistivity | None":
        """Return the model if the readings are a geoelectric survey, which is drawn in sections."""
        return None

    def findings(self, context: ProblemContext) -> dict[str, object]:
        """Return the kind's own entries of the summary, after a run. Rank 0 alone calls it."""
        return {}

    @abstractmethod
    def read(self, context: ProblemContext, file: str) -> Measurements:
        """Read the experiment's readings or its reference, from `context.path(file)`."""

    def layout(self, context: ProblemContext) -> Measurements:
        """Return the readings that `pdeland simulate` is to make. Their values are not used."""
        return self.read(context, self.data.file)

    @abstractmethod
    def forward(self, context: ProblemContext, readings: Measurements, weights: Array) -> Forward:
        """Build the operator, with these flat weights in the norm of its data."""

    def write(self, path: Path, experiments: Sequence[tuple[str, Measurements]]) -> None:
        """Write the simulated readings of these named experiments, in a form that `read` takes."""
        if len({own.components for _, own in experiments}) > 1:
            raise InputError(
                "Experiments that observe different numbers of components need their own data.file."
            )
        columns = label_columns(experiments)
        columns["u"] = np.concatenate([own.values for _, own in experiments])
        deviations = [own.std for _, own in experiments if own.std is not None]
        if len(deviations) == len(experiments):
            columns["std"] = np.concatenate(deviations)
        if "component" in columns:
            columns = _side_by_side(columns, experiments[0][1].components)
        write_csv(path, columns, digits=10)


def _side_by_side(columns: dict[str, Array], count: int) -> dict[str, Array]:
    """Give each component of a vector a column, such as ux, and each deviation too."""
    headings = {"u": "u{}", "std": "u{}_std"}
    shared = [name for name in columns if name not in (*headings, "component")]
    return {name: columns[name][::count] for name in shared} | {
        heading.format(axis): columns[name][index::count]
        for name, heading in headings.items()
        if name in columns
        for index, axis in enumerate("xyz"[:count])
    }


def label_columns(experiments: Sequence[tuple[str, Measurements]]) -> dict[str, Array]:
    """Return the labels of all readings, after the experiment's name if it has one."""
    names = np.concatenate([np.full(len(own.values), name) for name, own in experiments])
    return ({"experiment": names} if experiments[0][0] else {}) | {
        label: np.concatenate(
            [own.labels.get(label, [""] * len(own.values)) for _, own in experiments]
        )
        for label in dict.fromkeys(label for _, own in experiments for label in own.labels)
    }
