"""The pictures of a geoelectric survey: sections and pseudosections."""

from pdeland.meshes.generators.terrain import outlying, spacings
from pdeland.models.resistivity import Resistivity
from pdeland.models.resistivity.readings import median_depths
from pdeland.report.html.figures import Figures
from pdeland.report.html.maps import Maps
from pdeland.report.outcome import Outcome
from pdeland.report.plotting.panels import PANEL_INCHES, use_plain_numbers
from pdeland.report.plotting.patches import Patches, gather_patches, strongest_feature
from pdeland.spaces.base import Array

import numpy as np
from dolfinx import fem
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation
from scipy.spatial import KDTree

# The darkest ends are left out, since both would fade to the same grey.
_COLOURS = ListedColormap(colormaps["turbo"](np.linspace(0.06, 0.94, 256)))
_WIDTH = 2 * PANEL_INCHES[0]
# Colours fade between these changes of the readings, in deviations, when a block's ρ is doubled.
_UNSEEN, _SEEN = 0.5, 5.0
_FAINTEST = 0.12
# A 3-D survey is cut at these shares of the greatest pseudo-depth.
_LEVELS = (0.2, 0.6, 1.1)


def _colour_bar(
    figure: Figure, panels: Array, norm: Normalize, colours: Colormap | str, label: str
) -> None:
    bar = figure.colorbar(ScalarMappable(norm, colours), ax=list(np.ravel(panels)), fraction=0.04)
    bar.set_label(label, parse_math=False)
    if isinstance(norm, LogNorm):
        use_plain_numbers(bar.ax.yaxis)


def _log_scale(values: Array) -> LogNorm:
    low, high = np.quantile(values, [0.001, 0.999])
    spare = max(1.0, 1.2 * np.sqrt(low / high))
    return LogNorm(low / spare, high * spare)


class SurveyFigures(Figures):
    residual_title = "Pseudosections"

    def __init__(self, outcome: Outcome, model: Resistivity) -> None:
        super().__init__(outcome)
        self.unknown_note = "The colours fade where the readings say little. Dots are electrodes."
        self.residual_note = (
            "Each reading's apparent resistivity. Patches of one sign among the residuals are "
            "signal that the fit missed."
        )
        self._model, self._survey = model, model.survey
        self._used = outcome.problem.noise.weights > 0
        self._depths = median_depths(self._survey)[self._used]
        electrodes, terrain = self._survey.electrodes, self._model.ground.terrain
        self._is_profile = electrodes.shape[1] == 2
        self._spacing = float(np.median(spacings(electrodes)))
        stacked = len(np.unique(electrodes[:, :-1], axis=0)) < len(electrodes)
        self._has_boreholes = bool(terrain.depths.any()) if terrain else stacked
        self._has_boreholes |= self._model.is_closed
        fields = {"solution": outcome.solution, "visibility": self._visibility()}
        if "truth" in outcome.estimates[0].arrays:
            fields["truth"] = outcome.estimates[0].function("truth")
        self._planes = self._chosen_planes(fields["visibility"])
        self._cuts = {
            name: [cut for plane in self._planes if (cut := gather_patches(field, plane))]
            for name, field in fields.items()
        }

    def _visibility(self) -> fem.Function:
        """Return from 0 to 1 how well a block shows that is a quarter as wide as it is far away."""
        space, fit = self._model.domain, self._outcome.fit
        std = np.ones(len(self._used))
        std[self._used] = fit.get("std", np.sqrt(np.mean(fit["residual"] ** 2)) or 1.0)
        coverage = space.array(
            self._model.coverage(np.log(space.array(self._outcome.solution)), std)
        )
        places = space.layout.coordinates
        widths = np.maximum(KDTree(self._survey.electrodes).query(places)[0] / 4, self._spacing)
        changes = np.maximum(np.log(2) * coverage * widths ** places.shape[1], _UNSEEN)
        return space.element(np.minimum(np.log(changes / _UNSEEN) / np.log(_SEEN / _UNSEEN), 1))

    def _chosen_planes(self, visibility: fem.Function) -> list[tuple[str, float] | None]:
        if self._is_profile:
            return [None]
        space, heights = self._model.domain, self._survey.electrodes[:, 2]
        logs, shown = np.log(space.array(self._outcome.solution)), space.array(visibility)
        # The sections meet at the strongest feature among the electrodes, favouring deep ones.
        places, electrodes = space.layout.coordinates, self._survey.electrodes
        is_among = (np.clip(places, electrodes.min(0), electrodes.max(0)) == places)[:, :2].all(1)
        gaps = KDTree(electrodes).query(places)[0]
        contrast = (logs - np.nanmedian(self._model.data)) * shown * is_among * gaps
        x, y, _ = strongest_feature(space.element(contrast))
        levels = np.median(heights) - np.array(_LEVELS) * self._depths.max()
        if self._has_boreholes:
            levels = np.quantile(heights, [0.8, 0.5, 0.2])
        low, high = np.array(self._outcome.problem.context.domain.describe()["bounding_box"])[:, 2]
        return [*(("z", float(z)) for z in np.clip(levels, low, high)), ("y", y), ("x", x)]

    def _draw_cut(self, axes: Axes, cut: Patches, shown: Array, norm: LogNorm) -> None:
        if len(cut.values):
            x, y = cut.corners.reshape(-1, 2).T
            triangles = Triangulation(x, y, np.arange(len(x)).reshape(-1, 3))
            picture = axes.tripcolor(triangles, x, shading="gouraud", rasterized=True)
            strength = _FAINTEST + (1 - _FAINTEST) * shown.reshape(-1, 1)
            picture.set_array(None)
            picture.set_facecolor(1 - strength * (1 - _COLOURS(norm(cut.values.ravel()))))
        electrodes = self._survey.electrodes[~outlying(self._survey.electrodes)]
        electrodes = electrodes[:, ["xyz".index(axis) for axis in cut.axes]]
        size = np.clip(150 / len(electrodes), 0.7, 3)  # Many dots would hide the picture.
        axes.plot(*electrodes.T, "k.", markersize=size, clip_on=False)
        axes.margins(0)
        if self._model.ground.terrain is None and not self._model.is_closed and len(cut.values):
            # A mesh of the user's goes far beyond what the survey sees.
            reach, corners = 2 * self._depths.max(), cut.corners.reshape(-1, 2)
            low = np.maximum(electrodes.min(axis=0) - reach, corners.min(axis=0))
            high = np.minimum(electrodes.max(axis=0) + reach, corners.max(axis=0))
            axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
        is_map = self._survey.is_body or (not self._is_profile and cut.axes[1] == "y")
        axes.set(xlabel=f"{cut.axes[0]} (m)", ylabel="y (m)" if is_map else "elevation (m)")
        (left, right), (bottom, top) = axes.get_xlim(), axes.get_ylim()
        # A very long profile is stretched in height.
        axes.set_aspect(max(1.0, (right - left) / (top - bottom) / 8))

    def unknown(self, maps: Maps, name: str) -> Figure:
        """The "solution", faded where the data says little, or the "truth" in the same colours."""
        shown = [cut.values for cut in self._cuts["visibility"]]
        values = np.concatenate([cut.values.ravel() for cut in self._cuts["solution"]])
        informed = np.concatenate([own.ravel() for own in shown]) >= 0.5
        norm = _log_scale(values[informed] if informed.any() else values)
        figure = Figure(
            figsize=(_WIDTH, 4.2 if self._is_profile else 7.5),
            layout="compressed" if self._is_profile else "constrained",
        )
        mosaic = "a" if self._is_profile else "aabbcc;aabbcc;dddeee"
        panels = [axes for _, axes in sorted(figure.subplot_mosaic(mosaic).items())]
        for axes, plane, cut, own in zip(
            panels, self._planes, self._cuts[name], shown, strict=True
        ):
            self._draw_cut(axes, cut, own if name == "solution" else np.ones(cut.values.size), norm)
            if plane:
                axes.set_title(f"{plane[0].replace('z', 'elevation')} = {plane[1]:.1f} m")
        _colour_bar(figure, np.array(panels), norm, _COLOURS, self.name)
        return figure

    def _layout(self) -> tuple[list[tuple[str, Array]], Array, tuple[str, str]]:
        """Return each column's title and readings, where readings are drawn, and the axes."""
        everything = [("", np.arange(len(self._depths)))]
        if self._has_boreholes:
            abmn = self._survey.abmn[self._used]
            pairs = [np.unique(p, axis=0, return_inverse=True)[1] for p in np.hsplit(abmn, 2)]
            return everything, np.column_stack(pairs) + 1, ("current pair", "potential pair")
        is_near = ~np.append(True, outlying(self._survey.electrodes))[self._survey.abmn]
        middles = np.nanmean(np.where(is_near[..., None], self._survey.positions, np.nan), axis=1)
        middles = middles[self._used]
        if self._is_profile:
            places = np.column_stack([middles[:, 0], self._depths])
            return everything, places, ("x (m)", "pseudo-depth (m)")
        levels = np.unique(
            np.quantile(self._depths, [1 / 8, 3 / 8, 5 / 8, 7 / 8], method="nearest")
        )
        nearest = np.abs(self._depths[:, None] - levels).argmin(axis=1)
        columns = [
            (f" near {at:.2g} m", np.flatnonzero(nearest == k)) for k, at in enumerate(levels)
        ]
        return columns, middles[:, :2], ("x (m)", "y (m)")

    def residual_map(self) -> Figure:
        """The measured and the predicted apparent resistivities, and their difference."""
        fit, (columns, places, names) = self._outcome.fit, self._layout()
        norm = _log_scale(fit["measured"])
        rows: dict[str, tuple[Array, Normalize, Colormap | str]] = {
            "measured": (fit["measured"], norm, _COLOURS),
            "predicted": (fit["predicted"], norm, _COLOURS),
            "residual": (self._outcome.scaled_residual, self._residual_scale, "RdBu_r"),
        }
        figure = Figure(figsize=(_WIDTH, 7.5), layout="constrained")
        panels = figure.subplots(3, len(columns), sharex=True, sharey=True, squeeze=False)
        size = float(np.clip(40_000 / len(places), 3, 90 if len(columns) == 1 else 30))
        for row, (title, (values, scale, colours)) in zip(panels, rows.items(), strict=True):
            for axes, (where, own) in zip(row, columns, strict=True):
                style = {"norm": scale, "cmap": colours, "marker": "s", "linewidths": 0}
                axes.scatter(*places[own].T, size, values[own], **style)
                axes.set(title=title + where, xlabel=names[0], ylabel=names[1], facecolor="0.85")
                axes.label_outer()
        if self._is_profile and not self._has_boreholes:
            panels[0, 0].set_ylim(1.08 * self._depths.max(), 0)
        _colour_bar(figure, panels[:2], norm, _COLOURS, "apparent resistivity (Ωm)")
        _colour_bar(figure, panels[2], *rows["residual"][1:], self._residual_label)
        return figure
