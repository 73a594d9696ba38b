"""What the change of the readings says about the change of the electrodes' voltages."""

from dataclasses import dataclass

from pdeland.models.imaging.instrument import InstrumentErrors
from pdeland.models.imaging.noise import VoltageNoise, distrust, whitening
from pdeland.models.imaging.reference import Setup
from pdeland.models.imaging.settings import Settings
from pdeland.spaces.base import Array

import numpy as np
import scipy.sparse as sp

_ROUNDING = 1e-9


@dataclass(frozen=True)
class Statements:
    """rows @ (the change of the voltages) = values + an error that is white.

    Attributes:
        noise: Times white noise, this is the part of that error which is no model error.
    """

    rows: Array
    values: Array
    noise: Array

    def combined(self, matrix: Array) -> "Statements":
        return Statements(matrix @ self.rows, matrix @ self.values, matrix @ self.noise)


def _reciprocal(currents: Array) -> Array:
    """Return columns that span the voltages which a symmetric resistance matrix can give."""
    rank, count = currents.shape
    basis = np.kron(np.eye(rank), np.linalg.svd(currents)[2][rank:]).reshape(-1, rank * count)
    within = np.kron(np.eye(rank), currents).reshape(rank, rank, -1)
    return np.vstack([(within + within.transpose(1, 0, 2))[np.triu_indices(rank)], basis]).T


class Evidence:
    """Reduces thousands of redundant readings to independent statements of equal certainty.

    Attributes:
        currents: Orthonormal current patterns that span all injections. The statements are about
            the voltages under these.
    """

    # Temperature and a tank's water level change all readings by a common factor.
    _COMMON_DRIFT = 0.05
    # Leaks add current patterns of less than this share, which say nothing.
    _NEGLIGIBLE_CURRENT = 1e-3
    # The noise of a good instrument is assumed if fewer readings than this are redundant.
    _USUAL_NOISE, _FEWEST_REDUNDANT = VoltageNoise(1e-4, 0.01), 20

    def __init__(self, setup: Setup, used: Array) -> None:
        """`used` tells which injections have readings."""
        instrument, resistances, self._setup = setup.instrument, setup.resistances, setup
        currents = instrument.currents(resistances) * used[:, None]
        currents -= currents.mean(axis=1, keepdims=True)
        left, sizes, right = np.linalg.svd(currents, full_matrices=False)
        kept = sizes > self._NEGLIGIBLE_CURRENT * sizes[0]
        self.currents, self._mixtures = right[kept], (left * sizes)[:, kept]
        self._response = instrument.response(resistances)
        likely = InstrumentErrors.uniform(
            len(resistances), 3e-4, 1e-3, 5e-5, 1e-4, 2e-3, common=(0, 3e-5, 0.01)
        )
        common = self._COMMON_DRIFT * instrument.readings(resistances).ravel()
        self._drifts = np.vstack([instrument.drifts(resistances, likely), common])

    def _whitening(self, change: Array, noise: VoltageNoise) -> tuple[sp.csr_array, Array]:
        """Return the whitening of the known readings, and the whitened drifts as columns."""
        known, setup, deviations = np.isfinite(change), self._setup, noise.of(change)
        voltmeters = deviations[:, None] + distrust(setup.faulty, deviations)
        whiten = whitening(setup.instrument.measurements, known, voltmeters, deviations / 2)
        return whiten, whiten @ self._drifts[:, known.ravel()].T

    def _responses(self, change: Array) -> Array:
        """Return each known reading's slope in each voltage."""
        i, j = np.nonzero(np.isfinite(change))
        return (self._mixtures[i, :, None] * self._response[i, j, None]).reshape(len(i), -1)

    def noise(self, change: Array) -> VoltageNoise:
        """Estimate the noise from what no conductivity and no drift can explain."""
        usual, known = self._USUAL_NOISE, np.isfinite(change)
        (whiten, drifts), injection = self._whitening(change, usual), np.nonzero(known)[0]
        columns = np.hstack([whiten @ self._responses(change) @ _reciprocal(self.currents), drifts])
        curvature, values = columns.T @ columns, whiten @ change[known]
        ridge = np.full(len(curvature), _ROUNDING * curvature.diagonal().mean())
        ridge[-drifts.shape[1] :] = 1
        inverse = np.linalg.inv(curvature + np.diag(ridge)) @ columns.T
        squares = np.bincount(injection, (values - columns @ (inverse @ values)) ** 2, len(change))
        spare = np.bincount(injection, 1 - np.sum(columns * inverse.T, axis=1), len(change))
        if spare.sum() < self._FEWEST_REDUNDANT:
            return usual
        return usual.fitted(change, squares * usual.of(change) ** 2, spare)

    def _activity(self, change: Array) -> Array:
        """Return how much each electrode's readings changed, relative to all readings."""
        touched = self._setup.instrument.measurements**2
        counts = np.isfinite(change).sum(axis=0) @ touched
        squares = np.nansum(change**2, axis=0) @ touched
        typical = squares.sum() / counts.sum()
        ratios = np.divide(squares, counts * typical, out=np.ones(len(counts)), where=squares > 0)
        return np.sqrt(ratios)

    def statements(self, change: Array, noise: VoltageNoise, settings: Settings) -> Statements:
        """Do generalised least squares, in which the drifts are unknowns that are eliminated."""
        whiten, drifts = self._whitening(change, noise)
        columns = whiten @ np.column_stack([self._responses(change), change[np.isfinite(change)]])
        shared = drifts.T @ columns
        explained = np.linalg.solve(drifts.T @ drifts + np.eye(len(shared)), shared)
        products = columns.T @ columns - shared.T @ explained
        precisions, directions = np.linalg.eigh(products[:-1, :-1])
        seen = precisions > _ROUNDING * precisions[-1]
        precisions, directions = precisions[seen], directions[:, seen].T
        values = directions @ products[:-1, -1] / precisions
        size = np.sqrt(np.average(values**2, weights=precisions))
        local = np.diag(np.maximum(self._activity(change), 1) ** settings.locality)
        shape = directions @ np.kron(self.currents @ local @ self.currents.T, local) @ directions.T
        factor = np.linalg.cholesky(
            np.diag(1 / precisions) + (settings.model_error * size) ** 2 * shape
        )
        return Statements(directions, values, np.diag(precisions**-0.5)).combined(
            np.linalg.inv(factor)
        )

    def explained(self, change: Array, noise: VoltageNoise, voltages: Array) -> Array:
        """Return the readings' change that a change of the voltages and the best drifts give."""
        (whiten, drifts), known = self._whitening(change, noise), np.isfinite(change)
        mixed = self._mixtures @ voltages.reshape(self.currents.shape)
        readings = np.einsum("ijl,il->ij", self._response, mixed)
        left = drifts.T @ (whiten @ (change - readings)[known])
        amounts = np.linalg.solve(drifts.T @ drifts + np.eye(len(left)), left)
        return readings + (amounts @ self._drifts).reshape(change.shape)
