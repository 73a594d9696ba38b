"""Whether a result can be trusted, in plain words."""

import math
from collections.abc import Iterator
from itertools import combinations

from pdeland.methods.result import Status
from pdeland.report.estimate import INFORMED
from pdeland.report.outcome import Outcome
from pdeland.report.results.folder import FINAL_STATUSES
from pdeland.spaces.base import Array

import numpy as np

_FEWEST_TO_JUDGE = 20
# A stop at τδ leaves up to about this share of the residual's variance to smooth signal.
_EXPECTED_CORRELATION = 0.3
# The same stop leaves up to about 5 deviations at sharp features.
_OUTLIER_DEVIATIONS = 6.0
_MAD_TO_STD = 1.4826
_MOST_JUDGED = 20_000
# At this correlation, knowing one number would make the other's deviation 5 times smaller.
_INSEPARABLE = 0.98
# Readings that scatter 15% more than stated.
_MOST_CHI_SQUARED = 1.32
_NO_FREEDOM = 0.1


def _neighbour_pairs(fit: dict[str, Array], rows: Array) -> tuple[Array, Array]:
    """Pair readings with the next in time at their sensor, or the nearest, or the next in order."""
    axes = [fit[axis][rows] for axis in "xyz" if axis in fit]
    if not axes:
        return rows[:-1], rows[1:]
    points = np.column_stack(axes)
    if "t" in fit:
        order = np.lexsort([fit["t"][rows], *axes])
        same = ~np.diff(points[order], axis=0).any(axis=1)
        if same.sum() >= len(rows) / 2:
            return rows[order[:-1][same]], rows[order[1:][same]]
    from scipy.spatial import KDTree

    judged = np.arange(0, len(rows), len(rows) // _MOST_JUDGED + 1)
    nearest = KDTree(points).query(points[judged], k=2)[1]
    # Among coincident sensors, a reading need not be its own nearest.
    return rows[judged], rows[np.where(nearest[:, 0] == judged, nearest[:, 1], nearest[:, 0])]


def neighbour_correlation(outcome: Outcome) -> float | None:
    """Return how alike neighbouring residuals are: 0 for noise, 1 for a smooth pattern."""
    fit, residual = outcome.fit, outcome.scaled_residual
    blank = np.zeros(len(residual), dtype=int)
    names, components = (fit.get(label, blank) for label in ("experiment", "component"))
    trusted = fit.get("distrusted", blank) == 0
    groups = [
        np.flatnonzero((names == name) & (components == component) & trusted)
        for name in np.unique(names)
        for component in np.unique(components)
    ]
    pairs = [_neighbour_pairs(fit, rows) for rows in groups if len(rows) > 1]
    if len(residual) < _FEWEST_TO_JUDGE or not pairs or outcome.problem.plan:
        return None
    first, second = (residual[np.concatenate(side)] for side in zip(*pairs, strict=True))
    size = np.linalg.norm(first) * np.linalg.norm(second)
    return float(first @ second / size) if size else None


def _about_unknowns(outcome: Outcome) -> Iterator[str]:
    yield from outcome.doubts
    for estimate in outcome.estimates:
        unknown, where = estimate.unknown, estimate.unknown.parameter.where
        if unknown.is_positive and estimate.range[0] <= 0:
            yield (
                f"The {unknown.label} falls to {estimate.range[0]:.3g}, but should be above 0. Set "
                f'{where}.scale = "log", or a positive {where}.lower.'
            )
        for name, number in estimate.numbers.items():
            for side, bound in (("lower", unknown.section.lower), ("upper", unknown.section.upper)):
                if isinstance(bound, float) and math.isclose(number.value, bound):
                    yield f"{name} has ended at {where}.{side}. The readings may want it beyond."
    names = list(outcome.numbers)
    for i, j in combinations(range(len(outcome.correlations)), 2):
        if abs(correlation := outcome.correlations[i, j]) >= _INSEPARABLE:
            yield (
                f"The data can hardly tell {names[i]} from {names[j]} (correlation "
                f"{correlation:.3f}). Give one a known value, or add readings that separate them."
            )
    for name, number in outcome.numbers.items():
        if number.informed is not None and number.informed < INFORMED:
            yield f"The readings say little about {name}, so its start decides much of its value."


def _about_outliers(outcome: Outcome, residual: Array) -> Iterator[str]:
    spread = _MAD_TO_STD * np.median(np.abs(residual - np.median(residual)))
    limit = _OUTLIER_DEVIATIONS * max(spread, 1.0 if "std" in outcome.fit else 0.0)
    outliers = int(np.sum(np.abs(residual - np.median(residual)) > limit))
    if len(residual) >= _FEWEST_TO_JUDGE and limit and outliers:
        worst = np.argmax(np.abs(residual))
        labels = list(outcome.fit)[: list(outcome.fit).index("measured")]
        place = ", ".join(f"{label} = {_short(outcome.fit[label][worst])}" for label in labels)
        yield (
            f"The residuals do not look like noise: {outliers} of {len(residual)} stand far out, "
            f"the worst at {place}. Check those readings in fit.csv, or set method.robust = true."
        )


def _about_scatter(outcome: Outcome) -> Iterator[str]:
    """The stop of least risk ends where the fit is best, whether or not that meets the noise."""
    residual, is_stated = outcome.scaled_residual, "std" in outcome.fit
    trusted = residual[outcome.fit.get("distrusted", np.zeros(len(residual))) == 0]
    square, limit = np.mean(trusted**2), max(_MOST_CHI_SQUARED, 1 + 3 * np.sqrt(2 / len(trusted)))
    if is_stated and square > limit:
        yield (
            f"The readings are further from the fit than their noise allows (χ² = {square:.3g}). "
            "The stated noise may be too small, or the mesh too coarse: try a higher mesh.refine."
        )


def concerns(outcome: Outcome, correlation: float | None) -> list[str]:
    """Return the reasons to doubt the result of a finished run."""
    residual, result = outcome.scaled_residual, outcome.result
    if result.status not in FINAL_STATUSES or result._obstacle:
        return []
    found = list(_about_unknowns(outcome))
    if correlation is not None and correlation > _EXPECTED_CORRELATION + 3 / np.sqrt(len(residual)):
        found.append(
            f"The residuals do not look like noise: neighbouring ones are alike (correlation "
            f"{correlation:.2f}). The model or the mesh may miss something, or the run stopped "
            "early because the stated noise is too large."
        )
    if outcome.problem.settings.stops_at_least_risk and not outcome.problem.plan:
        found += _about_scatter(outcome)
    if not (outcome.problem.plan or "distrusted" in outcome.fit):
        found += _about_outliers(outcome, residual)
    freedom = result.degrees_of_freedom
    is_start = result.selected_iteration == 0 or (freedom is not None and freedom < _NO_FREEDOM)
    if result.status == Status.CONVERGED and is_start:
        found.append(
            "The result is the initial value, since that already fits the readings. They may say "
            "nothing more about the unknown, or the stated noise may be too large."
        )
    return found


def _short(label: object) -> str:
    return f"{label:.6g}" if isinstance(label, float) else str(label)


def verdict(outcome: Outcome, doubts: list[str]) -> tuple[str, str]:
    """Return "good", "doubtful" or "bad", and one sentence."""
    result = outcome.result
    if result._obstacle:
        return "bad", "The run could not leave its start. Do not rely on this result."
    if result.status == Status.STALLED:
        return "bad", "The model cannot explain the readings. Do not rely on this result."
    if result.status != Status.CONVERGED:
        return "bad", "The run is unfinished. Do not rely on this result yet."
    if doubts:
        return "doubtful", "The run met its stopping rule, but there are reasons for doubt."
    if result.heuristic:
        return (
            "doubtful",
            "The fit is plausible, but the stop was heuristic: no noise level checks it.",
        )
    if result.threshold is None and not outcome.problem.settings.stops_at_least_risk:
        return (
            "doubtful",
            "The run took its planned iterations. Compare the residuals with the noise.",
        )
    return "good", "The model explains the readings to within their noise."
