"""report.html: one page with no scripts and no links to other files."""

import base64
import io
import warnings
from collections.abc import Iterator, Mapping
from html import escape
from importlib.resources import files
from itertools import combinations
from typing import Any

from pdeland.report.data_files import usage_lines
from pdeland.report.estimate import INFORMED, WEAK_SENSITIVITY
from pdeland.report.html.figures import Figures
from pdeland.report.html.maps import Maps
from pdeland.report.outcome import Outcome
from pdeland.report.plotting.panels import PANEL_INCHES
from pdeland.report.wording import fit_sentence, stated_number

import numpy as np
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox
from PIL import Image, ImageOps

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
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


def _png(figure: Figure) -> bytes:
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
    return picture.getvalue()


def _figure(figure: Figure, title: str, caption: str) -> str:
    wide = ' class="wide"' * (float(figure.get_figwidth()) > 1.5 * PANEL_INCHES[0])
    source = base64.b64encode(_png(figure)).decode()
    return (
        f'<figure{wide}><img alt="{escape(title)}" src="data:image/png;base64,{source}">'
        f"<figcaption><b>{escape(title)}.</b> {escape(caption)}</figcaption></figure>"
    )


def _table(rows: Mapping[str, Any]) -> str:
    cells = (
        f"<tr><th>{escape(name)}</th>"
        f"<td>{escape(f'{value:.6g}' if isinstance(value, float) else str(value))}</td></tr>"
        for name, value in rows.items()
        if value is not None
    )
    return f"<table>{''.join(cells)}</table>"


def _section(title: str, *parts: str) -> str:
    return f'<h2>{title}</h2>\n<div class="grid">{"\n".join(parts)}</div>'


def _flattened(value: Any, path: str = "") -> Iterator[tuple[str, Any]]:
    if path == "experiment":
        value = dict(enumerate(value, start=1))
    if not isinstance(value, dict):
        yield path, value
        return
    for name, entry in value.items():
        yield from _flattened(entry, f"{path}.{name}".lstrip("."))


def _verdict(summary: dict[str, Any]) -> str:
    notes = "".join(f"<li>{escape(n)}</li>" for n in summary["concerns"] + summary["warnings"])
    return (
        f'<div class="verdict {summary["grade"]}"><p><strong>{escape(summary["verdict"])}</strong>'
        f"</p><p>{escape(summary['message'])} {escape(fit_sentence(summary))}</p>"
        f"{f'<ul>{notes}</ul>' if notes else ''}</div>"
    )


def _reconstruction(figures: Figures, maps: Maps) -> list[str]:
    estimate, note = maps.estimate, figures.unknown_note
    if len(maps.views["solution"]) == 3 and not note:
        note = " The cuts meet at its strongest feature."
    caption = (
        f"From {estimate.range[0]:.4g} to {estimate.range[1]:.4g}. Other fields fit the readings "
        f"too, and detail finer than they resolve is smoothed away.{note}"
    )
    comparison = ""
    if estimate.error is not None:
        comparison = (
            f" The result is {estimate.error:.1%} from the truth, in L². That means something only "
            "if the readings were simulated from it."
        )
    title, caption = f"Reconstructed {maps.label}", caption + comparison * maps.is_line
    parts = [_figure(figures.unknown(maps, "solution"), title, caption)]
    if comparison and not maps.is_line:
        parts.append(_figure(figures.unknown(maps, "truth"), "Stated truth", comparison.strip()))
    if estimate.has_bars and not maps.is_line:
        caption = "Half the width of the 95% interval at each place. uncertainty.csv has its ends."
        parts.append(_figure(maps.interval(), "Error bars", caption))
    if estimate.has_bars:
        caption = (
            "Near 1 the readings decide the result, and near 0 the start does. It is above "
            f"{INFORMED:g} on {estimate.informed_share:.0%} of the unknown's region."
        )
        parts.append(_figure(maps.informed(), "Where the data has informed it", caption))
    caption = (
        "Where it is low the readings say little, and the result stays near its initial value. "
        f"It is below {WEAK_SENSITIVITY:g} of its mean on {estimate.weak_share:.0%} of the "
        "unknown's region."
    )
    return [*parts, _figure(maps.sensitivity(), "Sensitivity", caption)]


def _unknown_numbers(summary: dict[str, Any]) -> str:
    names, rows = list(summary["numbers"]), summary["correlations"]
    values = {name: stated_number(own) for name, own in summary["numbers"].items()}
    pairs = {
        f"Correlation of {names[i]} and {names[j]}": f"{rows[i][j]:.2f}"
        for i, j in combinations(range(len(rows)), 2)
    }
    return _section("Unknown numbers", *map(_table, filter(None, [values, pairs]))) if names else ""


def _unknowns(figures: Figures, summary: dict[str, Any]) -> str:
    parts = [_unknown_numbers(summary)]
    for maps in figures.maps:
        title = f"Reconstruction{f': {escape(maps.label)}' * (len(figures.maps) > 1)}"
        parts.append(_section(title, *_reconstruction(figures, maps)))
    if bars := summary["uncertainty"]:
        parts.append(
            f"<p><b>The data has resolved about {bars['resolved']:.0f} independent numbers.</b> "
            f"{escape(bars['assumptions'])}</p>"
        )
    return "\n".join(parts)


def _distrusted(summary: dict[str, Any]) -> str:
    rows = {
        f"{number}. {own['file']}{f', row {own["row"]}' * bool(own['row'])}": ", ".join(
            f"{name} = {value}" for name, value in own.items() if name not in ("file", "row")
        )
        for number, own in enumerate(summary["distrusted"][:_MOST_DISTRUSTED], start=1)
    }
    if (more := len(summary["distrusted"]) - len(rows)) > 0:
        rows[f"{more} more"] = "See fit.csv."
    return _section("Distrusted readings", _table(rows)) if rows else ""


def _fit(figures: Figures, outcome: Outcome) -> list[str]:
    parts = [
        _figure(figures.residual_map(), figures.residual_title, figures.residual_note),
        _figure(figures.fit(), "Fit", "Each reading, and the model's prediction of it."),
        _figure(figures.histogram(), "Histogram of residuals", "The curve is Gaussian noise."),
        _figure(figures.history(), "History", "The residual need not fall at every step."),
    ]
    if "t" in outcome.fit:
        caption = "Readings (dots) and predictions (lines) at the sensors with the most signal."
        parts.append(_figure(figures.series(), "Time series", caption))
    return parts


def _numbers(summary: dict[str, Any]) -> dict[str, Any]:
    return {
        "Status": summary["status"] + " (heuristic stop)" * summary["heuristic"],
        "Iterations": summary["iterations"],
        "Readings used": summary["readings"],
        "Readings dropped": summary["dropped_readings"] or None,
        "Noise": summary["noise_origin"],
        "Deviation of a reading": summary["noise_std"],
        "χ², the mean of (residual/deviation)²": summary["chi_squared"],
        "Numbers taken from the data by the fit": summary["degrees_of_freedom"],
        "RMS residual": summary["residual_rms"],
        "Correlation of neighbouring residuals": summary["residual_correlation"],
        "Residual norm": summary["residual_norm"],
        "Noise level δ": summary["noise_level"],
        "Target τδ": summary["threshold"],
        "Penalty": summary["penalty"],
        "Penalty weight β": summary["beta"],
        "Mesh": f"{summary['mesh']['cells']:,} {summary['mesh']['cell_type']} cells",
        **{name.replace("_", " ").capitalize(): own for name, own in summary["findings"].items()},
        "Iterating took": f"{summary['seconds']:.1f} s on {summary['ranks']} rank(s)",
    }


def _columns(summary: dict[str, Any]) -> str:
    tables = [_table(dict(usage_lines([entry]))) for entry in summary["data_files"]]
    return _section("Columns of the readings", *tables) if tables else ""


def report_html(outcome: Outcome, figures: Figures, summary: dict[str, Any]) -> str:
    """Return the page. Involves no other rank."""
    equation = outcome.problem.settings.kind.equation
    style = (files(__package__) / "report.css").read_text(encoding="utf-8")
    title = escape(f"Reconstruction of the {figures.name}")
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<title>{title}</title>
<style>{style}</style>
</head>
<body>
<h1>{title}</h1>
<p class="quiet">{escape(summary["problem"])} · {escape(equation)}</p>
{_verdict(summary)}
{_unknowns(figures, summary)}
{_section("Fit", *_fit(figures, outcome))}
{_distrusted(summary)}
{_columns(summary)}
{_section("Numbers and versions", _table(_numbers(summary)), _table(summary["versions"]))}
{_section("Settings", _table(dict(_flattened(summary["settings"]))))}
</body>
</html>
"""
