"""A file to checked readings, the same on every rank."""

import os
from collections.abc import Sequence
from datetime import date, time
from pathlib import Path
from typing import Literal

from pdeland.errors import InputError, warn
from pdeland.files.text import FilePath
from pdeland.readings import image_files, images, mesh_fields, wide_tables
from pdeland.readings.checking import Readings, ReadOptions, checked_readings
from pdeland.readings.columns.roles import Choices, check_choices
from pdeland.readings.missing import Codes, check_codes, without_words
from pdeland.readings.tables import read_table
from pdeland.readings.times import Clock
from pdeland.spaces.collective import from_root

from mpi4py import MPI
from numpy.typing import ArrayLike


def read_readings(
    path: FilePath | Sequence[FilePath],
    *,
    dimension: int | None = None,
    components: int | None = None,
    timed: bool | None = None,
    columns: Choices | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    delimiter: str | None = None,
    missing: Codes | None = None,
    positions: FilePath | None = None,
    start: str | date | time | None = None,
    time_unit: str | None = None,
    time_format: str | None = None,
    time_zone: str | None = None,
    extent: ArrayLike | None = None,
    origin: Literal["upper", "lower"] | None = None,
    mask: FilePath | ArrayLike | None = None,
    scale: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Readings:
    """Read readings from a table, a field in a VTU or XDMF file, or an image.

    Rows with a missing value are dropped, with a warning from rank 0.

    Args:
        path: The file, which only rank 0 needs to see, or an image for each component.
        dimension: The mesh's dimension. Further coordinates must be constant, and are left out.
            By default the points have every coordinate that the file has.
        components: How many numbers each reading must have: 1 refuses vectors. By default, as
            many as the file has.
        timed: True if the readings must have times, and False if dates only label them.
        columns: The heading, or position from 1, of any of x, y, z, t, value, std and experiment.
            None or "" says that a role has no column. The rest are found by their headings.
            value and std take a list for a vector, and t a list of a date and a clock time.
        sheet: The sheet of a workbook, or the variable of an npz or mat file.
        encoding: The encoding of a text file.
        decimal: The decimal mark, "." or ",".
        delimiter: The character between cells.
        missing: Numbers or words that stand for a missing value, beside evident ones such as
            -9999. An empty list says that every number is a reading.
        positions: A table of sensors' names and coordinates, for a file that has only the names.
        start: The date or clock time at which t is 0. By default the file's earliest.
        time_unit: The unit to convert times to, such as "s" or "min".
        time_format: The form of the dates, in the codes of `datetime.strptime`.
        time_zone: The zone of dates that state none, such as "Europe/Oslo".
        extent: An image's outer corners, [[x_min, y_min], [x_max, y_max]].
        origin: "upper", the default, if an image's first row has the largest y; or "lower".
        mask: An image or array that is 0 at the pixels to leave out.
        scale: A reading is offset + scale × pixel. One number, or one for each component.
        offset: See `scale`.
        comm: The ranks that get the readings. All of them must call this.

    Raises:
        InputError: On every rank, if the file is missing, damaged or ambiguous.
    """
    choices = check_choices(columns)
    for name, count in (("dimension", dimension), ("components", components)):
        if count not in (None, 1, 2, 3):
            raise InputError(f"{name} must be 1, 2 or 3, but it is {count!r}.")
    clock = Clock(start, time_unit, time_format, time_zone)
    text = {"encoding": encoding, "decimal": decimal, "delimiter": delimiter}
    codes = check_codes(missing)
    options = ReadOptions(dimension, components, timed, codes, clock, choices, sheet, text)
    paths = [Path(each) for each in ([path] if isinstance(path, str | os.PathLike) else path)]
    if not paths:
        raise InputError("path is an empty list. Give a file, or an image for each component.")

    def long_table() -> wide_tables.LongTable:
        suffix = paths[0].suffix.lower()
        if extent is not None or suffix in image_files.SUFFIXES or len(paths) > 1:
            _refuse("an image", positions=positions)
            frame = images.ImageFrame(extent, origin, mask, scale, offset)
            return images.image_table(paths, frame, options)
        _refuse("a file without an extent", origin=origin, mask=mask, scale=scale, offset=offset)
        if suffix in mesh_fields.SUFFIXES:
            _refuse("a field on a mesh", positions=positions)
            return mesh_fields.field_table(paths[0], options)
        table = without_words(read_table(paths[0], sheet=sheet, **text), codes or [])
        if positions is not None:
            return wide_tables.by_sensor(table, choices, positions, encoding)
        return wide_tables.by_time(table, choices)

    readings, notes = from_root(comm, lambda: checked_readings(long_table(), options))
    for note in notes if comm.rank == 0 else []:
        warn(note)
    return readings


def _refuse(kind: str, **options: object) -> None:
    for name, value in options.items():
        if value is not None:
            raise InputError(f"{name} does not apply to {kind}. Remove it.")
