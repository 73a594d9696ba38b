"""[data]: the readings of all experiments, their weights and their noise level."""

from collections import defaultdict
from dataclasses import dataclass, replace

from pdeland.errors import InputError, warn
from pdeland.inference.noise.model import STATED_READINGS, Noise
from pdeland.problem.config.sections import DataSection
from pdeland.problem.config.settings import Settings
from pdeland.problem.context import ProblemContext
from pdeland.problem.kind import Kind, Measurements
from pdeland.spaces.base import Array
from pdeland.spaces.noise import SparseReadingsError, estimate_noise, noise_level_of

import numpy as np


@dataclass(frozen=True)
class ReadingErrors:
    """What a problem file says about the errors of all readings, in the order of the experiments.

    Attributes:
        level: δ in the weighted norm, or None if it is unknown.
        std: Each reading's deviation, or None.
        weights: 1/std² if the deviations differ, or else 1. A missing reading has 0.
        origin: "stated", "estimated", "column" or "unknown".
    """

    level: float | None
    std: Array | None
    weights: Array
    origin: str

    def noise(self, *, robust: bool) -> Noise:
        """Return it for `invert`, as a statement that many readings can overrule."""
        if self.std is None:
            return Noise(robust=robust)
        return Noise(self.std, robust=robust, confidence=STATED_READINGS)


def read_measurements(context: ProblemContext, experiment: Kind) -> Measurements:
    """Return an experiment's readings, less their reference if it has one."""
    data = experiment.data

    def read(file: str) -> Measurements:
        given = experiment.read(context, file)
        return _logarithms(data, given) if data.log else given

    readings = read(data.file)
    if data.reference is None:
        return readings
    reference = read(data.reference)
    # Either file may lack rows or have another order, so pair them by their labels.
    rows_of = defaultdict(list)
    for row, label in enumerate(zip(*reference.labels.values(), strict=True)):
        rows_of[label].append(row)
    partners = [rows_of.get(label) for label in zip(*readings.labels.values(), strict=True)]

    def paired(column: Array) -> Array:
        return np.array([column[rows].mean() if rows else np.nan for rows in partners])

    values, std = readings.values - paired(reference.values), readings.std
    if std is not None and reference.std is not None:
        std = np.hypot(std, paired(reference.std))
    lost = int(np.sum(np.isnan(values) & ~np.isnan(readings.values)))
    if np.isnan(values).all():
        raise InputError(
            f"{data.reference} has none of the sensors of {data.file}. A reference needs "
            f"the same {', '.join(readings.labels)}."
        )
    if lost:
        warn(f"Dropped {lost} readings of {data.file} that {data.reference} lacks.")
    sizes = np.hypot(readings.values, paired(reference.values))
    return replace(readings, values=values, std=std, sizes=sizes, dropped=readings.dropped + lost)


def _logarithms(data: DataSection, readings: Measurements) -> Measurements:
    values = readings.values
    if (wrong := values <= 0).any():
        raise InputError(
            f"{readings.source}, row {readings.rows[wrong][0]}, has a reading that is not above 0 "
            f"({wrong.sum()} are not), so it has no logarithm. Remove those readings, or data.log."
        )
    std = _deviations(data, readings)[0]
    relative = None if std is None else std / np.nan_to_num(values, nan=1.0)
    return replace(readings, values=np.log(values), std=relative, is_log=True)


def _estimated(readings: Measurements) -> float:
    if not readings.points.size:
        raise InputError('noise_std = "estimate" needs readings at points. Give it as a number.')
    places, used = readings.points, ~np.isnan(readings.values)
    if (times := readings.times) is not None and np.ptp(times):
        places = np.column_stack([places, times * (np.ptp(places) or 1.0) / np.ptp(times)])
    component = readings.tags.get("component", np.zeros(len(used)))
    parts = [used & (component == name) for name in np.unique(component)]
    try:
        each = [estimate_noise(places[part], readings.values[part]) for part in parts]
        return each[0] if len(each) == 1 else float(np.sqrt(np.mean(np.square(each))))
    except SparseReadingsError as error:
        raise InputError(f"{error.cause} Set data.noise_std to a number, or remove it.") from None


def _deviations(data: DataSection, readings: Measurements) -> tuple[Array | None, str]:
    """Return the deviations with `data.relative_error` in them, and where they come from."""
    share = data.relative_error
    if readings.is_log:
        if readings.std is None:
            return None, "unknown"
        if data.noise_std == "estimate":
            return readings.std, "estimated"
        return readings.std, "stated" if share or isinstance(data.noise_std, float) else "column"
    std, origin = _absolute_deviations(data, readings)
    if share is None:
        return std, origin
    if data.noise_level is not None:
        raise InputError("Give data.relative_error or data.noise_level, not both.")
    if origin == "column" and data.noise_std is None:
        warn(
            f"{data.file} has its own deviations, so data.relative_error is not used. Set "
            'data.noise_std to "column" to combine the two.'
        )
        return std, origin
    sizes = np.abs(readings.values if readings.sizes is None else readings.sizes)
    total = np.hypot(0.0 if std is None else std, share * sizes)
    missing = np.isnan(readings.values)
    if (exact := (total == 0) & ~missing).any():
        row = f", row {first}," if (first := readings.rows[exact][0]) else ""
        raise InputError(
            f"{data.file}{row} has a reading of 0, which data.relative_error would make exact. "
            "Add data.noise_std, the deviation of the smallest readings."
        )
    return np.where(missing, total[~missing][0], total), "stated" if std is None else origin


def _absolute_deviations(data: DataSection, readings: Measurements) -> tuple[Array | None, str]:
    stated = data.noise_std
    if stated == "column" and readings.std is None:
        raise InputError(
            f"{data.file} has no column of deviations. Call it std, or set "
            "data.columns.std to its heading."
        )
    if stated in (None, "column"):
        if readings.std is None or data.noise_level is not None:
            return None, "unknown"
        return readings.std, "column"
    if readings.std is not None:
        warn(f"data.noise_std overrides the deviations in {data.file}. Remove it to use them.")
    if stated == "estimate":
        return np.full(len(readings.values), _estimated(readings)), "estimated"
    return np.full(len(readings.values), stated), "stated"


def describe_noise(settings: Settings, readings: list[Measurements]) -> ReadingErrors:
    """Work out the weights and δ."""
    experiments = settings.experiments
    used = ~np.isnan(np.concatenate([own.values for own in readings]))
    count = int(used.sum())
    parts, origins = zip(*map(_deviations, [e.data for e in experiments], readings), strict=True)
    level, model_error = settings.data.noise_level, settings.data.model_error
    if all(part is None for part in parts):
        if level is None and model_error is not None:
            raise InputError("data.model_error adds to the noise, so give data.noise_std too.")
        if level is None:
            return ReadingErrors(None, None, used.astype(float), "unknown")
        if not settings.stops_at_least_risk or level == 0:
            return ReadingErrors(
                float(np.hypot(level, model_error or 0)), None, 1.0 * used, "stated"
            )
        std, origin = np.full(len(used), level / np.sqrt(count)), "stated"
    elif "unknown" in origins:
        name = experiments[origins.index("unknown")].name
        raise InputError(f'Experiment "{name}" has no noise_std. Give it to all or to none.')
    else:
        std, origin = np.concatenate(parts), "estimated" if "estimated" in origins else origins[0]
    if settings.stops_at_least_risk and model_error:
        std = np.hypot(std, model_error / np.sqrt(count))
    unit, weights = float(std[used][0]), used.astype(float)
    if np.ptp(std[used]):
        unit, weights = 1.0, np.where(used, std**-2, 0.0)
    if settings.stops_at_least_risk:
        # This stop needs the noise's expected norm, and the others a bound on it.
        return ReadingErrors(unit * float(np.sqrt(count)), std, weights, origin)
    spread_error = (model_error or 0.0) * float(np.sqrt(weights[used].mean()))
    return ReadingErrors(
        noise_level_of(unit, count, model_error=spread_error), std, weights, origin
    )
