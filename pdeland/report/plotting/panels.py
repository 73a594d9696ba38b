"""Drawing one field, or a run's history, on given axes."""

from collections.abc import Sequence
from typing import Any

from pdeland.errors import InputError
from pdeland.methods.result import Result
from pdeland.report.plotting.embedded import (
    VIEWPOINTS,
    draw_curve,
    draw_in_space,
    seen_along_an_axis,
)
from pdeland.report.plotting.patches import Patches, gather_patches, strongest_feature

import numpy as np
from dolfinx import fem
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.ticker import LogFormatter, MaxNLocator
from matplotlib.tri import Triangulation

PANEL_INCHES = (5.2, 3.8)

# The patches of a 1-D or 2-D field, or of the three cuts of a 3-D one, by title.
type Views = dict[str, Patches]


def draw(
    axes: Axes | None,
    function: fem.Function,
    *,
    plane: tuple[str, float] | None = None,
    **style: Any,
) -> Any:
    """Draw a scalar Function on matplotlib axes. Every rank must call this.

    Args:
        axes: Where to draw. Only rank 0 uses them, so the others may pass None.
        function: Along one axis it is drawn as a line, otherwise in colours. A curve or a surface
            that bends in space needs axes with `projection="3d"`.
        plane: The cut through a 3-D mesh, such as `("z", 0.5)`; by default the middle in z.
        **style: Passed to matplotlib's `plot` or `tripcolor`, such as `cmap`, `vmin` and `vmax`.

    Returns:
        On rank 0 the artist, which a colour bar accepts. None elsewhere.
    """
    patches = gather_patches(function, plane)
    return None if patches is None or axes is None else draw_patches(axes, patches, **style)


def draw_patches(axes: Axes, patches: Patches, **style: Any) -> Any:
    """Draw gathered patches, and return the artist."""
    if axes.name == "3d":
        if len(patches.axes) < 3:
            raise InputError("This field is flat. Draw it on axes without a 3-D projection.")
        return draw_in_space(axes, patches, **style)
    if len(patches.axes) == 3:
        patches = seen_along_an_axis(patches)
    axes.set_xlabel(patches.axes[0])
    if len(patches.axes) == 1:
        ends = patches.corners[..., 0]
        segments = np.argsort(ends.mean(axis=1))
        order = segments[:, None], np.argsort(ends[segments])
        ends, values = ends[order], patches.values[order]
        # A line must not bridge the gap between two parts of a mesh.
        gaps = 2 + 2 * np.flatnonzero(ends[1:, 0] - ends[:-1, 1] > 1e-6 * np.ptp(ends[1:], axis=1))
        return axes.plot(np.insert(ends, gaps, np.nan), np.insert(values, gaps, np.nan), **style)[0]
    axes.set_ylabel(patches.axes[1])
    axes.set_aspect("equal")
    axes.margins(0)
    if not len(patches.values):  # The plane passes between the parts of the mesh.
        return axes.scatter([], [], c=[], **style)
    if patches.dimension == 1:
        return draw_curve(axes, patches, **style)
    if pixels := patches.pixels:
        placing: dict[str, Any] = {"extent": pixels.extent, "origin": "lower"}
        return axes.imshow(pixels.image(patches.values), interpolation="nearest", **placing | style)
    x, y = patches.corners.reshape(-1, 2).T
    triangles = np.arange(len(x)).reshape(-1, 3)
    style.setdefault("rasterized", True)
    mesh = Triangulation(x, y, triangles)
    return axes.tripcolor(mesh, patches.values.ravel(), shading="gouraud", **style)


def gather_views(function: fem.Function, through: Sequence[float] | None = None) -> Views:
    """Return the views on rank 0, and none elsewhere. 3-D cuts meet at `through`."""
    planes: dict[str, tuple[str, float] | None] = {"": None}
    if isinstance(function, fem.Function) and function.function_space.mesh.topology.dim == 3:
        point = strongest_feature(function) if through is None else through
        if len(point) != 3:
            raise InputError(f"through must be a point in 3-D, but it is {through!r}.")
        planes = {f"{a} = {at:.4g}": (a, at) for a, at in zip("xyz", point, strict=True)}
    views = {title: gather_patches(function, plane) for title, plane in planes.items()}
    whole = views.get("")
    if whole is not None and len(whole.axes) == 3 and whole.dimension == 2:
        return dict.fromkeys(VIEWPOINTS, whole)
    return {title: patches for title, patches in views.items() if patches is not None}


def projection(patches: Patches) -> str | None:
    """Return the kind of matplotlib axes that the patches need."""
    return "3d" if len(patches.axes) == 3 else None


def draw_views(panels: Sequence[Axes], views: Views, label: str = "", **style: Any) -> None:
    """Draw each view on its own axes, with one colour bar. `label` is plain text."""
    if len(next(iter(views.values())).axes) == 1:
        draw_patches(panels[0], views[""])
        panels[0].set_ylabel(label, parse_math=False)
        return
    values = np.concatenate([patches.values.ravel() for patches in views.values()])
    values = values[np.isfinite(values)]
    if "norm" not in style and len(values):
        low, high = style.pop("vmin", values.min()), style.pop("vmax", values.max())
        if np.isclose(low, high, rtol=1e-12, atol=0):  # Colours would show rounding errors.
            low, high = low - 0.1 * (abs(low) or 1), high + 0.1 * (abs(high) or 1)
        style["norm"] = Normalize(low, high)
    for axes, (title, patches) in zip(panels, views.items(), strict=True):
        artist = draw_patches(axes, patches, **style)
        axes.set_title(title, parse_math=False)
        if title in VIEWPOINTS:
            axes.view_init(*VIEWPOINTS[title])  # type: ignore[attr-defined]
    add_colour_bar(panels[-1], artist, label)


def add_colour_bar(axes: Axes, artist: ScalarMappable, label: str) -> None:
    """Put a colour bar beside the axes. `label` is plain text."""
    (left, right), (bottom, top) = axes.get_xlim(), axes.get_ylim()
    # Beside a slender mesh, the bar must still be tall enough to read.
    shape = abs((top - bottom) / (right - left)) if axes.get_aspect() == 1 else 1.0
    height, width = max(1.0, 0.45 / shape), 0.04 * max(1.0, shape)
    gap = 0.18 if axes.name == "3d" else width  # The labels of z stand at the right.
    place = axes.inset_axes((1 + gap, (1 - height) / 2, width, height))
    axes.figure.colorbar(artist, cax=place).set_label(label, parse_math=False)
    if isinstance(artist.norm, LogNorm):
        use_plain_numbers(place.yaxis)


def use_plain_numbers(axis: Axis) -> None:
    """Label a log axis without mathtext, which is slow to load."""
    chooser = LogFormatter()
    axis.set_major_formatter("{x:g}")
    chooser.set_axis(axis)
    chooser.set_locs()
    axis.set_minor_formatter(lambda value, _: f"{value:g}" if chooser(value) else "")


def draw_history(axes: Axes, result: Result) -> None:
    """Draw the residual's norm against the iteration, with the target and the chosen iterate."""
    norms = [record.residual_norm for record in result.history]
    axes.plot(norms, marker="." if len(norms) < 60 else "", label="residual")
    if min(norms) > 0:
        axes.set_yscale("log")
        use_plain_numbers(axes.yaxis)
    if result.threshold:
        axes.axhline(result.threshold, color="tab:red", linestyle="--", label="target τδ")
    if result.selected_iteration != result.iterations:
        axes.axvline(result.selected_iteration, color="grey", linestyle=":", label="chosen")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel="iteration", ylabel="norm of the residual")
    axes.legend(loc="upper right")
