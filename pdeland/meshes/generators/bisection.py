"""Graded meshes of simplices, made by halving edges."""

import itertools
from collections.abc import Callable

import numpy as np


class _Lattice:
    """Packs a vertex into one whole number, such that a midpoint's is the mean of its ends'."""

    def __init__(self, dimension: int) -> None:
        self._bits = 63 // dimension
        self._shifts = self._bits * np.arange(dimension)
        self.steps = 1 << (self._bits - 2)

    def packed(self, whole: np.ndarray) -> np.ndarray:
        return (whole + 1) * self.steps @ (1 << self._shifts)

    def unpacked(self, keys: np.ndarray) -> np.ndarray:
        return (keys[..., None] >> self._shifts) % (1 << self._bits) / self.steps - 1


def _edges(corners: int) -> np.ndarray:
    return np.array(list(itertools.combinations(range(corners), 2)))


def graded_half_space(
    dimension: int, is_too_large: Callable[[np.ndarray, np.ndarray], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Mesh the box from −1 to 1 along each axis, but from 0 to 1 along the last.

    This is Maubach's bisection of Kuhn's simplices. The cells never get flatter, have no hanging
    vertices, and do not cross the grid of cubes of their own size.

    Args:
        dimension: 2 or 3.
        is_too_large: Tells which cells to halve, from their corners (by cell, corner and axis)
            and their sizes. A size is the side of the cube that a cell comes from, times
            2^(−1/dimension) for each halving since.

    Returns:
        The vertices, and each cell's.
    """
    steps = np.array(list(itertools.permutations(np.eye(dimension, dtype=np.int64))))
    lattice = _Lattice(dimension)
    paths = np.concatenate([0 * steps[:, :1], steps.cumsum(axis=1)], axis=1)
    mirrors = itertools.product(*[(1, -1)] * (dimension - 1), (1,))
    cells = lattice.packed(np.concatenate([paths * mirror for mirror in mirrors]))
    halvings, fresh = np.zeros(len(cells), dtype=int), len(cells)
    first, second = _edges(dimension + 1).T
    middles = np.empty(0, dtype=np.int64)
    while fresh:
        marked = np.zeros(len(cells), dtype=bool)
        if len(middles):
            wanted = cells[:, first] // 2 + cells[:, second] // 2
            found = middles[np.minimum(np.searchsorted(middles, wanted), len(middles) - 1)]
            marked = (found == wanted).any(axis=1)
        sizes = 2.0 ** (-halvings[-fresh:] / dimension)
        can_halve = sizes * lattice.steps >= 8
        marked[-fresh:] |= can_halve & is_too_large(lattice.unpacked(cells[-fresh:]), sizes)
        parents, counts = cells[marked], halvings[marked]
        # The edge from the first corner to this one is cut.
        end = (dimension - counts % dimension)[:, None]
        middle = parents[:, :1] // 2 + np.take_along_axis(parents, end, axis=1) // 2
        corner = np.arange(dimension + 1)
        near = np.where(corner == end, middle, parents)
        far = np.where(corner < end, np.roll(parents, -1, axis=1), near)
        cells = np.concatenate([cells[~marked], near, far])
        halvings = np.concatenate([halvings[~marked], counts + 1, counts + 1])
        middles, fresh = np.union1d(middles, middle), 2 * len(parents)
    keys, numbers = np.unique(cells, return_inverse=True)
    return lattice.unpacked(keys), numbers.reshape(cells.shape)


def cut_at(points: np.ndarray, cells: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    """Split simplices so that none crosses the plane where the last coordinate is `level`."""
    edges = _edges(cells.shape[1])
    # A vertex that nearly lies in the plane is moved there, which avoids slivers.
    heights = points[:, -1] - level
    spans = np.full(len(points), np.inf)
    np.minimum.at(spans, cells, np.ptp(heights[cells], axis=1)[:, None])
    points = points.copy()
    points[(np.abs(heights) < 0.1 * spans) & (points[:, -1] > 0), -1] = level
    heights = points[:, -1] - level

    def crossing(cells: np.ndarray) -> np.ndarray:
        ends = np.sort(cells[:, edges], axis=-1)
        is_old = ends[..., 1] < len(heights)
        crosses = is_old & (heights[np.where(is_old[..., None], ends, 0)].prod(axis=-1) < 0)
        return np.where(crosses, ends[..., 0] * len(heights) + ends[..., 1], -1)

    keys = np.setdiff1d(crossing(cells), [-1])
    low, high = np.divmod(keys, len(heights))
    share = (heights[low] / (heights[low] - heights[high]))[:, None]
    added = (1 - share) * points[low] + share * points[high]
    added[:, -1] = level
    # Neighbours cut their edges in the same order, so their faces match.
    while (split := (crossed := crossing(cells)).max(axis=1) >= 0).any():
        ends, rows = edges[crossed[split].argmax(axis=1)], np.arange(split.sum())
        middle = len(points) + np.searchsorted(keys, crossed[split].max(axis=1))
        halves = [cells[split], cells[split]]
        for half, end in zip(halves, ends.T, strict=True):
            half[rows, end] = middle
        cells = np.concatenate([cells[~split], *halves])
    return np.vstack([points, added]), cells
