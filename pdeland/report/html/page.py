"""report.html: one page with no scripts and no links to other files."""

import base64
import io
import warnings
from collections.abc import Iterator
from itertools import combinations

from pdeland.methods.verdict.diagnosis import INFORMED
from pdeland.report.estimate import WEAK_SENSITIVITY
from pdeland.report.html.figures import Figures
from pdeland.report.outcome import Outcome
from pdeland.report.plotting.panels import PANEL_INCHES
from pdeland.report.results.summary import Outlier, Summary
from pdeland.report.wording import message_with_fit, model_lines, stated_number, usage_lines

import jinja2
import numpy as np
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox
from PIL import Image, ImageOps

_MOST_DISTRUSTED = 100
_DPI = 125
# Labels and colour bars may reach this far beyond a figure, in inches: left, below, right, above.
_OVERHANG = np.array([[-0.6, -0.3], [1.2, 0.3]])
_BORDER_PIXELS = 10


def figures_of(outcome: Outcome) -> Figures:
    """Return the pictures for the problem's kind. Every rank must call this."""
    if model := outcome.problem.settings.kind.survey_model(outcome.problem.context):
        from pdeland.report.html.survey_figures import SurveyFigures  # Its model is slow to load.

        return SurveyFigures(outcome, model)
    return Figures(outcome)


def _png(figure: Figure) -> str:
    """Draw with room to spare and trim the blank, since a tight box would draw everything twice."""
    corners = np.round((figure.bbox_inches.get_points() + _OVERHANG) * _DPI)
    width, height = (corners[1] - corners[0]).astype(int)
    raw, picture = io.BytesIO(), io.BytesIO()
    box = Bbox((corners + np.array([[0], [0.01]])) / _DPI)  # Its size is rounded down.
    with warnings.catch_warnings(action="ignore"):  # The font may lack a label's letters.
        figure.savefig(raw, format="raw", dpi=_DPI, bbox_inches=box)
    image = Image.frombytes("RGBA", (width, height), raw.getvalue()).convert("RGB")
    trimmed = ImageOps.expand(image.crop(ImageOps.invert(image).getbbox()), _BORDER_PIXELS, "white")
    trimmed.save(picture, format="png", compress_level=3)
    return base64.b64encode(picture.getvalue()).decode()


def _flattened(value: object, path: str = "") -> Iterator[tuple[str, object]]:
    if path == "experiment" and isinstance(value, list):
        value = dict(enumerate(value, start=1))
    if not isinstance(value, dict):
        yield path, value
        return
    for name, entry in value.items():
        yield from _flattened(entry, f"{path}.{name}".lstrip("."))


def _correlations(summary: Summary) -> dict[str, str]:
    names, rows = list(summary.numbers), summary.correlations
    return {
        f"Correlation of {names[i]} and {names[j]}": f"{rows[i][j]:.2f}"
        for i, j in combinations(range(len(rows)), 2)
    }


def _outliers(outliers: list[Outlier]) -> dict[str, str]:
    rows = {
        f"{number}. {own.file}{f', row {own.row}' * bool(own.row)}": ", ".join(
            f"{name} = {value}" for name, value in own.place.items()
        )
        for number, own in enumerate(outliers[:_MOST_DISTRUSTED], start=1)
    }
    if (more := len(outliers) - len(rows)) > 0:
        rows[f"{more} more"] = "See fit.csv."
    return rows


def _facts(summary: Summary) -> dict[str, object]:
    return {
        "Status": summary.status + " (heuristic stop)" * summary.heuristic,
        "Iterations": summary.iterations,
        "Readings used": summary.readings,
        "Readings dropped": summary.dropped_readings or None,
        "Noise": summary.noise_origin,
        "Deviation of a reading": summary.noise_std,
        "χ², the mean of (residual/deviation)²": summary.chi_squared,
        "Numbers taken from the data by the fit": summary.degrees_of_freedom,
        "RMS residual": summary.residual_rms,
        "Correlation of neighbouring residuals": summary.residual_correlation,
        "Residual norm": summary.residual_norm,
        "Noise level δ": summary.noise_level,
        "Target τδ": summary.threshold,
        "Penalty": summary.penalty,
        "Penalty weight β": summary.beta,
        "Mesh": f"{summary.mesh['cells']:,} {summary.mesh['cell_type']} cells",
        **{name.replace("_", " ").capitalize(): own for name, own in summary.findings.items()},
        "Iterating took": f"{summary.seconds:.1f} s on {summary.ranks} rank(s)",
    }


def report_html(outcome: Outcome, figures: Figures, summary: Summary) -> str:
    """Return the page. Involves no other rank."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["png"] = _png
    environment.filters["percent"] = lambda share, digits=0: f"{share:.{digits}%}"
    environment.tests["wide"] = lambda figure: figure.get_figwidth() > 1.5 * PANEL_INCHES[0]
    return environment.get_template("report.html").render(
        summary=summary,
        figures=figures,
        equation=outcome.problem.settings.kind.equation,
        has_times="t" in outcome.fit,
        message=message_with_fit(summary),
        model=list(model_lines(summary)),
        numbers={name: stated_number(own) for name, own in summary.numbers.items()},
        correlations=_correlations(summary),
        outliers=_outliers(summary.distrusted),
        files=[dict(usage_lines(own)) for own in summary.data_files],
        facts=_facts(summary),
        settings=dict(_flattened(summary.settings)),
        INFORMED=INFORMED,
        WEAK_SENSITIVITY=WEAK_SENSITIVITY,
    )
