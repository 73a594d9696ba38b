"""Images of the change since a reference, from measured voltages and with nothing to tune."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

from pdeland.errors import InputError, require_number
from pdeland.methods.landweber import landweber
from pdeland.methods.result import Result
from pdeland.models.imaging.evidence import Evidence, Statements
from pdeland.models.imaging.noise import VoltageNoise
from pdeland.models.imaging.objects import Objects, find_objects
from pdeland.models.imaging.reference import ReferenceFit
from pdeland.models.imaging.settings import Settings
from pdeland.models.imaging.stop import RelaxingDiscrepancy
from pdeland.models.imaging.volume_fraction import FULLEST, VolumeFraction
from pdeland.models.tomography import Tomography
from pdeland.operators.composite.combined import Combined
from pdeland.operators.composite.transforms import Weighted
from pdeland.penalties.inclusions import Inclusions
from pdeland.spaces.arrays import real_array
from pdeland.spaces.base import Array
from pdeland.spaces.collective import on_any_rank
from pdeland.spaces.fields import FieldSpace

import numpy as np
import numpy.typing as npt
from dolfinx import fem

# The work grows with the sixth power of the electrodes' number.
MOST_ELECTRODES = 64


@dataclass(frozen=True)
class Calibrated:
    """What the reference tells about the body and the instrument.

    Attributes:
        background: The conductivity during the reference, a multiple of the model's start.
        contact_impedance: z of each electrode. A mesh that is too coarse shows here too.
        gains: Each voltmeter's relative error.
        faulty: The electrodes, counted from 1, whose voltmeters are ignored.
        misfit: What the fit leaves of the reference, as a share of its norm.
    """

    background: fem.Function
    contact_impedance: Array
    gains: Array
    faulty: list[int]
    misfit: float


@dataclass(frozen=True)
class Frame:
    """The inverse problem of one measurement, in the unknown x = (σ − σ₀)/(σ + σ₀).

    Attributes:
        operator: From x to combinations of the readings whose errors are independent.
        data: The measured combinations.
        deviations: Their expected errors.
        arguments: The other arguments of `landweber`.
        noise_std: The deviation of a reading's change, as stated or as estimated.
        explained: Gives the readings' change under the array form of x and the best drifts.
    """

    operator: Weighted
    data: Array
    deviations: Array
    arguments: dict[str, Any]
    noise_std: float
    explained: Callable[[Array], Array]


@dataclass(frozen=True)
class Image:
    """The conductivity σ, the filling x = (σ − σ₀)/(σ + σ₀), the run, and its problem."""

    conductivity: fem.Function
    filling: fem.Function
    result: Result
    frame: Frame


class DifferenceImaging:
    """Calibrates a model to a reference once, and then images any number of measurements.

    The unknown is the filling x = (σ − σ₀)/(σ + σ₀), where σ₀ is the background.

    Args:
        model: Its start gives the background's shape, in any unit, and its contact impedances
            are guesses. It is left as it is.
        reference: The readings of the body at rest, with NaN for missing ones.
        **settings: Such as `model_error=0.02`; see `pdeland.models.imaging.settings`.

    Attributes:
        calibrated: The fitted background, contacts and gains.
    """

    # A mode's signal is its response to a filling of this root mean square, in the best shape.
    _TYPICAL_FILLING = 0.01
    # Noise alone is not imaged: the change must exceed its error by this many deviations, and the
    # residual stays above this share of the noise.
    _SIGNIFICANCE, _LEAST_NOISE_LEFT = 3.0, 0.8

    def __init__(self, model: Tomography, reference: npt.ArrayLike, **settings: float) -> None:
        if not isinstance(model, Tomography) or not 4 <= len(model.electrodes) <= MOST_ELECTRODES:
            raise InputError(
                f"Difference imaging needs a Tomography with 4 to {MOST_ELECTRODES} electrodes. "
                "For others, use calibrate, difference_data and invert."
            )
        self._settings, self._model = _checked(settings), model
        self._reference = self._readings(reference, "The reference")
        cells, guess = model.in_cells(), model.start()
        fit = ReferenceFit(cells._body, model.injections, model.measurements, self._reference)
        self._setup = setup = fit.setup
        self._background = setup.factor * guess
        self.calibrated = Calibrated(
            model.domain.element(self._background),
            cells.contact_impedance.value.copy(),
            setup.instrument.flaws.gain,
            (np.flatnonzero(setup.faulty) + 1).tolist(),
            setup.misfit,
        )
        self._evidence = Evidence(setup, np.isfinite(self._reference).any(axis=1))
        self._voltages = VolumeFraction(
            cells.with_patterns(self._evidence.currents / setup.ohms),
            setup.factor * setup.surroundings * cells.start(),
            self.calibrated.background,
        )
        self._space = space = FieldSpace(self.calibrated.background.function_space)
        at = self._voltages.tangent(self._voltages.start())
        self._at_rest, self._volume = at.value, space.integral(np.ones(space.size))
        if at.matrix:
            self._slopes = at.matrix() / space.weights
        else:
            self._slopes = np.array([at.adjoint(unit) for unit in np.eye(len(at.value))])
        typical = np.full(space.size, self._volume * self._TYPICAL_FILLING**2)
        self._signals = space.gram(self._slopes, typical)

    def _readings(self, given: npt.ArrayLike, name: str) -> Array:
        space, values = self._model.codomain, real_array(given, name)
        if values.shape not in (space.shape, (space.size,)):
            raise InputError(
                f"{name} needs a row for each injection and a column for each measurement, "
                f"{space.shape}, but its shape is {values.shape}."
            )
        if len(set(space.weights[space.counted].tolist())) > 1:
            raise InputError(
                "Difference imaging finds its own weights. Give the model only 0 or 1."
            )
        values = np.where(np.isfinite(values.ravel()) & space.counted, values.ravel(), np.nan)
        if not np.nan_to_num(values).any():
            raise InputError(f"{name} has no usable reading: all are NaN or zero.")
        return values.reshape(space.shape)

    def _modes(self, statements: Statements) -> tuple[Statements, Array]:
        """Return the combinations that a change of σ can move, and their errors' deviations."""
        squares, modes = np.linalg.eigh(statements.rows @ self._signals @ statements.rows.T)
        kept = squares > self._settings.weakest_mode**2
        if not kept.any():
            raise InputError("The readings are too few or too noisy for an image.")
        gains = 1 / np.sqrt(1 + squares[kept] / self._settings.strongest_mode**2)
        return statements.combined((modes[:, kept] * gains).T), gains

    def _target(self, statements: Statements, deviations: Array) -> float:
        error = float(np.linalg.norm(deviations))
        insignificant = np.sqrt(error**2 + self._SIGNIFICANCE * np.sqrt(2 * np.sum(deviations**4)))
        if np.linalg.norm(statements.values) <= insignificant:
            return insignificant
        noise = float(np.linalg.norm(statements.noise))
        return max(self._settings.discrepancy * error, self._LEAST_NOISE_LEFT * noise)

    def _bound(self, sigma: float | fem.Function | Array | None, side: int) -> Array | float:
        if sigma is None:
            return side * FULLEST
        space = self._model.domain
        values = np.full(space.size, sigma) if np.isscalar(sigma) else space.array(sigma)
        if on_any_rank(space.comm, not (side * (values - self._background) >= 0).all()):
            raise InputError(
                f"The {'upper' if side > 0 else 'lower'} bound excludes the background, which the "
                f"reference puts at up to {space.largest(self._background):.4g}. Check its unit."
            )
        x = 1 - 2 * self._background / (np.maximum(values, 0) + self._background)
        return np.clip(x, -FULLEST, FULLEST)

    def frame(
        self,
        readings: npt.ArrayLike,
        *,
        noise_std: float | None = None,
        lower: float | fem.Function | Array | None = None,
        upper: float | fem.Function | Array | None = None,
    ) -> Frame:
        """Set up the inverse problem of a measurement; see `image`."""
        settings, space, volts = self._settings, self._model.domain, self._setup.volts
        change = (self._readings(readings, "The measurement") - self._reference) / volts
        if np.isnan(change).all():
            raise InputError("The measurement and the reference have no reading in common.")
        # A reading's deviation over that of a voltage; see `Evidence`.
        spread = np.sqrt(np.mean(np.sum(self._model.measurements**2, axis=1)) + 1 / 4) * volts
        if noise_std is None:
            noise = self._evidence.noise(change)
        else:
            noise = VoltageNoise(require_number("noise_std", noise_std) / spread, 0.0)
        statements, deviations = self._modes(self._evidence.statements(change, noise, settings))
        weight = np.linalg.norm(statements.rows @ self._slopes, axis=0)
        weight *= self._volume / space.integral(weight)
        tau = 1.02 * (1 + settings.eta) / (1 - settings.eta)
        size = self._volume ** (1 / self.calibrated.background.function_space.mesh.topology.dim)
        lower, upper = self._bound(lower, -1), self._bound(upper, 1)
        target = self._target(statements, deviations)
        largest = max(target, float(np.linalg.norm(deviations)))
        beta = settings.beta * size
        arguments = {
            "noise_level": target / tau,
            "penalty": Inclusions(beta, settings.sparsity, weight=weight, lower=lower, upper=upper),
            "eta": settings.eta,
            "tau": tau,
            "stop": RelaxingDiscrepancy(largest, round(settings.patience)),
        }

        def explained(x: Array) -> Array:
            voltages = self._voltages.tangent(x).value - self._at_rest
            return volts * self._evidence.explained(change, noise, voltages)

        return Frame(
            Weighted(Combined(self._voltages, statements.rows), weight),
            statements.values + statements.rows @ self._at_rest,
            deviations,
            arguments,
            float(
                spread * np.sqrt(np.mean(noise.of(change)[np.isfinite(change).any(axis=1)] ** 2))
            ),
            explained,
        )

    def image(
        self,
        readings: npt.ArrayLike,
        *,
        noise_std: float | None = None,
        lower: float | fem.Function | Array | None = None,
        upper: float | fem.Function | Array | None = None,
        **options: Any,
    ) -> Image:
        """Reconstruct from the readings that both the measurement and the reference have.

        Args:
            readings: A row for each injection, with NaN for missing readings.
            noise_std: The deviation of a reading's change. By default it is estimated from the
                readings' redundancy.
            lower: A bound on σ.
            upper: Likewise.
            **options: Passed to `landweber`, such as `progress=True`. A `penalty` acts on x, and
                needs bounds between −1 and 1.
        """
        frame = self.frame(readings, noise_std=noise_std, lower=lower, upper=upper)
        result = landweber(frame.operator, frame.data, **frame.arguments | options)
        return Image(self._voltages.physical(result.x), result.x, result, frame)

    def objects(self, image: Image) -> Objects:
        """Fit the outlines of a few insulators and conductors to the readings of a 2-D image."""
        frame, space = image.frame, self._space
        filling = space.array(image.filling)
        return find_objects(
            frame.operator, frame.data, frame.deviations, space, filling, self._settings
        )


def _checked(settings: dict[str, float]) -> Settings:
    names = [field.name for field in fields(Settings)]
    for name, value in settings.items():
        if name not in names:
            raise InputError(f"There is no setting {name}. Use one of: {', '.join(names)}.")
        require_number(name, value, zero_allowed=name in ("model_error", "locality", "eta"))
    return Settings(**settings)
