"""The errors of single readings: independent from one injection to the next, but not within one."""

from dataclasses import dataclass

from pdeland.spaces.base import Array

import numpy as np
import scipy.sparse as sp

# A voltmeter is distrusted if it errs this many times more than the median one.
_OUTLYING = 4.0
_DISTRUST = 1e3
# No voltmeter is trusted beyond this, so that simulated readings have weights too.
_LOWEST_FLOOR = 1e-6
_LIKELIHOOD_STEPS = 100


def _sizes(change: Array) -> Array:
    return np.sqrt(np.nansum(change**2, axis=1) / np.maximum(np.isfinite(change).sum(axis=1), 1))


@dataclass(frozen=True)
class VoltageNoise:
    """The deviation of a voltage: a floor, and a share of the change under its injection."""

    floor: float
    share: float

    def of(self, change: Array) -> Array:
        """Return the deviation under each injection."""
        return np.hypot(self.floor, self.share * _sizes(change))

    def fitted(self, change: Array, squares: Array, counts: Array) -> "VoltageNoise":
        """Return the most likely noise, given a sum of squared errors for each injection."""
        parts = np.array([np.ones(len(change)), _sizes(change) ** 2])
        sizes, lowest = np.array([self.floor, self.share]) ** 2, [_LOWEST_FLOOR**2, 0]
        for _ in range(_LIKELIHOOD_STEPS):
            variances = sizes @ parts
            found, expected = parts @ (squares / variances**2), parts @ (counts / variances)
            sizes = np.maximum(sizes * found / np.where(expected > 0, expected, 1), lowest)
        return VoltageNoise(*np.sqrt(sizes).tolist())


def whitening(
    measurements: Array, known: Array, voltmeters: Array, readings: Array
) -> sp.csr_array:
    """Return the matrix that turns the errors of the known readings into white noise.

    Args:
        measurements: The patterns.
        known: Which readings there are, a row for each injection.
        voltmeters: The deviation of each electrode's voltage, a row for each injection.
        readings: For each injection, the deviation that every reading has besides.
    """
    blocks = []
    for kept, deviations, own in zip(known, voltmeters, readings, strict=True):
        spread = measurements[kept] * deviations
        factor = np.linalg.cholesky(spread @ spread.T + own**2 * np.eye(len(spread)))
        blocks.append(sp.coo_array(np.linalg.inv(factor)))
    return sp.csr_array(sp.block_diag(blocks))


def distrust(faulty: Array, deviations: Array) -> Array:
    """Return the `voltmeters` deviations that make a fit ignore the faulty ones."""
    return _DISTRUST * np.outer(deviations, faulty)


def faulty_voltmeters(measurements: Array, misfits: Array) -> Array:
    """Flag the electrode whose voltage a fit misses most, if it stands out. Misfits may be NaN."""
    counts = np.isfinite(misfits) @ measurements**2
    seen = counts.any(axis=0)
    squares = (np.nan_to_num(misfits) @ measurements) ** 2
    errors = np.sqrt(squares.sum(axis=0) / np.where(seen, counts.sum(axis=0), 1))
    # Neighbours share readings with the culprit, so only the worst is flagged.
    return (errors == errors.max()) & (errors > _OUTLYING * np.median(errors[seen]))
