"""Matrices of voltages from impedance tomography, with their patterns if the file has them."""

from dataclasses import dataclass
from pathlib import Path

from pdeland.errors import InputError
from pdeland.files.text import FilePath
from pdeland.readings.tables import Table, read_table
from pdeland.readings.tables.array_files import ARRAY_SUFFIXES, load_arrays
from pdeland.spaces.base import Array
from pdeland.spaces.collective import from_root

import numpy as np
from mpi4py import MPI

# Variables are known by these names in any case, also with "ref" appended.
_VOLTAGES = ("Uel", "U", "V", "voltages", "readings")
_INJECTIONS = ("Inj", "CurrentPattern", "injections", "currents")
_MEASUREMENTS = ("Mpat", "MeasPattern", "measurements")
# A pattern whose sum is above this share of its size has lost an electrode.
_IMBALANCE = 1e-3


@dataclass(frozen=True, eq=False)
class Voltages:
    """One frame of readings.

    Attributes:
        readings: A row for each injection and a column for each measurement; NaN if missing.
        injections: A row of currents for each injection, or None if the file has none.
        measurements: A row of factors of the electrodes' voltages for each measurement, or None.
    """

    readings: Array
    injections: Array | None = None
    measurements: Array | None = None


def read_voltages(
    path: FilePath,
    *,
    shape: tuple[int, int] | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    delimiter: str | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Voltages:
    """Read a matrix of voltages from a table, or from a MATLAB or NumPy file.

    A MATLAB matrix has a column for each injection, and any other a row, unless only the other
    way fits. A vector lists all measurements of one injection before those of the next. A pattern
    that has lost an electrode to a NaN has no readings, and is replaced by the first whole one.

    Args:
        path: The file, which only rank 0 needs to see.
        shape: The numbers of injections and measurements, for a file without its patterns.
        sheet: A workbook's sheet, or the variable with the voltages.
        encoding: As in `read_readings`.
        decimal: Likewise.
        delimiter: Likewise.
        comm: The ranks that get the result. All of them must call this.
    """

    def read() -> Voltages:
        if Path(path).suffix.lower() in ARRAY_SUFFIXES:
            return from_variables(Path(path), variables_of(Path(path)), shape, sheet)
        options = {"encoding": encoding, "decimal": decimal, "delimiter": delimiter}
        return from_table(read_table(path, sheet=sheet, **options), shape)

    return from_root(comm, read)


def variables_of(path: Path) -> dict[str, Array]:
    """Return the arrays of a MATLAB or NumPy file, by their names without any struct's."""
    arrays = load_arrays(path, None)
    return {name.rpartition(".")[2]: array for name, array in arrays.items() if array.size}


def _variable(path: Path, variables: dict[str, Array], names: tuple[str, ...]) -> Array | None:
    by_lower_case = {name.lower(): name for name in variables}
    wanted = [name.lower() + end for end in ("", "ref") for name in names]
    name = next((by_lower_case[name] for name in wanted if name in by_lower_case), None)
    if name is None:
        return None
    if variables[name].dtype.kind not in "fiu":
        raise InputError(f"In {path}, {name} must hold real numbers. Save its real part.")
    return np.where(np.isfinite(variables[name]), variables[name], np.nan)


def from_variables(
    path: Path, variables: dict[str, Array], shape: tuple[int, int] | None, name: str | int | None
) -> Voltages:
    """Return the frame in the `variables_of` a file. `name` is that of the voltages."""
    matrices = tuple(key for key, array in variables.items() if array.size > 1)
    names = (str(name),) if name else matrices if len(matrices) == 1 else _VOLTAGES
    readings = _variable(path, variables, names)
    if readings is None:
        raise InputError(
            f"{path} needs a real array {' or '.join(names)}. It has: "
            f"{', '.join(variables) or 'nothing'}. Set sheet to the one with the voltages."
        )
    by_columns, (currents, factors) = path.suffix.lower() == ".mat", patterns_in(path, variables)
    if currents is not None:
        each = max(1, readings.size // len(currents)) if factors is None else len(factors)
        shape = len(currents), each
    readings = _shaped(str(path), readings.T if by_columns else readings, shape)
    if currents is not None:
        currents, broken = mended(currents)
        readings[broken] = np.nan
    if factors is not None:
        if len(factors) != readings.shape[1]:
            raise InputError(f"{path} needs voltages for each of its {len(factors)} measurements.")
        factors, broken = mended(factors)
        readings[:, broken] = np.nan
    return Voltages(_usable(str(path), readings), currents, factors)


def mended(patterns: Array) -> tuple[Array, Array]:
    """Put a stand-in for each pattern that has lost an electrode, and tell which those are."""
    whole = np.nan_to_num(patterns)
    sizes = np.abs(whole).sum(axis=1)
    is_unbalanced = np.abs(whole.sum(axis=1)) > _IMBALANCE * sizes
    broken = (sizes == 0) | (np.isnan(patterns).any(axis=1) & is_unbalanced)
    return np.where(broken[:, None], whole[broken.argmin()], whole), broken


def patterns_in(path: Path, variables: dict[str, Array]) -> list[Array | None]:
    """Return a file's currents and measurement patterns, with a column for each electrode."""
    patterns = [_variable(path, variables, names) for names in (_INJECTIONS, _MEASUREMENTS)]
    by_columns = path.suffix.lower() == ".mat"
    for turned in (by_columns, not by_columns):
        rows = [p if p is None else np.atleast_2d(p.T if turned else p) for p in patterns]
        if len({p.shape[1:] for p in rows if p is not None}) < 2:
            return rows
    counts = " and ".join(str(len(p)) for p in patterns if p is not None)
    raise InputError(
        f"In {path}, the currents and the measurement patterns need equally many rows, one an "
        f"electrode, but they have {counts} rows."
    )


def from_table(table: Table, shape: tuple[int, int] | None) -> Voltages:
    """Return the frame in a table. Columns of text, and a first one that counts, are skipped."""
    columns = [c for c in table.columns if c.is_numeric or not any(table.labels(c))]
    columns = columns or table.columns
    if len(columns) > 1 and len(table.rows) > 2 and _counts_rows(table.numbers(columns[0])):
        columns = columns[1:]
    matrix = np.column_stack([table.numbers(column) for column in columns])
    # A heading of the measurements' numbers looks like a row of readings.
    if len(matrix) > 1 and matrix.shape[1] > 2 and _counts_rows(matrix[0]):
        matrix = matrix[1:]
        if _counts_rows(matrix[:, 0]):
            matrix = matrix[:, 1:]
    return Voltages(_usable(table.source, _shaped(table.source, matrix, shape)))


def _counts_rows(numbers: Array) -> bool:
    counted = numbers[int(np.isnan(numbers[0])) :]
    return len(counted) > 1 and counted[0] in (0, 1) and bool((np.diff(counted) == 1).all())


def _shaped(source: str, readings: Array, shape: tuple[int, int] | None) -> Array:
    if readings.ndim == 2 and shape in (None, readings.shape):
        return readings.copy()
    if shape is None:
        raise InputError(f"{source} does not hold one matrix of voltages. Give its shape.")
    if readings.shape == shape[::-1]:
        return readings.T.copy()
    if readings.size == max(readings.shape, default=1) == shape[0] * shape[1]:
        return readings.reshape(shape).copy()
    raise InputError(
        f"{source} needs {shape[0] * shape[1]} values, for {shape[0]} injections and {shape[1]} "
        f"measurements, but its shape is {readings.shape}. Keep the missing ones as NaN."
    )


def _usable(source: str, readings: Array) -> Array:
    if not np.nan_to_num(readings).any():
        raise InputError(f"{source} has no usable reading: all are NaN or zero.")
    return readings
