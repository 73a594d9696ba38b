"""What a problem file adds to the verdict on a result."""

from collections.abc import Iterator
from dataclasses import replace

from pdeland.methods.result import Result
from pdeland.methods.verdict.diagnosis import Wording
from pdeland.report.outcome import Outcome
from pdeland.spaces.base import Array

import numpy as np

_FEWEST_TO_JUDGE = 20
# A stop at τδ leaves up to about this share of the residual's variance to smooth signal.
_EXPECTED_CORRELATION = 0.3
_MOST_JUDGED = 20_000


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


def _further(outcome: Outcome) -> Iterator[str]:
    """Yield the concerns that take a problem file's knowledge of the physics and the places."""
    yield from outcome.doubts
    for estimate in outcome.estimates:
        unknown, where = estimate.unknown, estimate.unknown.parameter.where
        if unknown.is_positive and estimate.range[0] <= 0:
            yield (
                f"The {unknown.label} falls to {estimate.range[0]:.3g}, but should be above 0. Set "
                f'{where}.scale = "log", or a positive {where}.lower.'
            )
    correlation, count = neighbour_correlation(outcome), len(outcome.scaled_residual)
    if correlation is not None and correlation > _EXPECTED_CORRELATION + 3 / np.sqrt(count):
        yield (
            f"The residuals do not look like noise: neighbouring ones are alike (correlation "
            f"{correlation:.2f}). The model or the mesh may miss something, or the run stopped "
            "early because the stated noise is too large."
        )


def _short(label: object) -> str:
    return f"{label:.6g}" if isinstance(label, float) else str(label)


def _reading(outcome: Outcome, place: int) -> str:
    row = np.count_nonzero(outcome.problem.noise.weights[:place])
    labels = list(outcome.fit)[: list(outcome.fit).index("measured")]
    return ", ".join(f"{label} = {_short(outcome.fit[label][row])}" for label in labels)


def in_files_words(outcome: Outcome) -> Result:
    """Return the result, whose grade and concerns now speak of the problem file."""
    diagnosis, unknowns = outcome.diagnosis, outcome.problem.unknowns
    wording = Wording(
        numbers={
            (place, entry): name
            for place, estimate in enumerate(outcome.estimates)
            for entry, name in enumerate(estimate.numbers)
        },
        fields={place: f"the {own.label}" for place, own in enumerate(unknowns)},
        sections={place: own.parameter.where for place, own in enumerate(unknowns)},
        readings={place: _reading(outcome, place) for place in (diagnosis.far_out or ())[1:]},
        further=list(_further(outcome)),
        robust="Check those readings in fit.csv, or set method.robust = true.",
        refine=": try a higher mesh.refine",
    )
    # The file's own check names the cause of a level that is loose.
    levels = {} if outcome.doubts else diagnosis.loose_levels
    return replace(
        outcome.result, _diagnosis=replace(diagnosis, wording=wording, loose_levels=levels)
    )
