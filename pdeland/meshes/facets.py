"""Which cells share which facets, and finding a file's boundary elements among them."""

from pdeland.meshes.cell_measures import side_measures
from pdeland.meshes.serial import Group
from pdeland.meshes.shapes import CellShape, number_entities

import numpy as np
import scipy.sparse as sp


class Facets:
    """The facets of a serial mesh.

    Attributes:
        corners: Each facet's corner nodes.
        cell_counts: The number of cells at each facet.
    """

    def __init__(self, shape: CellShape, points: np.ndarray, cells: np.ndarray) -> None:
        self._mesh = (shape, points, cells)
        side_corners = cells[:, shape.facets].reshape(-1, shape.facets.shape[1])
        self._first_side, self._of_side = number_entities(side_corners)
        self.corners = side_corners[self._first_side]
        self.cell_counts = np.bincount(self._of_side)

    def find(self, corners: np.ndarray) -> np.ndarray:
        """Return the facet with each row's corners, or -1. A corner of -1 is on no cell."""
        if corners.shape[1] != self.corners.shape[1]:
            return np.full(len(corners), -1)
        near = np.flatnonzero(np.isin(self.corners, corners).all(axis=1))
        first, numbers = number_entities(np.vstack([self.corners[near], corners]) + 1)
        facet_of_row = np.concatenate([near, np.full(len(corners), -1)])
        return facet_of_row[first[numbers[len(near) :]]]

    def among(self, nodes: np.ndarray) -> np.ndarray:
        """Return the exterior facets between `nodes` or, if there are none, the interior ones."""
        facets = np.flatnonzero(np.isin(self.corners, nodes).all(axis=1))
        exterior = facets[self.cell_counts[facets] == 1]
        return exterior if exterior.size else facets

    def group(self, name: str, number: int | None, facets: np.ndarray) -> Group:
        """Return the boundary that consists of `facets`."""
        facets = np.unique(facets)
        sides = np.flatnonzero(np.isin(self._of_side, facets))
        measure = float(side_measures(*self._mesh, self._first_side[facets]).sum())
        is_interior = bool((self.cell_counts[facets] > 1).all())
        return Group(name, number, sides, measure, len(facets), is_interior)

    def suggest_missing_cells(self) -> bool:
        """Tell whether the boundary touches itself, or encloses a hole of one or two cells."""
        from scipy.sparse.csgraph import connected_components

        shape, _, cells = self._mesh
        if shape.dimension == 1:
            return False
        exterior = self.corners[self.cell_counts == 1]
        rims = {2: [[0], [1]], 3: [[0, 1], [0, 2], [1, 2]], 4: [[0, 1], [0, 2], [1, 3], [2, 3]]}
        rim = np.array(rims[exterior.shape[1]])
        _, numbers = number_entities(exterior[:, rim].reshape(-1, rim.shape[1]))
        if np.bincount(numbers).max() > 2:
            return True
        owners = np.arange(len(numbers)) // len(rim)
        incidence = sp.csr_array((np.ones(len(numbers)), (owners, numbers)))
        count, pieces = connected_components(incidence @ incidence.T)
        smallest = np.bincount(pieces).min()
        return bool(count > 1 and len(cells) > 2 and smallest <= 2 * len(shape.facets) - 2)
