"""The report's pictures."""

from collections.abc import Iterable

from pdeland.problem.parameters.parameter_types import FieldParameter, NumberParameter
from pdeland.report.html.maps import Maps, with_unit
from pdeland.report.outcome import Outcome
from pdeland.report.plotting.panels import (
    PANEL_INCHES,
    add_colour_bar,
    draw_history,
    draw_patches,
    use_plain_numbers,
)
from pdeland.report.plotting.patches import Patches, gather_patches

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure

_MOST_SERIES = 6
_RESIDUAL_LIMIT = 4.0


def _panel() -> tuple[Figure, Axes]:
    figure = Figure(figsize=PANEL_INCHES)
    return figure, figure.add_subplot()


class Figures:
    """The pictures of a run. Every rank must make it, and rank 0 draws.

    Text from the user's files is never read as mathtext. A kind with pictures of its own has a
    subclass, which `page.figures_of` chooses.

    Attributes:
        maps: The pictures of each unknown that is more than one number.
        name: What the unknowns are called.
        unknown_note: The end of the caption of an unknown's picture.
        residual_title: The title of `residual_map`.
        residual_note: Its caption.
    """

    residual_title = "Map of residuals"

    def __init__(self, outcome: Outcome) -> None:
        self._outcome, self._fit, problem = outcome, outcome.fit, outcome.problem
        self._units, self._axes = problem.readings[0].units, problem.context.axes
        sensors = np.column_stack([self._fit[a] for a in self._axes]) if "x" in self._fit else None
        self.maps = [
            Maps(own, self._units, sensors)
            for own in outcome.estimates
            if type(own.unknown.parameter) is not NumberParameter
        ]
        self._ground = self._whole_mesh() if len(self._axes) == 2 else None
        self._marker = float(np.clip(9000 / len(outcome.scaled_residual), 2, 30))
        limit = max(_RESIDUAL_LIMIT, float(np.quantile(np.abs(outcome.scaled_residual), 0.98)))
        self._residual_scale = Normalize(-limit, limit)
        self._residual_label = "residual / " + ("deviation" if "std" in outcome.fit else "its RMS")
        self.name, self.unknown_note = " and ".join(own.label for own in problem.unknowns), ""
        self.residual_note = (
            "Measured less predicted. Patches of one sign are signal that the fit missed."
        ) + " Seen along z." * ("z" in outcome.fit)

    def _whole_mesh(self) -> Patches | None:
        for maps in self.maps:
            if type(maps.estimate.unknown.parameter) is FieldParameter:
                return maps.views["solution"].get("")
        patches = gather_patches(self._outcome.problem.context.parameter)
        return patches and patches.sampled()

    def _label(self, role: str, name: str | None = None) -> str:
        return with_unit(name or role, self._units.get(role))

    def _name_axes(self, axes: Axes, roles: Iterable[str]) -> None:
        for role, axis in zip(roles, (axes.xaxis, axes.yaxis), strict=False):
            axis.set_label_text(self._label(role), parse_math=False)

    def unknown(self, maps: Maps, name: str) -> Figure:
        """The "solution" or the "truth" of one unknown, in the same colours."""
        return maps.unknown(name)

    def fit(self) -> Figure:
        figure, axes = _panel()
        measured, predicted = self._fit["measured"], self._fit["predicted"]
        axes.plot(measured, predicted, ".", markersize=self._marker**0.5 + 1)
        ends = [measured.min(), measured.max()]
        axes.plot(ends, ends, color="black", linewidth=0.7)
        if self._outcome.problem.readings[0].is_log:
            axes.set(xscale="log", yscale="log")
            use_plain_numbers(axes.xaxis)
            use_plain_numbers(axes.yaxis)
        axes.set_xlabel(self._label("value", "measured"), parse_math=False)
        axes.set_ylabel(self._label("value", "predicted"), parse_math=False)
        return figure

    def series(self) -> Figure:
        """Readings against time, at the sensors with the strongest signal."""
        figure, axes = _panel()
        fit = self._fit
        sensors = self._sensor_of_reading(["experiment", "component", *self._axes])
        strength = np.bincount(sensors, fit["measured"] ** 2)
        for sensor in np.argsort(-strength)[:_MOST_SERIES]:
            rows = np.flatnonzero(sensors == sensor)
            rows = rows[np.argsort(fit["t"][rows])]
            (line,) = axes.plot(fit["t"][rows], fit["predicted"][rows])
            axes.plot(fit["t"][rows], fit["measured"][rows], ".", color=line.get_color())
        axes.set_xlabel(self._label("t"), parse_math=False)
        axes.set_ylabel(self._label("value", "reading"), parse_math=False)
        return figure

    def _sensor_of_reading(self, labels: list[str]) -> np.ndarray:
        codes = [np.unique(self._fit[k], return_inverse=True)[1] for k in labels if k in self._fit]
        return np.unique(np.column_stack(codes), axis=0, return_inverse=True)[1].ravel()

    def residual_map(self) -> Figure:
        """Residuals by place, or by the labels of readings that have no place."""
        fit, residual = self._fit, self._outcome.scaled_residual
        labels = list(self._outcome.problem.readings[0].labels)
        roles = [label for label in labels if label != "component"][:2]
        figure, axes = _panel()
        self._name_axes(axes, roles or ["reading"])
        if len(roles) < 2:
            axes.plot(fit[roles[0]] if roles else range(len(residual)), residual, ".")
            axes.axhline(0, color="black", linewidth=0.7)
            axes.set_ylabel(self._residual_label)
            return figure
        if roles == ["x", "y"] and self._ground:
            draw_patches(axes, self._ground, cmap=ListedColormap(["0.8"]))
            self._name_axes(axes, roles)
        order = np.argsort(np.abs(residual))  # The largest stay in sight.
        dots = axes.scatter(
            fit[roles[0]][order],
            fit[roles[1]][order],
            c=residual[order],
            s=self._marker * 1.5,
            cmap="RdBu_r",
            norm=self._residual_scale,
            linewidths=0,
        )
        if axes.get_aspect() != 1:
            axes.set_facecolor("0.8")
        add_colour_bar(axes, dots, self._residual_label)
        return figure

    def histogram(self) -> Figure:
        figure, axes = _panel()
        residual = self._outcome.scaled_residual
        reach = max(_RESIDUAL_LIMIT, float(np.abs(residual).max()))
        bins = int(np.clip(1.5 * np.sqrt(len(residual)), 10, 60))
        axes.stairs(*np.histogram(residual, bins, (-reach, reach), density=True), fill=True)
        grid = np.linspace(-_RESIDUAL_LIMIT, _RESIDUAL_LIMIT, 200)
        axes.plot(grid, np.exp(-(grid**2) / 2) / np.sqrt(2 * np.pi), color="black")
        axes.set(xlabel=self._residual_label, ylabel="density")
        return figure

    def history(self) -> Figure:
        figure, axes = _panel()
        draw_history(axes, self._outcome.result)
        return figure
