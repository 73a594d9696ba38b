"""Drawing curves and surfaces that bend through a plane or through space."""

from typing import Any

from pdeland.errors import warn
from pdeland.report.plotting.patches import Patches

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

# Elevation and azimuth in degrees. Between them they show all of a convex surface.
VIEWPOINTS = {"from above": (30.0, -60.0), "from below, opposite": (-30.0, 120.0)}
_CURVE_WIDTH = 4.0
# No side of the frame is shorter than this share of the longest, so that its ticks can be read.
_THINNEST_FRAME = 0.3


def draw_curve(axes: Axes, patches: Patches, **style: Any) -> LineCollection:
    """Draw a curve in a plane as a coloured line."""
    artist = _coloured(LineCollection, patches, style)
    axes.add_collection(artist)
    axes.update_datalim(_frame(patches, margin=0.05))
    axes.autoscale_view()
    return artist


def draw_in_space(axes: Any, patches: Patches, **style: Any) -> Any:
    """Draw a curve or a surface on 3-D axes, in its true proportions."""
    from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection

    if patches.dimension == 1:
        artist = _coloured(Line3DCollection, patches, style)
    else:
        plain = {"linewidths": 0, "antialiased": False, "rasterized": True}
        artist = _coloured(Poly3DCollection, patches, plain | style)
    axes.add_collection(artist, autolim=False)
    frame = _frame(patches, margin=0.02)
    axes.set(xlim=frame[:, 0], ylim=frame[:, 1], zlim=frame[:, 2])
    axes.set(xlabel="x", ylabel="y", zlabel="z")
    axes.set_box_aspect(frame[1] - frame[0], zoom=0.85)
    sides = frame[1] - frame[0]
    for name, side in zip("xyz", sides, strict=True):
        axes.locator_params(name, nbins=max(2, round(4 * side / sides.max())))
    for axis in (axes.xaxis, axes.yaxis):  # Seen from below, they would run into the title.
        axis.set_ticks_position("lower")
        axis.set_label_position("lower")
    return artist


def seen_along_an_axis(patches: Patches) -> Patches:
    """Project onto flat axes along the thinnest direction, with the nearest patches last."""
    axis = 2 - int(np.argmin(np.ptp(patches.corners, axis=(0, 1))[::-1]))
    warn(
        f"The mesh bends in space, and flat axes show it as seen along {patches.axes[axis]}, which "
        'may hide parts of it. Make the axes with projection="3d", or call plot.'
    )
    order = np.argsort(patches.corners[..., axis].mean(axis=1))
    names = patches.axes.replace(patches.axes[axis], "")
    return Patches(np.delete(patches.corners[order], axis, axis=2), patches.values[order], names)


def _coloured[T](kind: type[T], patches: Patches, style: dict[str, Any]) -> T:
    low, high = style.pop("vmin", None), style.pop("vmax", None)
    if patches.dimension == 1 and not {"lw", "linewidth", "linewidths"} & set(style):
        style |= {"linewidths": _CURVE_WIDTH, "capstyle": "round"}
    artist: Any = kind(patches.corners, **style)  # type: ignore[call-arg]
    artist.set_array(patches.values.mean(axis=1))
    artist.set_clim(low, high)
    return artist


def _frame(patches: Patches, margin: float) -> np.ndarray:
    """Return the lowest and the highest corner of a box around the patches."""
    low, high = patches.corners.min(axis=(0, 1)), patches.corners.max(axis=(0, 1))
    sides = np.maximum(high - low, _THINNEST_FRAME * (high - low).max())
    return (low + high) / 2 + np.outer([-1, 1], sides * (0.5 + margin))
