"""`kind = "resistivity"`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from types import MappingProxyType
from typing import Any

from pdeland.errors import InputError
from pdeland.meshes import Domain
from pdeland.models.resistivity import Resistivity
from pdeland.models.resistivity.ground import Ground, built_ground
from pdeland.operators.composite.transforms import Transformed
from pdeland.problem.config import schema
from pdeland.problem.config.contents import Experiment
from pdeland.problem.config.schema import Key, choice, list_of
from pdeland.problem.config.settings import Settings
from pdeland.problem.context import ProblemContext
from pdeland.problem.data.sensors import READER_KEYS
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
_TABLE_KEYS = {name: READER_KEYS[name] for name in ("sheet", "encoding", "decimal", "delimiter")}
_PLACE_KEYS = {
    "spacing": Key(schema.positive),
    "surface": Key(schema.number),
    "dimension": Key(schema.whole(2, 3)),
}
_NOT_TAKEN = {
    "data.noise_std": "Give data.relative_error, and perhaps data.voltage_error.",
    "data.noise_level": "Give data.relative_error, and perhaps data.voltage_error.",
    "data.reference": "Solve each survey by itself.",
    "solver.petsc_options": "Its solver is direct, and has no options.",
}
_MOST_SIMULATED_ELECTRODES = 1000


def _sensors(value: Any, where: str) -> int | list[list[float]]:
    if isinstance(value, list):
        points = list_of(list_of(schema.number))(value, where)
        if {len(point) for point in points} != {2}:
            raise schema.refuse(value, where, "a count, or a list of [x, elevation]")
        return points
    return schema.whole(4, _MOST_SIMULATED_ELECTRODES)(value, where)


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


def _planned(settings: Settings) -> Survey:
    table, data = settings["simulate"], settings.experiments[0].data
    points = table["sensors"]
    if isinstance(points, int):
        points = [(k * (table["spacing"] or 1.0), data["surface"] or 0.0) for k in range(points)]
    abmn = array_of(table["array"] or ARRAYS[0], len(points))
    return Survey(np.array(points), abmn, surface=data["surface"])


def _survey(context: ProblemContext) -> Survey:
    def read() -> Survey:
        if context.is_simulation and context.settings["simulate"]["sensors"] is not None:
            return _planned(context.settings)
        data = context.settings.experiments[0].data
        options = {key: data[key] for key in _TABLE_KEYS | _PLACE_KEYS}
        if _has_own_mesh(context.settings):
            options["dimension"] = options["dimension"] or context.dimension
        path, listing = (
            context.path(data["file"]),
            data["electrodes"] and context.path(data["electrodes"]),
        )
        survey = from_root(
            context.readers, lambda: read_survey(path, electrodes=listing, **options)
        )
        is_plan = survey.resistance is None and survey.apparent_resistivity is None
        if is_plan and not context.is_simulation:
            raise InputError(f"{path} has no values. It needs a column R, rhoa, or both u and i.")
        if context.is_simulation:
            return replace(survey, resistance=None, apparent_resistivity=None)
        return survey

    return context.once("survey", read)


def _ground(context: ProblemContext) -> Ground:
    model = context.settings.experiments[0].model
    return context.once(
        "ground",
        lambda: built_ground(
            _survey(context),
            MPI.COMM_WORLD,
            depth=model["depth"],
            interfaces=np.atleast_1d(model["interfaces"] or []).tolist(),
            refine=context.refine,
        ),
    )


def _has_own_mesh(settings: Settings) -> bool:
    return settings["mesh"]["file"] is not None or settings["mesh"]["box"] is not None


def model_of(context: ProblemContext) -> Resistivity:
    """Return the problem's operator, from log ρ to the log apparent resistivities."""
    data = context.settings.experiments[0].data
    return context.once(
        "resistivity",
        lambda: Resistivity(
            _survey(context),
            relative_error=data["relative_error"],
            voltage_error=data["voltage_error"],
            mesh=context.mesh if _has_own_mesh(context.settings) else _ground(context),
            element=context.settings["unknown"]["element"],
            degree=context.degree,
        ),
    )


class ResistivityKind(Kind):
    equation = "−div(grad u / ρ) = I δ in the ground: find the resistivity ρ"
    keys = MappingProxyType(
        {
            "model": {
                "degree": Key(schema.whole(1, 2), 2),
                "depth": Key(schema.positive),
                "interfaces": Key(list_of(schema.positive, bare=True)),
            },
            "unknown": {"scale": Key(choice("log"), "log")},
            "data": {
                "voltage_error": Key(schema.non_negative),
                "electrodes": Key(schema.file_name),
                **_PLACE_KEYS,
                **_TABLE_KEYS,
            },
            "simulate": {
                "sensors": Key(_sensors),
                "spacing": Key(schema.positive),
                "array": Key(choice(*ARRAYS)),
            },
        }
    )
    coefficients = MappingProxyType({"rho": Coefficient("resistivity ρ (Ωm)", is_positive=True)})
    example = MappingProxyType({"problem.toml": _EXAMPLE})
    written_suffixes = (*UNIFIED_SUFFIXES, ".csv", ".txt")
    builds_mesh = True

    def check(self, settings: Settings) -> None:
        if len(settings.experiments) > 1:
            raise InputError("A survey takes no [[experiment]]. Put all readings into one file.")
        refused = dict(_NOT_TAKEN)
        if _has_own_mesh(settings):
            reason = "It shapes the mesh that is built if [mesh] gives none."
            refused |= dict.fromkeys(("model.depth", "model.interfaces"), reason)
        if not isinstance(settings["simulate"]["sensors"], int):
            refused["simulate.spacing"] = "It needs a count in simulate.sensors."
        if settings["simulate"]["sensors"] is None:
            refused["simulate.array"] = "It needs simulate.sensors."
        for key, remedy in refused.items():
            if key in settings.stated:
                raise InputError(f"{key} does not apply to this survey. {remedy}")

    def domain(self, context: ProblemContext) -> Domain:
        domain = _ground(context).domain
        assert domain is not None
        return domain

    def start(self, context: ProblemContext) -> float:
        return float(np.exp(np.nanmedian(model_of(context).data)))

    def read(self, context: ProblemContext, experiment: Experiment, file: str) -> Measurements:
        model = model_of(context)
        return _Readings(
            model.data,
            dict(zip("abmn", model.survey.abmn.T, strict=True)),
            model.noise_std,
            file,
            units={"value": "Ωm"},
            dropped=int(np.isnan(model.data).sum()),
            is_log=True,
            model=model,
        )

    def forward(
        self,
        context: ProblemContext,
        experiment: Experiment,
        readings: Measurements,
        weights: Array,
    ) -> Forward:
        model = model_of(context)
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

    def survey_model(self, context: ProblemContext) -> Resistivity:
        return model_of(context)

    def findings(self, context: ProblemContext) -> dict[str, Any]:
        model = model_of(context)
        return {
            "electrodes": len(model.survey.electrodes),
            "model": "3-D" if context.dimension == 3 else "2.5-D",
            "median_apparent_resistivity": self.start(context),
            "mesh_error": model.mesh_error,
        }


KIND = ResistivityKind()
