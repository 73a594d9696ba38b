"""A measurement of the tank, and the challenge's MATLAB files."""

from dataclasses import dataclass, replace
from pathlib import Path

from pdeland.errors import InputError
from pdeland.spaces.base import Array
from tank.geometry import ELECTRODES, PIXELS, kept_readings

import numpy as np
import scipy.io


@dataclass(frozen=True)
class Measurement:
    """Voltages with their patterns.

    Attributes:
        injections: A row of currents for each injection.
        measurements: A row of factors of the electrodes' voltages for each measurement.
        readings: A row for each injection, a column for each measurement. Missing ones are NaN.
    """

    injections: Array
    measurements: Array
    readings: Array

    def at_level(self, level: int) -> "Measurement":
        """Return what is left at a level of difficulty."""
        kept = kept_readings(self.injections, self.measurements, level)
        return replace(self, readings=np.where(kept, self.readings, np.nan))

    def require_patterns_of(self, reference: "Measurement", name: str) -> None:
        """Refuse a measurement that cannot be compared with the reference."""
        if self.readings.shape == reference.readings.shape:
            both = np.isfinite(self.readings - reference.readings)
            if not both.any():
                raise InputError(f"{name} and the reference have no reading in common.")
            rows, columns = both.any(axis=1), both.any(axis=0)
            if np.allclose(
                self.injections[rows], reference.injections[rows], rtol=1e-3, atol=0
            ) and np.allclose(self.measurements[columns], reference.measurements[columns]):
                return
        raise InputError(
            f"{name} has other injections or measurements than the reference. "
            "Use the reference that was taken with it."
        )


def _variables(path: Path, *names: str) -> list[Array]:
    """Read variables, each under its name or with "ref" appended."""
    try:
        with path.open("rb") as file:
            contents = scipy.io.loadmat(file)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from None
    except Exception:  # SciPy's reader fails in many ways on other formats.
        raise InputError(f"{path} is not a MATLAB file of version 7.2 or below.") from None
    arrays = []
    for name in names:
        array = contents.get(name, contents.get(f"{name}ref"))
        if not isinstance(array, np.ndarray) or array.dtype.kind not in "fiu":
            present = ", ".join(key for key in contents if not key.startswith("__"))
            raise InputError(f"{path} needs a real array {name}. It has: {present or 'nothing'}.")
        arrays.append(np.where(np.isfinite(array), array, np.nan))
    return arrays


def read_measurement(path: Path) -> Measurement:
    """Read `Inj`, `Mpat` and `Uel`, or `Injref`, `Mpat` and `Uelref`."""
    currents, factors, voltages = _variables(path, "Inj", "Mpat", "Uel")
    if any(patterns.ndim != 2 or len(patterns) != ELECTRODES for patterns in (currents, factors)):
        raise InputError(f"In {path}, Inj and Mpat need {ELECTRODES} rows: one an electrode.")
    injections, measurements = np.nan_to_num(currents.T), np.nan_to_num(factors.T)
    shape = len(injections), len(measurements)
    if voltages.shape not in (shape, (shape[0] * shape[1], 1), (1, shape[0] * shape[1])):
        raise InputError(
            f"In {path}, Uel needs {shape[0] * shape[1]} values, but its shape is "
            f"{voltages.shape}. Keep the missing ones as NaN."
        )
    # A pattern that lost an electrode to a NaN no longer sums to zero.
    whole = [
        np.abs(p.sum(axis=1)) < 1e-3 * np.abs(p).sum(axis=1) for p in (injections, measurements)
    ]
    readings = np.where(np.outer(*whole), voltages.reshape(shape), np.nan)
    if not np.nan_to_num(readings).any():
        raise InputError(f"{path} has no usable reading: all are NaN or zero.")
    return Measurement(injections, measurements, readings)


def read_truth(path: Path) -> Array:
    """Read the image `truth`, of the classes 0, 1 and 2."""
    (truth,) = _variables(path, "truth")
    if truth.shape != (PIXELS, PIXELS) or not np.isin(truth, (0, 1, 2)).all():
        raise InputError(f"In {path}, truth must be {PIXELS} × {PIXELS} values of 0, 1 or 2.")
    return truth.astype(np.uint8)
