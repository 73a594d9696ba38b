"""`kind = "resistivity"`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from pdeland.errors import InputError
from pdeland.meshes import Domain
from pdeland.models.resistivity import Resistivity
from pdeland.models.resistivity.ground import Ground, built_ground
from pdeland.operators.composite.transforms import Transformed
from pdeland.problem.config import schema, sections
from pdeland.problem.config.schema import OneOrList, choice, key, list_of
from pdeland.problem.config.settings import Settings
from pdeland.problem.context import ProblemContext, once_for_context
from pdeland.problem.kind import Forward, Kind, Measurements
from pdeland.problem.parameters.declarations import Coefficient
from pdeland.readings.surveys import Survey, read_survey
from pdeland.readings.surveys.electrode_arrays import ARRAYS, array_of
from pdeland.readings.surveys.survey_writer import UNIFIED_SUFFIXES, write_survey
from pdeland.spaces.arrays import ArraySpace
from pdeland.spaces.base import Array
from pdeland.spaces.collective import from_root, on_any_rank

import numpy as np
from dolfinx import fem
from mpi4py import MPI

_EXAMPLE = """\
# Find the ground's resistivity from a geoelectric survey. The mesh is built from the electrodes.
format = 2

[model]
kind = "resistivity"
# depth = 15  # How deep the section goes, in metres. By default the longest reading decides.

[data]
file = "readings.csv"  # A table, or the unified data format (.dat, .ohm).
relative_error = 0.02  # If the file has no column err.
# voltage_error = 1e-4  # In volts, added to the relative error. It needs a column u or i.
# electrodes = "electrodes.csv"  # Columns x and z, if a table has only the numbers a, b, m and n.

[simulate]  # How readings.csv was made. Remove this once the readings are your own.
sensors = 25
spacing = 2
array = "dipole-dipole"  # Or "wenner", or "schlumberger".
# In Ωm. y is the elevation.
truth = "100 * 4^(exp(-((x - 16)^2 + (y + 3)^2) / 8) - exp(-((x - 32)^2 + (y + 3)^2) / 12))"
"""
_NOT_TAKEN = {
    "data.noise_std": "Give data.relative_error, and perhaps data.voltage_error.",
    "data.noise_level": "Give data.relative_error, and perhaps data.voltage_error.",
    "data.reference": "Solve each survey by itself.",
    "solver.petsc_options": "Its solver is direct, and has no options.",
}
_MOST_SIMULATED_ELECTRODES = 1000


def _sensors(value: object, where: str) -> int | list[list[float]]:
    if isinstance(value, list):
        points = list_of(list_of(schema.number))(value, where)
        if {len(point) for point in points} != {2}:
            raise schema.refuse(value, where, "a count, or a list of [x, elevation]")
        return points
    return schema.whole(4, _MOST_SIMULATED_ELECTRODES)(value, where)


class SurveyModel(sections.ModelSection):
    degree: int = key(schema.whole(1, 2), 2, shared=True)
    depth: float | None = key(schema.positive)
    interfaces: OneOrList[float] | None = key(schema.one_or_list(schema.positive))


class SurveyUnknown(sections.UnknownSection):
    scale: str = key(choice("log"), "log")


class SurveyData(sections.DataSection):
    own_keys_before = "sheet"
    voltage_error: float | None = key(schema.non_negative)
    electrodes: str | None = key(schema.file_name)
    spacing: float | None = key(schema.positive)
    surface: float | None = key(schema.number)
    dimension: int | None = key(schema.whole(2, 3))


class SurveySimulation(sections.SimulateSection):
    sensors: int | list[list[float]] | None = key(_sensors)
    spacing: float | None = key(schema.positive)
    array: str | None = key(choice(*ARRAYS))


@dataclass(frozen=True, eq=False)
class _Readings(Measurements):
    model: Resistivity | None = None


class _OfResistivity(Transformed[fem.Function, Array]):
    """The model as a function of ρ itself, which is what a problem file's fields hold."""

    def __init__(self, model: Resistivity, start: fem.Function) -> None:
        super().__init__(model)
        self.domain = model.domain.with_origin(lambda: model.domain.array(start).copy())

    def _map(self, x: Array) -> tuple[Array, Array]:
        if on_any_rank(self.domain.comm, (x <= 0).any()):
            raise InputError("The resistivity must be above zero everywhere.")
        with np.errstate(over="ignore"):
            return np.log(x), 1 / x

    def physical(self, x: fem.Function | Array) -> fem.Function:
        return self.domain.element(self.domain.array(x))


class ResistivityKind(Kind):
    model: SurveyModel
    unknown: SurveyUnknown
    data: SurveyData
    simulate: SurveySimulation
    equation = "−div(grad u / ρ) = I δ in the ground: find the resistivity ρ"
    coefficients = {"rho": Coefficient("resistivity ρ (Ωm)", is_positive=True, scale="log")}
    example = {"problem.toml": _EXAMPLE}
    written_suffixes = (*UNIFIED_SUFFIXES, ".csv", ".txt")
    builds_mesh = True

    def check(self, settings: Settings) -> None:
        if len(settings.experiments) > 1:
            raise InputError("A survey takes no [[experiment]]. Put all readings into one file.")
        refused, sensors = dict(_NOT_TAKEN), self.simulate.sensors
        if self.mesh.is_given:
            reason = "It shapes the mesh that is built if [mesh] gives none."
            refused |= dict.fromkeys(("model.depth", "model.interfaces"), reason)
        if not isinstance(sensors, int):
            refused["simulate.spacing"] = "It needs a count in simulate.sensors."
        if sensors is None:
            refused["simulate.array"] = "It needs simulate.sensors."
        for name, remedy in refused.items():
            if name in settings.stated:
                raise InputError(f"{name} does not apply to this survey. {remedy}")

    def _planned(self) -> Survey:
        plan, surface, points = self.simulate, self.data.surface, np.array(self.simulate.sensors)
        if isinstance(count := plan.sensors, int):
            points = np.array([(k * (plan.spacing or 1.0), surface or 0.0) for k in range(count)])
        return Survey(points, array_of(plan.array or ARRAYS[0], len(points)), surface=surface)

    @once_for_context
    def _survey(self, context: ProblemContext) -> Survey:
        if context.is_simulation and self.simulate.sensors is not None:
            return self._planned()
        data, path = self.data, context.path(self.data.file)
        read = partial(
            read_survey,
            electrodes=data.electrodes and context.path(data.electrodes),
            spacing=data.spacing,
            surface=data.surface,
            dimension=data.dimension or (context.dimension if self.mesh.is_given else None),
        )
        survey = from_root(context.readers, lambda: read(path, **data.table_options))
        if context.is_simulation:
            return replace(survey, resistance=None, apparent_resistivity=None)
        if survey.resistance is None and survey.apparent_resistivity is None:
            raise InputError(f"{path} has no values. It needs a column R, rhoa, or both u and i.")
        return survey

    @once_for_context
    def _ground(self, context: ProblemContext) -> Ground:
        return built_ground(
            self._survey(context),
            MPI.COMM_WORLD,
            depth=self.model.depth,
            interfaces=np.atleast_1d(self.model.interfaces or []).tolist(),
            refine=context.refine,
        )

    @once_for_context
    def survey_model(self, context: ProblemContext) -> Resistivity:
        """Return the problem's operator, from log ρ to the log apparent resistivities."""
        return Resistivity(
            self._survey(context),
            relative_error=self.data.relative_error,
            voltage_error=self.data.voltage_error,
            mesh=context.mesh if self.mesh.is_given else self._ground(context),
            element=self.unknown.element,
            degree=context.degree,
        )

    def domain(self, context: ProblemContext) -> Domain:
        domain = self._ground(context).domain
        assert domain is not None
        return domain

    def start(self, context: ProblemContext) -> float:
        return float(np.exp(np.nanmedian(self.survey_model(context).data)))

    def read(self, context: ProblemContext, file: str) -> Measurements:
        model = self.survey_model(context)
        return replace(
            _Readings.blank(len(model.data), **dict(zip("abmn", model.survey.abmn.T, strict=True))),
            values=model.data,
            std=model.noise_std,
            source=file,
            units={"value": "Ωm"},
            dropped=int(np.isnan(model.data).sum()),
            is_log=True,
            model=model,
        )

    def forward(self, context: ProblemContext, readings: Measurements, weights: Array) -> Forward:
        model = self.survey_model(context)
        model.codomain = ArraySpace(len(weights), weights * model.codomain.counted)
        return Forward(_OfResistivity(model, context.parameter))

    def write(self, path: Path, experiments: Sequence[tuple[str, Measurements]]) -> None:
        readings = experiments[0][1]
        assert isinstance(readings, _Readings) and readings.model is not None
        survey, factors = readings.model.survey, readings.model.geometric_factors
        values = {"rhoa": np.exp(readings.values) * factors / factors, "k": factors}
        if survey.error is not None and readings.std is not None:
            values["err"] = readings.std
        if survey.voltage is not None:
            values["u"] = survey.voltage
        write_survey(path, survey, values)

    def findings(self, context: ProblemContext) -> dict[str, object]:
        model = self.survey_model(context)
        return {
            "electrodes": len(model.survey.electrodes),
            "model": "3-D" if context.dimension == 3 else "2.5-D",
            "median_apparent_resistivity": self.start(context),
            "mesh_error": model.mesh_error,
        }
