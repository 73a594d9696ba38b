"""What the change of the readings says about the change of the electrodes' voltages."""

from pdeland.spaces.base import Array
from tank.instrument import Flaws, Setup
from tank.noise import distrust, whitening
from tank.settings import Settings

import numpy as np

_DRIFTS = Flaws.uniform(3e-4, 1e-3, 5e-5, 1e-4, 2e-3, common=(0.0, 3e-5, 0.01))
# Temperature and the water's level change all readings by a common factor.
_WATER_DRIFT = 0.05
_NEGLIGIBLE_CURRENT = 1e-3
_ROUNDING = 1e-9


class Evidence:
    """Reduces thousands of redundant readings to independent statements of equal certainty.

    Attributes:
        currents: Orthonormal current patterns that span all injections. The statements are about
            the voltages under these.
    """

    def __init__(self, setup: Setup) -> None:
        instrument, water, self._setup = setup.instrument, setup.water, setup
        currents = instrument.currents(water)
        # Only an injection that the file has blanked out is not balanced.
        currents -= currents.mean(axis=1, keepdims=True)
        left, sizes, right = np.linalg.svd(currents, full_matrices=False)
        kept = sizes > _NEGLIGIBLE_CURRENT * sizes[0]
        self.currents, self._mixtures = right[kept], (left * sizes)[:, kept]
        self._response = instrument.response(water)
        self._drifts = instrument.drifts(water, _DRIFTS)
        self._water_drift = _WATER_DRIFT * instrument.readings(water).ravel()

    def _whitened(self, change: Array, settings: Settings) -> tuple[Array, Array]:
        """Return the columns [response to each voltage, change], and the columns of the drifts."""
        known, setup = np.isfinite(change), self._setup
        signal = np.sqrt(np.nansum(change**2, axis=1) / np.maximum(known.sum(axis=1), 1))
        noise = np.hypot(settings.noise_floor, settings.relative_noise * signal)
        voltmeters = noise[:, None] + distrust(setup.faulty, noise)
        whiten = whitening(setup.instrument.measurements, known, voltmeters, noise / 2)
        i, j = np.nonzero(known)
        response = (self._mixtures[i, :, None] * self._response[i, j, None]).reshape(len(i), -1)
        drifts = np.vstack([settings.drift * self._drifts, self._water_drift])[:, known.ravel()]
        return whiten @ np.column_stack([response, change[known]]), whiten @ drifts.T

    def _activity(self, change: Array) -> Array:
        """Return how much each electrode's readings changed, relative to all readings."""
        touched = self._setup.instrument.measurements**2
        counts = np.isfinite(change).sum(axis=0) @ touched
        squares = np.nansum(change**2, axis=0) @ touched
        typical = squares.sum() / counts.sum()
        ratios = np.divide(squares, counts * typical, out=np.ones(len(counts)), where=squares > 0)
        return np.sqrt(ratios)

    def statements(self, change: Array, settings: Settings) -> tuple[Array, Array]:
        """Return rows and values, with rows @ (change of the voltages) = values + white noise.

        This is generalised least squares, in which the drifts are unknowns that are eliminated.
        """
        columns, drifts = self._whitened(change, settings)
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
        return np.linalg.solve(factor, directions), np.linalg.solve(factor, values)
