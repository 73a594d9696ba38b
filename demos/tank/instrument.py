"""The electronics between the tank and the readings, and their fit to the water-only reference.

Everything here is free of units: currents are near 1, and the water's conductivity is 1.
"""

from dataclasses import dataclass, fields, replace

import pdeland as pl
from pdeland.operators.calibration import differentiate, fit_least_squares
from pdeland.spaces.base import Array
from tank.geometry import ELECTRODES, tank_mesh
from tank.measurement import Measurement
from tank.noise import distrust, faulty_voltmeters, whitening

import numpy as np
from dolfinx import fem

CONTACT_IMPEDANCE = 1e-6
# What the fit may leave of a reading.
_FIT_NOISE = 5e-4
_EDGE_SPREAD, _WIDTH_SPREAD, _EDGE_STEP = 0.04, 0.3, 0.01


@dataclass(frozen=True)
class Flaws:
    """How the instrument departs from the ideal. Unless noted, each has an entry an electrode.

    Attributes:
        gain: The relative error of each voltmeter.
        resistance: In series with the electrode; mostly its contact.
        leak: The conductance to earth.
        offset_current: A current to earth that does not depend on the voltage.
        source: The relative error of the current, while this electrode injects it.
        common: Three numbers: the logarithm of a gain of all readings, a leak of all electrodes,
            and the voltage of the sink, which is earthed through a switch.
    """

    gain: Array
    resistance: Array
    leak: Array
    offset_current: Array
    source: Array
    common: Array

    @staticmethod
    def uniform(*values: float, common: tuple[float, float, float]) -> "Flaws":
        """Return flaws that are the same on all electrodes."""
        return Flaws(*(np.full(ELECTRODES, value) for value in values), np.array(common))  # type: ignore[call-arg]

    @staticmethod
    def of(vector: Array) -> "Flaws":
        """Undo `vector`."""
        return Flaws(*np.split(vector, ELECTRODES * np.arange(1, len(fields(Flaws)))))

    @property
    def vector(self) -> Array:
        """All entries in one array."""
        return np.concatenate([getattr(self, field.name) for field in fields(self)])


_LIKELY_FLAWS = Flaws.uniform(0.02, 0.01, 0.002, 0.001, 0.03, common=(1.0, 0.005, 0.5))


@dataclass(frozen=True)
class Instrument:
    """Maps the tank's resistance matrix, whose rows are the voltages of unit currents, to readings.

    Voltages are measured against earth and then subtracted, so unequal gains let the common
    voltage into the readings. Current that leaks to earth never reaches the sink.
    """

    injections: Array
    measurements: Array
    flaws: Flaws

    def _share(self, sign: int) -> Array:
        currents = np.maximum(sign * self.injections, 0)
        return currents / np.maximum(currents.sum(axis=1, keepdims=True), np.finfo(float).tiny)

    def _above_sink(self, voltages: Array) -> Array:
        return voltages - np.sum(voltages * self._share(-1), axis=-1, keepdims=True)

    def _diverted(self, leaks: Array) -> Array:
        return self._share(-1) * leaks.sum(axis=-1, keepdims=True) - leaks

    def _read(self, voltages: Array) -> Array:
        return np.exp(self.flaws.common[0]) * voltages * (1 + self.flaws.gain) @ self.measurements.T

    def _voltages(self, currents: Array, tank: Array) -> Array:
        return self._above_sink(currents @ (tank + np.diag(self.flaws.resistance)))

    def currents(self, tank: Array) -> Array:
        """Return the currents that really enter the tank, to first order in the leaks."""
        flaws = self.flaws
        driven = self.injections * (1 + self._share(1) @ flaws.source)[:, None]
        leaks = (self._voltages(driven, tank) + flaws.common[2]) * (flaws.leak + flaws.common[1])
        return driven + self._diverted(leaks + flaws.offset_current)

    def readings(self, tank: Array) -> Array:
        """Return the readings, a row for each injection."""
        return self._read(self._voltages(self.currents(tank), tank) + self.flaws.common[2])

    def response(self, tank: Array) -> Array:
        """Return each reading's slope in each voltage, by injection, measurement and electrode."""
        changes = self._above_sink(np.eye(ELECTRODES)[:, None])
        diverted = self._diverted(changes * (self.flaws.leak + self.flaws.common[1]))
        return np.moveaxis(self._read(changes + self._voltages(diverted, tank)), 0, -1)

    def drifts(self, tank: Array, sizes: Flaws) -> Array:
        """Return the change of the readings as each flaw changes by its size, one row a flaw."""
        flaws, steps = self.flaws.vector, sizes.vector

        def drifted(amounts: Array) -> Array:
            return replace(self, flaws=Flaws.of(flaws + steps * amounts)).readings(tank).ravel()

        return differentiate(drifted, np.zeros(len(steps)))


@dataclass(frozen=True)
class Setup:
    """What the reference tells about the tank and the instrument.

    Attributes:
        instrument: With its fitted flaws.
        water: The resistance matrix of the tank with water only.
        widening: How much wider than drawn the electrodes act, as a fraction.
        volts: The unit of the readings.
        faulty: Which electrodes' voltmeters are ignored.
        misfit: What the fit leaves of the trusted readings, as a fraction of their norm.
    """

    instrument: Instrument
    water: Array
    widening: float
    volts: float
    faulty: Array
    misfit: float


def widened(widening: float) -> Array:
    """Return the `edge_shifts` that widen every electrode."""
    return np.tile([-widening / 2, widening / 2], (ELECTRODES, 1))


def _water_matrix(edge_shifts: Array) -> Array:
    domain, electrodes = tank_mesh(4, 0.01, edge_shifts=edge_shifts)
    sigma = fem.Function(fem.functionspace(domain, ("P", 1)))
    sigma.x.array[:] = 1
    units = np.eye(ELECTRODES) - 1 / ELECTRODES
    return pl.Tomography(sigma, electrodes, units, contact_impedance=CONTACT_IMPEDANCE, degree=2)(
        sigma
    )


def _edge_slopes(widening: float, water: Array) -> Array:
    """Return the matrix's change as each edge moves outwards. Symmetry gives all from one."""
    shifts = widened(widening)
    shifts[0, 1] += _EDGE_STEP
    slope = (_water_matrix(shifts) - water) / _EDGE_STEP
    mirror = -np.arange(ELECTRODES)
    both = slope, slope[mirror][:, mirror]
    return np.array([np.roll(one, (k, k), (0, 1)) for one in both for k in range(ELECTRODES)])


def _refit(setup: Setup, reference: Array) -> Setup:
    """Fit the flaws and the electrodes' edges, with the tank linearized at the present widening."""
    water = _water_matrix(widened(setup.widening))
    slopes, known = _edge_slopes(setup.widening, water), np.isfinite(reference)
    spreads, patterns = _LIKELY_FLAWS.vector, setup.instrument.measurements
    deviations = np.full(len(known), _FIT_NOISE)
    whiten = whitening(patterns, known, distrust(setup.faulty, deviations), deviations)

    def fitted(point: Array) -> tuple[Instrument, Array]:
        flaws, edges, width = np.split(point, [len(spreads), -1])
        tank = water + np.tensordot(_EDGE_SPREAD * edges + _WIDTH_SPREAD / 2 * width, slopes, 1)
        return replace(setup.instrument, flaws=Flaws.of(spreads * flaws)), tank

    def misfit(point: Array) -> Array:
        instrument, tank = fitted(point)
        return whiten @ (instrument.readings(tank) - reference)[known]

    best = fit_least_squares(misfit, len(spreads) + len(slopes) + 1)
    left = np.linalg.norm(misfit(best)) / np.linalg.norm(whiten @ reference[known])
    widening = float(np.clip(setup.widening + _WIDTH_SPREAD * best[-1], -0.5, 0.5))
    instrument, tank = fitted(best)
    faulty = setup.faulty
    if not faulty.any():
        faulty = faulty_voltmeters(patterns, instrument.readings(tank) - reference)
    return Setup(instrument, tank, widening, setup.volts, faulty, float(left))


def fit_setup(reference: Measurement) -> Setup:
    """Fit the water's conductivity, the electrodes and the instrument to the reference."""
    known = np.isfinite(reference.readings)
    injections = reference.injections / np.abs(reference.injections).max()
    ideal = Instrument(injections, reference.measurements, Flaws.of(0 * _LIKELY_FLAWS.vector))
    water = _water_matrix(widened(0.0))
    predicted, measured = ideal.readings(water)[known], reference.readings[known]
    volts = float(predicted @ measured / (predicted @ predicted))
    if np.linalg.norm(measured - volts * predicted) > 0.5 * np.linalg.norm(measured):
        raise pl.InputError(
            "The reference does not look like this tank with water only. Check the file, and "
            "that Uel lists all measurements of one injection before those of the next."
        )
    setup = Setup(ideal, water, 0.0, volts, np.zeros(ELECTRODES, dtype=bool), 1.0)
    # The voltages are not linear in the electrodes' width, and a faulty voltmeter shows late.
    for _ in range(2):
        setup = _refit(setup, reference.readings / volts)
    return setup
