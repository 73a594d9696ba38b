"""`kind = "tomography"`."""

from pdeland.errors import InputError
from pdeland.models.tomography import Tomography
from pdeland.operators.calibration import calibrate
from pdeland.problem.config.contents import Contents
from pdeland.problem.context import ProblemContext
from pdeland.problem.kind import Forward, Measurements
from pdeland.problem.kinds.tomography import electrodes, voltages
from pdeland.problem.kinds.tomography.imaging import imaging_plan, obstacle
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


def _calibrated(context: ProblemContext, model: Tomography, misfit: float) -> dict[str, object]:
    space = model.domain
    mean = space.integral(space.array(context.parameter)) / space.integral(np.ones(space.size))
    return {
        "background_conductivity": mean,
        "contact_impedances": _rounded(model.contact_impedance.value),
        "reference_misfit": misfit,
    }


class TomographyKind(electrodes.ElectrodeKind):
    equation = "div(σ grad u) = 0 with electrodes: find the conductivity σ"
    coefficients = {"sigma": Coefficient("conductivity σ", is_positive=True)}
    example = {"problem.toml": _EXAMPLE}

    def check(self, settings: Contents[electrodes.ElectrodeKind]) -> None:
        if len(settings.experiments) > 1:
            raise InputError("Tomography takes no [[experiment]]. List them in model.injections.")
        electrodes.check_tank(self.mesh, self.model, settings.stated)
        if self.model.electrode_count < 2:
            raise InputError("model.electrodes needs at least two electrodes.")
        if self.model.calibrate and self.data.reference is None:
            raise InputError("model.calibrate fits a reference. Give it as data.reference.")
        if (reason := obstacle(settings)) and self.model.contact_impedance is None:
            raise InputError(
                f"model.contact_impedance is missing. It is not fitted by default, as {reason}."
            )
        if reason and self.data.frames:
            raise InputError(f"data.frames needs difference imaging, but {reason}.")

    def layout(self, context: ProblemContext) -> Measurements:
        return voltages.layout(self, context)

    def read(self, context: ProblemContext, file: str) -> Measurements:
        return voltages.read(self, context, file)

    def findings(self, context: ProblemContext) -> dict[str, object]:
        return context.once("findings", dict)

    def _calibrate(self, context: ProblemContext, file: str, model: Tomography) -> None:
        """Move the start, and the model's contact impedances, to fit the reference."""
        reference = self.read(context, file).values
        space, stated = model.codomain, self.data.noise_std
        noise = _REFERENCE_NOISE * space.norm(np.nan_to_num(reference))
        if isinstance(stated, float):
            noise = space.norm(np.full(space.size, stated))
        fit = calibrate(model, reference, noise_level=noise, constants=[model.contact_impedance])
        context.parameter.x.array[:] = fit.background.x.array
        misfit = fit.residual_norm / space.norm(np.nan_to_num(reference))
        self.findings(context).update(_calibrated(context, model, misfit))

    def forward(self, context: ProblemContext, readings: Measurements, weights: Array) -> Forward:
        given, (injections, measurements) = self.model, voltages.patterns(self, context)
        # Simulated readings come from a truth that must stay as it is.
        is_real, data = not context.is_simulation, self.data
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
            petsc_options=self.solver.petsc_options,
        )
        plan = None
        if is_imaged:
            plan, imaging = imaging_plan(self, context, model)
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
            model.by_injection() if self.method.stochastic else model,
            lambda x: ((float(k), u) for k, u in enumerate(model.potentials(x), start=1)),
            plan=plan,
        )
