"""`kind = "tomography"`."""

from types import MappingProxyType

from pdeland.errors import InputError
from pdeland.meshes import Domain
from pdeland.models.tomography import Tomography
from pdeland.operators.calibration import calibrate
from pdeland.problem.config.contents import Contents, Experiment
from pdeland.problem.kind import Forward, Kind, Measurements
from pdeland.problem.kinds.tomography import electrodes, voltages
from pdeland.problem.kinds.tomography.electrodes import TankExperiment
from pdeland.problem.kinds.tomography.imaging import imaging_plan, obstacle
from pdeland.problem.kinds.tomography.voltages import Context
from pdeland.problem.parameters.declarations import Coefficient
from pdeland.spaces.base import Array

import numpy as np

_EXAMPLE = """\
# Find the conductivity of a body from the voltages on its electrodes.
format = 2

[mesh]
box = [[0, 0], [1, 1]]  # Or: file = "tank.msh". `pdeland mesh tank.msh` lists its boundaries.
cells = 32

[model]
kind = "tomography"
degree = 2
electrodes = [  # Or the names of boundaries: ["e1", "e2", "e3"].
  {centre = [0.25, 0], radius = 0.125}, {centre = [0.75, 0], radius = 0.125},
  {centre = [1, 0.25], radius = 0.125}, {centre = [1, 0.75], radius = 0.125},
  {centre = [0.75, 1], radius = 0.125}, {centre = [0.25, 1], radius = 0.125},
  {centre = [0, 0.75], radius = 0.125}, {centre = [0, 0.25], radius = 0.125},
]
contact_impedance = 0.1  # Or one for each electrode.
injections = "adjacent"  # Or rows of currents, or a file of them.
measurements = "adjacent"

[unknown]
scale = "log"  # Keeps the conductivity positive.
initial = 1
weight = "sensitivity"

[data]
file = "readings.csv"  # Columns injection, measurement and u; or a matrix, also in a .mat file.
noise_std = 5e-4  # The deviation of one reading.
# reference = "water.csv"  # Fit differences from it. model.calibrate = true fits the start too.

[method]
penalty = "tv"

[simulate]  # How readings.csv was made. Remove this once the readings are your own.
truth = "1 + 2 * exp(-((x - 0.35)^2 + (y - 0.6)^2) / 0.03)"
"""
# How closely a calibration trusts the reference, if its noise is not stated.
_REFERENCE_NOISE = 1e-3
# The guess of contact impedances that are left out. Difference imaging raises it as needed.
_PERFECT_CONTACT = 1e-30


def _rounded(values: Array) -> list[float]:
    return [float(f"{value:.4g}") for value in values]


def _calibrated(context: Context, model: Tomography, misfit: float) -> dict[str, object]:
    space = model.domain
    mean = space.integral(space.array(context.parameter)) / space.integral(np.ones(space.size))
    return {
        "background_conductivity": mean,
        "contact_impedances": _rounded(model.contact_impedance.value),
        "reference_misfit": misfit,
    }


class TomographyKind(Kind[TankExperiment]):
    equation = "div(σ grad u) = 0 with electrodes: find the conductivity σ"
    sections = TankExperiment
    coefficients = MappingProxyType({"sigma": Coefficient("conductivity σ", is_positive=True)})
    example = MappingProxyType({"problem.toml": _EXAMPLE})
    builds_mesh = True

    def check(self, settings: Contents[Kind, TankExperiment]) -> None:
        first, *others = settings.experiments
        if others:
            raise InputError("Tomography takes no [[experiment]]. List them in model.injections.")
        electrodes.check_tank(first.mesh, first.model, settings.stated)
        if first.model.electrode_count < 2:
            raise InputError("model.electrodes needs at least two electrodes.")
        if first.model.calibrate and first.data.reference is None:
            raise InputError("model.calibrate fits a reference. Give it as data.reference.")
        if (reason := obstacle(settings)) and first.model.contact_impedance is None:
            raise InputError(
                f"model.contact_impedance is missing. It is not fitted by default, as {reason}."
            )
        if reason and first.data.frames:
            raise InputError(f"data.frames needs difference imaging, but {reason}.")

    def domain(self, context: Context) -> Domain:
        experiment = context.settings.experiments[0]
        return electrodes.built_tank(experiment.mesh, experiment.model, context.refine)

    def layout(self, context: Context, experiment: Experiment) -> Measurements:
        return voltages.layout(context)

    def read(self, context: Context, experiment: Experiment, file: str) -> Measurements:
        return voltages.read(context, file)

    def findings(self, context: Context) -> dict[str, object]:
        return context.once("findings", dict)

    def _calibrate(self, context: Context, file: str, model: Tomography) -> None:
        """Move the start, and the model's contact impedances, to fit the reference."""
        reference = voltages.read(context, file).values
        space, stated = model.codomain, context.settings.data.noise_std
        noise = _REFERENCE_NOISE * space.norm(np.nan_to_num(reference))
        if isinstance(stated, float):
            noise = space.norm(np.full(space.size, stated))
        fit = calibrate(model, reference, noise_level=noise, constants=[model.contact_impedance])
        context.parameter.x.array[:] = fit.background.x.array
        misfit = fit.residual_norm / space.norm(np.nan_to_num(reference))
        self.findings(context).update(_calibrated(context, model, misfit))

    def forward(
        self, context: Context, experiment: TankExperiment, readings: Measurements, weights: Array
    ) -> Forward:
        given, (injections, measurements) = experiment.model, voltages.patterns(context)
        # Simulated readings come from a truth that must stay as it is.
        is_real, data = not context.is_simulation, experiment.data
        is_imaged = is_real and not obstacle(context.settings) and readings.std is None
        if not is_imaged and (given.contact_impedance is None or (data.frames and is_real)):
            cause = "A simulation" if context.is_simulation else "A file with a column std"
            raise InputError(f"{cause} needs model.contact_impedance, and takes no data.frames.")
        model = Tomography(
            context.parameter,
            electrodes.electrode_measures(context, given),
            given.current * injections,
            measurements,
            contact_impedance=given.contact_impedance or _PERFECT_CONTACT,
            weights=weights.reshape(len(injections), -1),
            degree=context.degree,
            petsc_options=context.settings.solver.petsc_options,
        )
        plan = None
        if is_imaged:
            plan, imaging = imaging_plan(context, model)
            fit = imaging.calibrated
            self.findings(context).update(
                method="difference imaging",
                noise_of_a_change=plan.noise_std,
                **_calibrated(context, model, fit.misfit),
                voltmeter_gain_errors=_rounded(fit.gains),
                ignored_voltmeters=fit.faulty or None,
            )
        elif given.calibrate and data.reference is not None and is_real:
            self._calibrate(context, data.reference, model)
        return Forward(
            model.by_injection() if context.settings.method.stochastic else model,
            lambda x: ((float(k), u) for k, u in enumerate(model.potentials(x), start=1)),
            plan=plan,
        )


KIND = TomographyKind()
