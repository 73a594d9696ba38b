"""The noise level δ of point readings."""

import itertools
import math

from pdeland.errors import InputError, require_count, require_number
from pdeland.spaces.arrays import real_array
from pdeland.spaces.base import Array

import numpy as np
import numpy.typing as npt

_MOST_PATCHES = 4000
_NORMAL_QUARTILE = 0.6744897501960817


class SparseReadingsError(InputError):
    """The readings do not show their noise. `cause` is the message without its remedy."""

    def __init__(self, cause: str) -> None:
        super().__init__(f"{cause} Give the noise level, or use the hold-out stop.")
        self.cause = cause

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return type(self), (self.cause,)


def noise_level_of(std: float, count: int, *, model_error: float = 0.0) -> float:
    """Return δ for `count` readings with independent errors of deviation `std`.

    The noise exceeds std·√m half of the time, so δ = std·√(m + 2√(2m)), which it exceeds in about
    one case in 40. If the readings are weighted by 1/stdᵢ², pass `std=1`.

    Args:
        std: The standard deviation of one reading.
        count: The number m of readings.
        model_error: The norm of what the model cannot explain; it is added in quadrature.
    """
    std = require_number("std", std, zero_allowed=True)
    count = require_count("count", count)
    model_error = require_number("model_error", model_error, zero_allowed=True)
    return math.hypot(std * math.sqrt(count + 2 * math.sqrt(2 * count)), model_error)


def _local_misfits(points: Array, values: Array, degree: int) -> Array:
    """Each reading minus a polynomial fit to its neighbours, scaled to the noise's deviation."""
    from scipy.spatial import KDTree

    exponents = itertools.product(range(degree + 1), repeat=points.shape[1])
    powers = np.array([power for power in exponents if sum(power) <= degree])
    neighbours = 2 * len(powers) + 1
    if len(points) < max(3 * neighbours, 30):
        raise SparseReadingsError(f"{len(points)} readings are too few to estimate the noise.")
    centres = np.arange(0, len(points), math.ceil(len(points) / _MOST_PATCHES))
    distances, patches = KDTree(points).query(points[centres], k=neighbours)
    radii = np.where(distances[:, -1] > 0, distances[:, -1], 1.0)
    offsets = (points[patches] - points[centres, None]) / radii[:, None, None]
    basis = np.prod(offsets[:, :, None, :] ** powers, axis=-1)
    # The first row of I − (projection on the polynomials): the centre's residual.
    stencils = -np.einsum("pj,pjk->pk", basis[:, 0], np.linalg.pinv(basis, rcond=1e-8))
    stencils[:, 0] += 1
    lengths = np.linalg.norm(stencils, axis=1)
    usable = lengths > 1e-3
    return np.sum(stencils * values[patches], axis=1)[usable] / lengths[usable]


def _robust_deviation(misfits: Array) -> float:
    rough = np.median(np.abs(misfits)) / _NORMAL_QUARTILE
    # Dropping what lies past 3.5 deviations costs a normal sample 0.3% of its deviation.
    return float(np.sqrt(np.mean(misfits[np.abs(misfits) <= 3.5 * rough] ** 2)) / 0.997)


def estimate_noise(points: npt.ArrayLike, values: npt.ArrayLike) -> float:
    """Estimate the deviation of one reading from how far readings leave a smooth surface.

    Raises:
        InputError: If the readings are too sparse to tell noise from signal, which shows in
            local fits of degree 3 and 4 that disagree by more than a quarter.
    """
    readings = real_array(values, "values")
    places = real_array(points, "points")
    if readings.ndim != 1 or places.shape[:1] != readings.shape:
        raise InputError("estimate_noise needs one value for each point.")
    places = places.reshape(len(readings), -1)
    if not (np.isfinite(places).all() and np.isfinite(readings).all()):
        raise InputError("The points and values must be finite. Drop the missing ones first.")
    fine, coarse = (_robust_deviation(_local_misfits(places, readings, d)) for d in (4, 3))
    if not 0.8 * coarse <= fine <= 1.25 * coarse:
        raise SparseReadingsError(
            f"The readings are too sparse to estimate their noise (fits of degree 3 and 4 give "
            f"{coarse:.3g} and {fine:.3g})."
        )
    return min(fine, coarse)
