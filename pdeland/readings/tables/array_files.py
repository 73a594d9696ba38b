"""NumPy and MATLAB files as tables. Nothing is unpickled."""

import io
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path
from zipfile import ZipFile

from pdeland._stack import import_h5py
from pdeland.errors import InputError
from pdeland.files.text import parsing, read_bytes
from pdeland.readings.tables.headings import split_unit
from pdeland.readings.tables.table import Column, Table

import numpy as np

ARRAY_SUFFIXES = (".npy", ".npz", ".mat")
_POINT_NAMES = re.compile(
    r"(?i)points?|pts|coord(inate)?s?|xyz?|pos(itions?)?|locations?|sensors|x"
)
# A matrix with at most this many rows, and more columns, holds a record in each column.
_MAX_FIELDS = 7
_LONGEST_HEADER = 1_000_000  # A record with hundreds of fields is beyond NumPy's own limit.
# The header of an npy file, which is one line, gives Python objects the type |O.
_OBJECTS = re.compile(rb"(?s)\x93NUMPY.{4}[^\n]*'\|O\d?'")

type _Arrays = Iterator[tuple[str, np.ndarray]]


def load_arrays(path: Path, sheet: str | int | None) -> dict[str, np.ndarray]:
    """Return a file's arrays by name: all, or those of the variable that `sheet` names."""
    is_matlab = path.suffix.lower() == ".mat"
    with parsing(path, "a MATLAB file" if is_matlab else "a NumPy file"):
        read = _numpy if not is_matlab else _matlab_hdf5 if import_h5py().is_hdf5(path) else _matlab
        arrays = dict(read(path))
    if sheet is None:
        return arrays
    if chosen := {name: array for name, array in arrays.items() if sheet in name.split(".")}:
        return chosen
    raise InputError(f"{path} has no variable {sheet!r}. Set sheet to one of: {', '.join(arrays)}.")


def read_arrays(path: Path, sheet: str | int | None) -> Table:
    """Return the table in one matrix or record array, or in variables of equal length."""
    arrays = load_arrays(path, sheet)
    # Scalars beside the data are settings.
    data = {name: np.squeeze(array) for name, array in arrays.items() if array.size > 1}
    arrays = data or {name: array.ravel() for name, array in arrays.items() if array.size}
    if not arrays:
        raise InputError(f"{path} holds no arrays of numbers. Save the table as numeric arrays.")
    columns = []
    for position, (header, values) in enumerate(_columns(_flattened(arrays), path), 1):
        if values.dtype.kind == "c":
            raise InputError(f"{path}: {header or 'the array'} is complex. Save real numbers.")
        cells = values.astype(float) if values.dtype.kind in "biuf" else values.astype(str).tolist()
        columns.append(Column(position, header, *split_unit(header), cells))
    return Table(str(path), columns, np.arange(1, len(columns[0].cells) + 1))


def _flattened(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return the arrays without their structs' names, and matrices from meshgrid as vectors."""
    short = [name.rpartition(".")[2] for name in arrays]
    if len(set(short)) == len(short):
        arrays = dict(zip(short, arrays.values(), strict=True))
    grid = [array.shape for name, array in arrays.items() if name.lower() in ("x", "y")]
    if len(grid) == 2 and grid[0] == grid[1] and len(grid[0]) > 1:
        return {name: a.ravel() if a.shape == grid[0] else a for name, a in arrays.items()}
    return arrays


def _columns(arrays: dict[str, np.ndarray], path: Path) -> list[tuple[str, np.ndarray]]:
    vector_lengths = {len(array) for array in arrays.values() if array.ndim == 1}
    by_length = defaultdict(list)
    for name, array in arrays.items():
        if array.ndim == 1:
            by_length[len(array)].append((name, array))
        elif array.ndim == 2:
            height, width = array.shape
            fits_across = width in vector_lengths and height not in vector_lengths
            matrix = array.T if fits_across or height <= _MAX_FIELDS < width else array
            headers = [f"{name}:{index + 1}" for index in range(matrix.shape[1])]
            if len(arrays) == 1:
                headers = [""] * len(headers)
            elif _POINT_NAMES.fullmatch(name) and len(headers) <= 3:
                headers = list("xyz"[: len(headers)])
            by_length[len(matrix)] += zip(headers, matrix.T, strict=True)
    tables = [own for own in by_length.values() if len(own) > 1] or [*by_length.values()]
    if len(tables) != 1:
        shapes = ", ".join(f"{name or 'array'} {array.shape}" for name, array in arrays.items())
        raise InputError(
            f"{path} does not hold one table: it has {shapes}. Save vectors of equal length, or "
            "set sheet to the matrix with a row for each record."
        )
    return tables[0]


def _numpy(path: Path) -> _Arrays:
    content = read_bytes(path)
    if not content.startswith((b"\x93NUMPY", b"PK")):
        raise ValueError("it does not begin like one")
    if _holds_objects(content):
        raise InputError(
            f"{path} holds pickled Python objects, which are not loaded because they can run "
            "code. Save arrays of numbers or strings."
        )
    loaded = np.load(io.BytesIO(content), allow_pickle=False, max_header_size=_LONGEST_HEADER)
    for name, array in loaded.items() if isinstance(loaded, Mapping) else [("", loaded)]:
        if array.dtype.names:
            yield from ((f"{name}.{key}".lstrip("."), array[key]) for key in array.dtype.names)
        else:
            yield name, array


def _holds_objects(content: bytes) -> bool:
    if not content.startswith(b"PK"):
        return bool(_OBJECTS.match(content))
    with ZipFile(io.BytesIO(content)) as archive:
        starts = (archive.open(name).read(_LONGEST_HEADER) for name in archive.namelist())
        return any(map(_OBJECTS.match, starts))


def _matlab(path: Path) -> _Arrays:
    from scipy.io import loadmat

    struct = loadmat(io.BytesIO(read_bytes(path)), simplify_cells=True)
    for name, value in _variables(struct, hidden="__"):
        if isinstance(value, np.ndarray | int | float):
            array = np.asarray(value)
            if array.dtype == object and all(isinstance(item, str) for item in array.flat):
                array = array.astype(str)
            if array.dtype.kind in "biufcU":
                yield name, array


def _matlab_hdf5(path: Path) -> _Arrays:
    with import_h5py().File(path, "r", locking=False) as file:
        for name, item in _variables(file, hidden="#"):
            if item.dtype.names == ("real", "imag"):
                yield name, (item["real"] + 1j * item["imag"]).T
            elif item.dtype.kind in "iuf" and not _is_encoded(item.attrs):
                # MATLAB stores columns first.
                yield name, np.asarray(item[()]).T


def _variables[T](struct: Mapping[str, T], *, hidden: str) -> Iterator[tuple[str, T]]:
    """Yield what nested structs hold, by names such as "a.b", unless they begin with `hidden`."""
    for name in (name for name in struct if not name.startswith(hidden)):
        if isinstance(item := struct[name], Mapping):
            yield from ((f"{name}.{key}", own) for key, own in _variables(item, hidden=hidden))
        else:
            yield name, item


def _is_encoded(attributes: Mapping[str, object]) -> bool:
    """Tell whether a version 7.3 variable's integers stand for text, an object or emptiness."""
    is_text = attributes.get("MATLAB_class") in (b"char", "char")
    return is_text or "MATLAB_empty" in attributes or "MATLAB_object_decode" in attributes
