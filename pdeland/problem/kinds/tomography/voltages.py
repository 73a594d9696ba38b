"""The patterns and the readings of `kind = "tomography"`."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from pdeland.errors import InputError, warn
from pdeland.problem.context import ProblemContext, once_for_context
from pdeland.problem.kind import Measurements
from pdeland.problem.kinds.tomography.electrodes import ElectrodeKind, pattern_matrix
from pdeland.readings import voltages
from pdeland.readings.tables import Table, read_table
from pdeland.spaces.base import Array
from pdeland.spaces.collective import from_root

import numpy as np

_LABELS = "injection", "measurement"
# Patterns agree if they do to this share, after a common factor.
_AGREEMENT = 1e-3


def _own_patterns(context: ProblemContext, file: str) -> list[Array | None]:
    """Return the injections and the measurements that a file of voltages holds."""
    path = context.path(file)
    if context.is_simulation or path.suffix.lower() not in voltages.ARRAY_SUFFIXES:
        return [None, None]

    def read() -> list[Array | None]:
        variables = voltages.variables_of(path)
        return [None, None] if _lists_readings(variables) else voltages.patterns_in(path, variables)

    return context.once(("patterns", file), lambda: from_root(context.readers, read))


@once_for_context
def patterns(kind: ElectrodeKind, context: ProblemContext) -> list[Array]:
    """Return the injections and the measurements: as stated, as in the file, or the default."""
    model, data, found = kind.model, kind.data, []
    count, file = model.electrode_count, data.reference or data.file
    for axis, given in enumerate((model.injections, model.measurements)):
        key = f"{_LABELS[axis]}s"
        is_stated = f"model.{key}" in context.settings.stated
        if is_stated or (own := _own_patterns(context, file)[axis]) is None:
            own = pattern_matrix(context, given, count, f"model.{key}")
        elif own.shape[1] != count:
            raise InputError(
                f"The {key} in {file} are for {own.shape[1]} electrodes, but model.electrodes "
                f"gives {count}."
            )
        else:
            own = voltages.mended(own)[0]
        found.append(own)
    return found


def layout(kind: ElectrodeKind, context: ProblemContext) -> Measurements:
    """Return all pairs of injection and measurement."""
    numbers = np.indices([len(rows) for rows in patterns(kind, context)]).reshape(2, -1) + 1
    return Measurements.blank(numbers.shape[1], injection=numbers[0], measurement=numbers[1])


@once_for_context
def read(kind: ElectrodeKind, context: ProblemContext, file: str) -> Measurements:
    """Read a list of labelled readings, or a matrix."""
    empty, path, used = layout(kind, context), context.path(file), patterns(kind, context)
    data, shape = kind.data, (len(used[0]), len(used[1]))

    def parse() -> Measurements | voltages.Voltages:
        if path.suffix.lower() in voltages.ARRAY_SUFFIXES:
            variables = voltages.variables_of(path)
            if not _lists_readings(variables):
                return voltages.from_variables(path, variables, shape, data.sheet)
        table = read_table(path, **data.table_options)
        if _lists_readings([column.name for column in table.columns]) or (
            table.has_header and len(table.columns) in (3, 4) and not {*shape} & {2, 3, 4}
        ):
            return _filled(empty, path, table, shape)
        return voltages.from_table(table, shape)

    frame = from_root(context.readers, parse)
    if isinstance(frame, Measurements):
        return frame
    _compare(context, file, frame, used)
    values = frame.readings.ravel()
    return replace(empty, values=values, source=str(path), dropped=int(np.isnan(values).sum()))


def _lists_readings(names: Iterable[str]) -> bool:
    return "measurement" in {name.casefold() for name in names}


def _compare(
    context: ProblemContext, file: str, frame: voltages.Voltages, used: list[Array]
) -> None:
    """Object if the file's own patterns are not those in use. Their unit may differ."""
    if frame.readings.shape != (len(used[0]), len(used[1])):
        raise InputError(
            f"{file} has {frame.readings.shape} injections and measurements, but the problem has "
            f"{len(used[0]), len(used[1])}. Check model.injections and model.measurements."
        )
    known = np.isfinite(frame.readings)
    for axis, own in enumerate((frame.injections, frame.measurements)):
        if own is None:
            continue
        key = f"{_LABELS[axis]}s"
        theirs, ours = (rows[known.any(axis=1 - axis)] for rows in (own, used[axis]))
        is_stated = f"model.{key}" in context.settings.stated
        if theirs.shape == ours.shape:
            ours = ours * (np.linalg.norm(theirs) / np.linalg.norm(ours) if is_stated else 1)
            if np.allclose(theirs, ours, rtol=0, atol=_AGREEMENT * np.abs(theirs).max()):
                continue
        if not is_stated:
            raise InputError(
                f"{file} has other {key} than the reference. Use the reference that was taken "
                "with it."
            )
        warn(
            f"{file} has other {key} than model.{key}, which are used. Remove that key to use "
            "the file's."
        )


def _places(table: Table, shape: tuple[int, ...]) -> Array:
    """Return where each row's reading stands among all pairs of injection and measurement."""
    indices = []
    for label, count in zip(_LABELS, shape, strict=True):
        numbers = table.numbers(label)
        if (wrong := ~np.isin(numbers, np.arange(1, count + 1))).any():
            problem = f"is not from 1 to {count}. Correct it, or model.{label}s."
            raise table.error(table.column(label), int(wrong.argmax()), problem)
        indices.append(numbers.astype(int) - 1)
    places = np.ravel_multi_index(indices, shape)
    repeats = np.setdiff1d(np.arange(len(places)), np.unique(places, return_index=True)[1])
    if len(repeats):
        raise InputError(
            f"{table.source}, row {table.rows[repeats[0]]}, repeats an injection and measurement. "
            "Keep their mean."
        )
    return places


def _filled(layout: Measurements, path: Path, table: Table, shape: tuple[int, int]) -> Measurements:
    places = _places(table, shape)

    def spread(column: Array, absent: float) -> Array:
        whole = np.full(len(layout.values), absent, dtype=column.dtype)
        whole[places] = column
        return whole

    values, std = table.numbers("u"), None
    if np.isnan(values).all():
        raise InputError(f"{table.source} has no readings in its column u.")
    if any(column.name.casefold() == "std" for column in table.columns):
        std = np.where(np.isnan(values), 1.0, table.numbers("std"))
        if (wrong := ~(std > 0)).any():
            raise table.error(table.column("std"), int(wrong.argmax()), "must be above zero.")
    return replace(
        layout,
        values=spread(values, np.nan),
        std=None if std is None else spread(std, 1.0),
        source=str(path),
        rows=spread(table.rows, 0),
        units={"value": unit} if (unit := table.column("u").unit) else {},
        dropped=int(np.isnan(values).sum()),
    )
