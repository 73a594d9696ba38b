"""Fitting the body, its contacts and the instrument to a reference measurement."""

from dataclasses import dataclass, replace

from pdeland.errors import InputError
from pdeland.models.electrode_model import Body
from pdeland.models.imaging.instrument import Instrument, InstrumentErrors
from pdeland.models.imaging.noise import distrust, faulty_voltmeters, whitening
from pdeland.operators.calibration import fit_least_squares
from pdeland.spaces.base import Array

import numpy as np


@dataclass(frozen=True)
class Setup:
    """What the reference tells. The instrument and the resistances are free of units.

    Attributes:
        instrument: With its fitted flaws.
        resistances: The body's resistance matrix.
        ohms: The unit of resistance.
        volts: The unit of the readings.
        factor: The background conductivity over its guess.
        surroundings: A further factor in each cell, which stands for the electrodes' true shape.
        faulty: Which electrodes' voltmeters are ignored.
        misfit: What the fit leaves of the trusted readings, as a share of their norm.
    """

    instrument: Instrument
    resistances: Array
    ohms: float
    volts: float
    factor: float
    surroundings: Array
    faulty: Array
    misfit: float


class ReferenceFit:
    """Fits in rounds. In each, the body is linearized and the instrument is fitted around it.

    Args:
        body: With σ in DG0. Its start is the background's shape, and its contact impedances are
            guesses. It is left with the fitted ones.
        injections: A row of currents for each.
        measurements: A row of factors for each.
        reference: The readings, with NaN for missing ones.
    """

    # The voltages are not linear in the contacts, and a faulty voltmeter shows late.
    _ROUNDS = 3
    # What the first round may leave of a reading, and the least that any later one may.
    _FIRST_NOISE, _LEAST_NOISE = 5e-3, 5e-4
    # A reference that is further than this share from any multiple of the model is another body's.
    _WORST_MISFIT = 0.5
    # A contact impedance of this share of (the electrode's radius over σ) hardly shows.
    _GOOD_CONTACT = 1e-3
    # An electrode that is larger than drawn, or out of place, acts like a change of log σ of about
    # this size, within this many of its radii. So does a mesh that is too coarse at its edges.
    _SHAPE_SIZE, _SHAPE_REACH = 0.3, 1.5

    def __init__(
        self, body: Body, injections: Array, measurements: Array, reference: Array
    ) -> None:
        self._body, self._guess, self._known = body, body.start(), np.isfinite(reference)
        count, amperes = injections.shape[1], np.abs(injections).max()
        self._likely = InstrumentErrors.uniform(
            count, 0.02, 0.03, 0.002, 0.001, 0.03, common=(1, 0.005, 0.5)
        )
        ideal = Instrument(
            injections / amperes, measurements, InstrumentErrors.of(0 * self._likely.vector)
        )
        centres, radii = body.outlines()
        factor, ohms = self._first_guess(ideal, reference / amperes, radii)
        self._modes, self._reference = self._shape_modes(centres, radii), reference / ohms / amperes
        self._amounts, self._noise = np.zeros(len(self._modes)), self._FIRST_NOISE
        plain, trusted = np.ones(len(self._guess)), np.zeros(count, dtype=bool)
        self.setup = Setup(ideal, np.eye(count), ohms, ohms * amperes, factor, plain, trusted, 1.0)
        self._fit_instrument()
        for _ in range(self._ROUNDS - 1):
            self._move_body()
            self._fit_instrument()

    def _first_guess(
        self, ideal: Instrument, reference: Array, radii: Array
    ) -> tuple[float, float]:
        """Return the best multiple of the guess if all contacts are good, and its resistance."""
        body, known, space = self._body, self._known, self._body.domain
        z = body.contact_impedance.value
        stated, mean = z.copy(), space.integral(self._guess) / space.integral(np.ones(space.size))
        z[:] = self._GOOD_CONTACT * radii / mean
        resistances = body.respond(self._guess).resistances
        # Contacts do not show on electrodes that carry no current.
        idle = known & np.isclose(np.abs(ideal.injections) @ np.abs(ideal.measurements).T, 0)
        chosen = idle if idle.sum() > known.sum() / 4 else known
        predicted, measured = ideal.readings(resistances)[chosen], reference[chosen]
        ratio = float(predicted @ measured / (predicted @ predicted))
        misfit = np.linalg.norm(measured - ratio * predicted)
        if not misfit < self._WORST_MISFIT * np.linalg.norm(measured):
            raise InputError(
                "The reference does not look like this body. Check the patterns, the electrodes' "
                "order, and that it has a row for each injection and a column for each measurement."
            )
        if ratio < 0:
            raise InputError(
                "The reference has the opposite sign of the model. Negate the measurement patterns."
            )
        z[:] = np.maximum(stated, self._GOOD_CONTACT * ratio * z)
        return 1 / ratio, ratio * float(resistances.diagonal().mean())

    def _shape_modes(self, centres: Array, radii: Array) -> Array:
        """Return changes of log σ that act as if an electrode grew, or moved along an axis."""
        offsets = self._body.domain.layout.coordinates - centres[:, None]
        offsets /= self._SHAPE_REACH * radii[:, None, None]
        bumps = self._SHAPE_SIZE * np.exp(-np.sum(offsets**2, axis=2))
        return np.vstack([bumps, *(bumps * along for along in np.moveaxis(offsets, 2, 0))])

    def _move_body(self) -> None:
        """Give the body the common gain, the series resistances and the shapes that were fitted."""
        setup, z = self.setup, self._body.contact_impedance.value
        flaws = setup.instrument.flaws
        gain = np.exp(flaws.common[0])
        z[:] = gain * np.maximum(z + flaws.resistance * setup.ohms * self._body.areas, z / 10)
        surroundings = np.exp(self._amounts @ self._modes)
        self.setup = replace(setup, factor=setup.factor / gain, surroundings=surroundings)

    def _fit_instrument(self) -> None:
        setup, body, known, reference = self.setup, self._body, self._known, self._reference
        sigma = setup.factor * setup.surroundings * self._guess
        patterns = setup.instrument.measurements
        at, units = body.respond(sigma), np.eye(len(setup.faulty))
        slopes = np.array([body.change(at, units, sigma * mode) for mode in self._modes])
        # A guess of the contacts may be wrong by its own size, or far too low.
        contacts = body.contact_impedance.value / body.areas / setup.ohms
        doubt = np.maximum(contacts, np.abs(setup.instrument.flaws.resistance).mean())
        spreads = replace(self._likely, resistance=self._likely.resistance + doubt).vector
        deviations = np.full(len(known), self._noise)
        whiten = whitening(patterns, known, distrust(setup.faulty, deviations), deviations)

        def fitted(point: Array) -> tuple[Instrument, Array]:
            flaws, amounts = np.split(point, [len(spreads)])
            resistances = at.resistances + np.tensordot(amounts - self._amounts, slopes, 1)
            instrument = replace(setup.instrument, flaws=InstrumentErrors.of(spreads * flaws))
            return instrument, resistances / setup.ohms

        def misfit(point: Array) -> Array:
            instrument, resistances = fitted(point)
            return whiten @ (instrument.readings(resistances) - reference)[known]

        best = fit_least_squares(misfit, len(spreads) + len(slopes))
        left, (instrument, resistances), faulty = misfit(best), fitted(best), setup.faulty
        if not faulty.any():
            faulty = faulty_voltmeters(patterns, instrument.readings(resistances) - reference)
        share = float(np.linalg.norm(left) / np.linalg.norm(whiten @ reference[known]))
        self.setup = replace(
            setup, instrument=instrument, resistances=resistances, faulty=faulty, misfit=share
        )
        self._amounts = best[len(spreads) :]
        self._noise = max(self._LEAST_NOISE, self._noise * float(np.sqrt(np.mean(left**2))))
