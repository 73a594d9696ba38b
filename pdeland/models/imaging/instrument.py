"""The electronics between the body and the readings.

Everything here is free of units: currents and resistances are near 1.
"""

from dataclasses import dataclass, fields, replace

from pdeland.operators.calibration import differentiate
from pdeland.spaces.base import Array

import numpy as np


@dataclass(frozen=True)
class InstrumentErrors:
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
    def uniform(
        count: int, *values: float, common: tuple[float, float, float]
    ) -> "InstrumentErrors":
        """Return flaws that are the same on all electrodes."""
        return InstrumentErrors(*(np.full(count, value) for value in values), np.array(common))  # type: ignore[call-arg]

    @staticmethod
    def of(vector: Array) -> "InstrumentErrors":
        """Undo `vector`."""
        each = np.split(vector[:-3], len(fields(InstrumentErrors)) - 1)
        return InstrumentErrors(*each, vector[-3:])  # type: ignore[call-arg]

    @property
    def vector(self) -> Array:
        """All entries in one array."""
        return np.concatenate([getattr(self, field.name) for field in fields(self)])


@dataclass(frozen=True)
class Instrument:
    """Maps the body's resistance matrix, whose rows are the voltages of unit currents, to readings.

    Voltages are measured against earth and then subtracted, so unequal gains let the common
    voltage into the readings. Current that leaks to earth never reaches the sink.
    """

    injections: Array
    measurements: Array
    flaws: InstrumentErrors

    def _share(self, sign: int) -> Array:
        currents = np.maximum(sign * self.injections, 0)
        return currents / np.maximum(currents.sum(axis=1, keepdims=True), np.finfo(float).tiny)

    def _above_sink(self, voltages: Array) -> Array:
        return voltages - np.sum(voltages * self._share(-1), axis=-1, keepdims=True)

    def _diverted(self, leaks: Array) -> Array:
        return self._share(-1) * leaks.sum(axis=-1, keepdims=True) - leaks

    def _read(self, voltages: Array) -> Array:
        return np.exp(self.flaws.common[0]) * voltages * (1 + self.flaws.gain) @ self.measurements.T

    def _voltages(self, currents: Array, body: Array) -> Array:
        return self._above_sink(currents @ (body + np.diag(self.flaws.resistance)))

    def currents(self, body: Array) -> Array:
        """Return the currents that really enter the body, to first order in the leaks."""
        flaws = self.flaws
        driven = self.injections * (1 + self._share(1) @ flaws.source)[:, None]
        leaks = (self._voltages(driven, body) + flaws.common[2]) * (flaws.leak + flaws.common[1])
        return driven + self._diverted(leaks + flaws.offset_current)

    def readings(self, body: Array) -> Array:
        """Return the readings, a row for each injection."""
        return self._read(self._voltages(self.currents(body), body) + self.flaws.common[2])

    def response(self, body: Array) -> Array:
        """Return each reading's slope in each voltage, by injection, measurement and electrode."""
        changes = self._above_sink(np.eye(len(body))[:, None])
        diverted = self._diverted(changes * (self.flaws.leak + self.flaws.common[1]))
        return np.moveaxis(self._read(changes + self._voltages(diverted, body)), 0, -1)

    def drifts(self, body: Array, sizes: InstrumentErrors) -> Array:
        """Return the change of the readings as each flaw changes by its size, one row a flaw."""
        flaws, steps = self.flaws.vector, sizes.vector

        def drifted(amounts: Array) -> Array:
            moved = InstrumentErrors.of(flaws + steps * amounts)
            return replace(self, flaws=moved).readings(body).ravel()

        return differentiate(drifted, np.zeros(len(steps)))
