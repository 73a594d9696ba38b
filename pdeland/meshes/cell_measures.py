"""The measures of cells and facets, by quadrature in NumPy, which needs no compiled form."""

from collections.abc import Iterator

from pdeland.meshes.shapes import FACET_SHAPE, CellShape

import basix
import numpy as np

_CHUNK = 20_000
# A cell is flat when its Jacobian is this small beside that of a right-angled cell.
_FLATNESS = 1e-13


def cell_measures(shape: CellShape, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Return each cell's length, area or volume, or 0 if it is flat or folds over itself."""
    degree = 1 if cells.shape[1] == shape.corners else 2
    exact_for = shape.dimension * (degree - 1) if shape.is_simplex else shape.dimension * degree
    reference, weights = basix.make_quadrature(shape.cell_type, exact_for)
    measures = []
    for jacobians in _jacobians(shape, points, cells, np.asarray(reference)):
        determinants = np.linalg.det(jacobians)
        smallest = _FLATNESS * np.linalg.norm(jacobians, axis=2).prod(axis=2)
        sound = (determinants > smallest).all(axis=1) | (determinants < -smallest).all(axis=1)
        measures.append(np.where(sound, np.abs(determinants) @ weights, 0.0))
    return np.concatenate(measures)


def side_measures(
    shape: CellShape, points: np.ndarray, cells: np.ndarray, sides: np.ndarray
) -> np.ndarray:
    """Return the length or area of each side (see `Group`). An interval's end counts as 1."""
    measures = np.ones(len(sides))
    if shape.dimension == 1:
        return measures
    is_affine = shape.is_simplex and cells.shape[1] == shape.corners
    reference, weights = basix.make_quadrature(FACET_SHAPE[shape].cell_type, 0 if is_affine else 8)
    owners, local_facets = np.divmod(sides, len(shape.facets))
    for local in np.unique(local_facets):
        corners, chosen = shape.vertices[shape.facets[local]], local_facets == local
        axes = corners[1 : shape.dimension] - corners[0]
        parts = []
        on_facet = corners[0] + reference @ axes
        for jacobians in _jacobians(shape, points, cells[owners[chosen]], on_facet):
            tangents = jacobians @ axes.T
            parts.append(np.sqrt(np.abs(np.linalg.det(tangents.mT @ tangents))) @ weights)
        measures[chosen] = np.concatenate(parts)
    return measures


def _jacobians(
    shape: CellShape, points: np.ndarray, cells: np.ndarray, reference: np.ndarray
) -> Iterator[np.ndarray]:
    """Yield (cell, point, physical axis, reference axis) arrays, some cells at a time."""
    derivatives = shape.basis(1 if cells.shape[1] == shape.corners else 2, reference)[1:]
    for start in range(0, len(cells), _CHUNK):
        nodes = points[cells[start : start + _CHUNK]]
        # Relative positions keep their digits on a mesh that is far from the origin.
        yield np.einsum("cnx,rpn->cpxr", nodes - nodes[:, :1], derivatives, optimize=True)
