"""Where the ground's surface is, from the electrodes on it and below it."""

from collections.abc import Callable

from pdeland.errors import InputError
from pdeland.spaces.base import Array

import numpy as np
from scipy.spatial import KDTree

# An electrode with another above it at a steeper slope than this (65°) is in a borehole.
_STEEPEST_GROUND = 2.15
# Heights that differ by less than this share of the electrodes' spacing are the same.
_LEVEL = 1e-3
# Points closer than this share of it, as where two lines cross, show one place on the surface.
_NEAR = 0.25
# An electrode this many usual spacings from all others may stand for a remote one.
_LONE = 10.0
# Interpolating a surface in 3-D takes a dense solve with its points.
_MOST_POINTS = 3000


def spacings(electrodes: Array) -> Array:
    """Return each electrode's distance from the nearest one at another place."""
    distinct = np.unique(electrodes, axis=0)
    if len(distinct) < 2:
        raise InputError("All electrodes are at one place. Check their coordinates.")
    return KDTree(distinct).query(electrodes, k=2)[0][:, 1]


def outlying(electrodes: Array) -> Array:
    """Tell which electrodes are lone poles, further from any other than the rest's half-length."""
    gaps = spacings(electrodes)
    is_lone = gaps > _LONE * np.median(gaps)
    return is_lone & (gaps > np.linalg.norm(np.ptp(electrodes[~is_lone], axis=0)) / 2)


def interpolated(points: Array) -> Callable[[Array], Array]:
    """Return the elevation at rows of map coordinates. It levels out beyond the points."""
    places, rows = np.unique(points[:, :-1], axis=0, return_index=True)
    heights = points[rows, -1]
    if not np.ptp(heights):
        return lambda at: np.full(len(at), heights[0])
    if places.shape[1] == 1:
        return lambda at: np.interp(at[:, 0], places[:, 0], heights)
    from scipy.interpolate import RBFInterpolator

    nearby = 50 if len(places) > _MOST_POINTS else None
    return RBFInterpolator(places, heights, kernel="linear", degree=0, neighbors=nearby)


def _outcrops(electrodes: Array, spacing: float) -> tuple[Array, Array]:
    """Tell which electrodes are on open ground, and which are the highest of a borehole."""
    rises = electrodes[:, -1] - electrodes[:, -1, None]
    runs = np.linalg.norm(electrodes[:, :-1] - electrodes[:, None, :-1], axis=-1)
    above = rises > np.maximum(_STEEPEST_GROUND * runs, _NEAR * spacing)
    is_covered = above.any(axis=1)
    nearest = np.where(above, np.hypot(rises, runs), np.inf).argmin(axis=1)
    is_top = np.isin(np.arange(len(electrodes)), nearest[is_covered]) & ~is_covered
    return ~is_covered & ~is_top, is_top


def _is_steep(points: Array, pairs: Array) -> Array:
    steps = points[pairs[:, 0]] - points[pairs[:, 1]]
    return np.abs(steps[:, -1]) > np.linalg.norm(steps[:, :-1], axis=1) / 2


class Terrain:
    """The surface through the electrodes that are not in boreholes.

    Args:
        electrodes: A row for each, with the elevation last.
        surface: The elevation of a level surface, or further points on the surface.

    Attributes:
        elevation: Gives the surface's height at rows of map coordinates.
        depths: Each electrode's, below the surface.
        is_level: Whether the surface is a horizontal plane.
        notes: What was assumed, in sentences.
    """

    def __init__(self, electrodes: Array, surface: float | Array | None = None) -> None:
        self.notes: list[str] = []
        spacing = float(np.median(spacings(electrodes)))
        if surface is not None and not np.ndim(surface):
            points = np.append(electrodes[0, :-1], surface)[None]
        else:
            points = self._points(electrodes, surface, spacing)
        is_given = KDTree(points).query(electrodes)[0] == 0
        later = KDTree(points[:, :-1]).query_pairs(_NEAR * spacing, output_type="ndarray")
        points = np.delete(points, later[_is_steep(points, later), 1], axis=0)
        self.is_level = bool(np.ptp(points[:, -1]) <= _LEVEL * spacing)
        self.elevation = interpolated(points[:1] if self.is_level else points)
        depths = self.elevation(electrodes[:, :-1]) - electrodes[:, -1]
        depths[is_given] = 0.0
        if depths.min() < -_NEAR * spacing:
            raise InputError(
                f"Electrode {depths.argmin() + 1} is {-depths.min():.3g} m above the surface. "
                "Elevations count upwards: check their signs, and surface."
            )
        self.depths = np.where(depths > _LEVEL * spacing, depths, 0.0)

    def _points(self, electrodes: Array, given: Array | float | None, spacing: float) -> Array:
        is_open, is_top = _outcrops(electrodes, spacing)
        points, tops = electrodes[is_open], electrodes[is_top]
        if isinstance(given, np.ndarray):
            # Where both give a height, the electrode's counts.
            gaps = KDTree(points[:, :-1]).query(given[:, :-1])[0] if len(points) else np.inf
            points = np.vstack([points, given[np.broadcast_to(gaps > _NEAR * spacing, len(given))]])
        if not len(tops):
            return points
        if not len(points) or (given is None and electrodes[:, -1].max() < 0 and len(points) < 3):
            level = max(0.0, electrodes[:, -1].max())
            self.notes.append(
                f"All electrodes are in boreholes, so the surface was put at the elevation "
                f"{level:g}. If it is elsewhere, set surface."
            )
            return np.append(electrodes[0, :-1], level)[None]
        if given is None:
            self.notes.append(
                "Electrodes that lie steeply below others were taken to be in boreholes. If they "
                "are on a cliff, give a mesh of your own."
            )
        # A borehole's highest electrode may be one of those along the surface.
        depths = interpolated(points)(tops[:, :-1]) - tops[:, -1]
        return np.vstack([points, tops[depths < _NEAR * spacing]])
