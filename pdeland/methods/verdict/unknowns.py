"""What the error bars show of the unknown numbers, and of each field's level."""

from dataclasses import replace
from itertools import combinations

from pdeland.inference.error_bars import ErrorBars
from pdeland.methods.verdict.diagnosis import INFORMED, Diagnosis, NumberFacts

import numpy as np

# A number has ended at a bound if it is within this many standard deviations of it.
_AT_BOUND = 1e-3


def with_unknowns(diagnosis: Diagnosis, bars: ErrorBars) -> Diagnosis:
    """Add those facts. Collective."""
    unknowns, numbers, levels = bars._unknowns, [], dict[int, str]()
    values, rows = unknowns.restrict(bars._x), []
    for place, (own, span) in enumerate(zip(unknowns.parts, unknowns.spans, strict=True)):
        name = f"x[{place}]" if len(unknowns.parts) > 1 else "x"
        picks = np.eye(own.grid.size) if own.grid.is_numbers else own.averages
        picks = np.pad(picks * own.is_free, ((0, 0), (span.start, unknowns.size - span.stop)))
        matrix, informed = bars._of_rows(picks)
        if not own.grid.is_numbers:
            levels |= {place: name} if informed.min() < INFORMED else {}
            continue
        for entry in np.flatnonzero(own.is_free).tolist():
            near = _AT_BOUND * np.sqrt(max(matrix[entry, entry], 0))
            sides = {"lower": own.lower[entry], "upper": own.upper[entry]}
            bound = next((s for s, b in sides.items() if abs(values[span][entry] - b) <= near), "")
            label = name + f"[{entry}]" * (own.grid.size > 1)
            numbers.append(NumberFacts((place, entry), label, float(informed[entry]), bound))
            rows.append(picks[entry])
    matrix = bars._of_rows(np.reshape(rows, (-1, unknowns.size)))[0] if rows else np.zeros((0, 0))
    sizes = np.sqrt(np.maximum(matrix.diagonal(), np.finfo(float).tiny))
    pairs = combinations(range(len(rows)), 2)
    correlations = {(i, j): float(matrix[i, j] / sizes[i] / sizes[j]) for i, j in pairs}
    return replace(diagnosis, numbers=numbers, correlations=correlations, loose_levels=levels)
