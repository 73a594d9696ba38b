"""The pictures of one unknown that is a field, a history or a number for each region."""

from collections.abc import Mapping
from typing import Any

from pdeland.problem.parameters.parameter_types import TimeSeriesParameter
from pdeland.report.estimate import WEAK_SENSITIVITY, Estimate
from pdeland.report.plotting.panels import (
    PANEL_INCHES,
    Views,
    draw_patches,
    draw_views,
    gather_views,
    projection,
    use_plain_numbers,
)
from pdeland.report.plotting.patches import strongest_feature
from pdeland.spaces.base import Array

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

_MOST_MARKED_SENSORS = 600
_SENSITIVITY_RANGE = (WEAK_SENSITIVITY / 4, 5.0)
# An unknown in log scale gets a log axis if its highest value is this many times its lowest.
_LOG_CONTRAST = 2.0


def with_unit(name: str, unit: str | None) -> str:
    return f"{name} ({unit})" if unit else name


class Maps:
    """Every rank must make it, and rank 0 draws.

    Args:
        estimate: The unknown's result.
        units: Those of the coordinates and the time, where the readings state them.
        sensors: A row of coordinates for each reading, or None.

    Attributes:
        views: By the name of the array.
    """

    def __init__(self, estimate: Estimate, units: Mapping[str, str], sensors: Array | None) -> None:
        self.estimate, self._units, self._sensors = estimate, units, sensors
        self.label, self.is_log = estimate.unknown.label, estimate.is_log
        solution = estimate.function("solution")
        is_solid = solution.function_space.mesh.topology.dim == 3
        through = strongest_feature(solution).tolist() if is_solid else None
        shapes = {title: own.sampled() for title, own in gather_views(solution, through).items()}
        self.views = {"solution": shapes}
        for name in [name for name in estimate.arrays if name not in ("solution", "std")]:
            views = gather_views(estimate.function(name), through).items()
            self.views[name] = {title: shapes[title].holding(own.values) for title, own in views}

    @property
    def _roles(self) -> str:
        if isinstance(self.estimate.unknown.parameter, TimeSeriesParameter):
            return "t"
        return next(iter(self.views["solution"].values())).axes

    @property
    def is_line(self) -> bool:
        """Whether it varies along one axis. Then one picture holds its truth and its interval."""
        return len(self._roles) == 1

    def _drawn(self, views: Views, label: str, **style: Any) -> tuple[Figure, Axes]:
        figure = Figure(figsize=(PANEL_INCHES[0] * len(views) ** 0.75, PANEL_INCHES[1]))
        (panels,) = figure.subplots(
            ncols=len(views),
            squeeze=False,
            gridspec_kw={"wspace": 0.35},
            subplot_kw={"projection": projection(next(iter(views.values())))},
        )
        draw_views(panels, views, label, **style)
        for axes, patches in zip(panels, views.values(), strict=True):
            roles = self._roles if self.is_line else patches.axes
            for role, axis in zip(roles, (axes.xaxis, axes.yaxis), strict=False):
                axis.set_label_text(with_unit(role, self._units.get(role)), parse_math=False)
        return figure, panels[0]

    def _values(self, *names: str) -> Array:
        shown = [self.views[name] for name in names if name in self.views]
        return np.concatenate([p.values.ravel() for views in shown for p in views.values()])

    def unknown(self, name: str) -> Figure:
        """The "solution" or the "truth", in the same colours."""
        values = self._values("solution", "truth")
        low, high = values.min(), values.max()
        in_log = self.is_log and 0 < _LOG_CONTRAST * low < high
        style = {"norm": LogNorm(low, high)} if in_log else {"vmin": low, "vmax": high}
        figure, axes = self._drawn(self.views[name], self.label, **style)
        if self.is_line:
            self._add_to_line(axes)
        if self.is_line and in_log:
            axes.set_yscale("log")
            use_plain_numbers(axes.yaxis)
        return figure

    def _add_to_line(self, axes: Axes) -> None:
        result = axes.lines[0]
        result.set_label("result")
        if self.estimate.has_bars:
            ends = [draw_patches(axes, self.views[end][""]) for end in ("lower", "upper")]
            heights = (end.get_ydata() for end in ends)
            style: dict[str, Any] = {"alpha": 0.25, "linewidth": 0, "label": "95% interval"}
            axes.fill_between(result.get_xdata(), *heights, color=result.get_color(), **style)
            for end in ends:
                end.remove()
        if "truth" in self.views:
            draw_patches(axes, self.views["truth"][""], color="black", ls="--", label="truth")
        axes.set_xlabel(with_unit(self._roles, self._units.get(self._roles)), parse_math=False)
        axes.legend(loc=(0, 1.01), ncols=3, frameon=False)

    def interval(self) -> Figure:
        """Half the 95% interval's width. In log scale it is a factor."""
        views = {}
        for title, upper in self.views["upper"].items():
            low, high = self.views["lower"][title].values, upper.values
            with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
                views[title] = upper.holding(
                    np.minimum(np.sqrt(high / low), 1e9) if self.is_log else (high - low) / 2
                )
        widths = np.concatenate([patches.values.ravel() for patches in views.values()])
        style: dict[str, Any] = {"cmap": "cividis", "vmin": float(self.is_log)}
        if self.is_log and widths.max() > _LOG_CONTRAST:
            style = {"cmap": "cividis", "norm": LogNorm(1, widths.max())}
        return self._drawn(views, "within a factor of" if self.is_log else "within ±", **style)[0]

    def informed(self) -> Figure:
        label = "share of the variance removed"
        figure, axes = self._drawn(self.views["informed"], label, vmin=0, vmax=1, cmap="magma")
        if self.is_line:
            axes.set_ylim(0, 1.02)
        return figure

    def sensitivity(self) -> Figure:
        views = {
            title: patches.holding(np.maximum(patches.values, _SENSITIVITY_RANGE[0]))
            for title, patches in self.views["sensitivity"].items()
        }
        norm = LogNorm(*_SENSITIVITY_RANGE)
        figure, axes = self._drawn(views, "sensitivity / its mean", norm=norm, cmap="magma")
        if self.is_line:
            axes.set_ylim(bottom=0)
            axes.axhline(WEAK_SENSITIVITY, color="tab:red", linestyle="--")
        elif self._sensors is not None and self._sensors.shape[1] == 2:
            x, y = np.unique(self._sensors, axis=0).T
            if len(x) <= _MOST_MARKED_SENSORS:
                axes.scatter(x, y, s=7, color="cyan", edgecolors="black", linewidths=0.3)
                axes.legend(axes.collections[-1:], ["sensors"], loc=(0, 1.01), frameon=False)
        return figure
