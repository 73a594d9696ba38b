"""Sentences about a summary, for the terminal and the report alike."""

import math
from collections.abc import Iterator, Sequence

from pdeland.report.results.summary import DataFile, NumberSummary, Summary

_MOST_ROWS, _MOST_HEADINGS = 20, 12
ASSUMPTIONS = (
    "The error bars follow from a prior and a noise that suit the readings. They assume a correct "
    "model that is nearly linear within them. They do not cover the error of the mesh, nor a "
    "contrast that is too high for the readings to show."
)


def message_with_fit(summary: Summary) -> str:
    """Return the run's message, and χ² if the message does not state it."""
    if (chi_squared := summary.chi_squared) is None or "χ²" in summary.message:
        return summary.message
    return f"{summary.message} The fit has χ² = {chi_squared:.3g}, where noise alone gives 1."


def stated_number(number: NumberSummary) -> str:
    """Write an unknown number as value ± deviation, to the digits that mean something."""
    value, std, low, high = number.value, number.std, number.lower, number.upper
    words = f"{value:.6g}"
    if std and math.isfinite(std):
        digits = 2 + math.floor(math.log10(max(abs(value), std))) - math.floor(math.log10(std))
        words = f"{value:.{digits}g} ± {std:.2g} (95%: {low:.{digits}g} to {high:.{digits}g})"
    return words if number.truth is None else f"{words}; the stated truth is {number.truth:.6g}"


def model_lines(summary: Summary) -> Iterator[str]:
    """Say which prior and which noise were learnt."""
    yield from (f"The prior of {name} is {words}." for name, words in summary.priors.items())
    if summary.noise:
        yield f"The readings have {summary.noise}."


def result_lines(summary: Summary) -> Iterator[str]:
    """Yield what a summary says about the unknowns and the outliers."""
    numbers, unknowns = summary.numbers, summary.unknowns
    yield from (f"{name} = {stated_number(own)}" for name, own in numbers.items())
    for name, own in unknowns.items():
        if own.error is not None and name not in {entry.split()[0] for entry in numbers}:
            subject = "The result" + f" for {name}" * (len(unknowns) > 1)
            yield f"{subject} is {own.error:.1%} from the stated truth, in L²."
    rows: dict[str, set[int]] = {}
    for outlier in summary.distrusted:
        if outlier.row is not None:
            rows.setdefault(outlier.file, set()).add(outlier.row)
    for file, found in rows.items():
        yield f"Distrusted rows of {file}: {_listed(sorted(found), _MOST_ROWS)}."


def usage_lines(file: DataFile) -> Iterator[tuple[str, str]]:
    """Say which columns of a file were used and left, in pairs of a title and a line of text."""
    roles = file.columns.items()
    yield "File", file.file
    yield "Used", "; ".join(f"{role} = {_listed(own, _MOST_HEADINGS)}" for role, own in roles)
    yield "Left", _listed(file.unused, _MOST_HEADINGS) or "no column"
    if "t" in file.columns:
        unit = file.units.get("t", "the model's unit, since the file states none")
        yield "Times", f"in {unit}" + f" from {file.start}" * bool(file.start)


def _listed(items: Sequence[object], most: int) -> str:
    more = len(items) - most
    return ", ".join(map(str, items[:most])) + f" and {more} more" * (more > 0)
