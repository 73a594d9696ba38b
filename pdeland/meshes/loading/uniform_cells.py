"""Making a file's cells alike: completing serendipity cells and splitting quadrilaterals."""

from pdeland.meshes.shapes import QUADRILATERAL, CellShape, add_midpoint_nodes

import numpy as np

# The two triangles of a nine-node quadrilateral, for the diagonals 0–3 and 1–2.
_HALVES = np.array(
    [
        [[0, 1, 3, 6, 8, 4], [0, 3, 2, 7, 5, 8]],
        [[0, 1, 2, 8, 5, 4], [1, 3, 2, 7, 8, 6]],
    ]
)


def complete_serendipity(
    shape: CellShape, values: np.ndarray, cells: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give 8- and 20-node cells their face and centre nodes, which leaves their shape as it is.

    Args:
        shape: A quadrilateral or a hexahedron.
        values: A row for each node: its coordinates, and anything else to interpolate.
        cells: The serendipity cells.

    Returns:
        The values with rows for the new nodes, and the 9- or 27-node cells.
    """
    edges, *levels = shape.midpoint_entities
    completed, origins = add_midpoint_nodes(cells, levels, len(values))
    rows = [values]
    for level, first in zip(levels, origins, strict=True):
        inner_edges = [np.flatnonzero(np.isin(edges, entity).all(axis=1)) for entity in level]
        owners, local = np.divmod(first, len(level))
        corners = values[cells[owners[:, None], level[local]]]
        midpoints = values[cells[owners[:, None], shape.corners + np.array(inner_edges)[local]]]
        # The serendipity basis at the centre of a square or a cube.
        edge_weight = 1 / 2 if level.shape[1] == QUADRILATERAL.corners else 1 / 4
        rows.append(edge_weight * midpoints.sum(axis=1) - corners.sum(axis=1) / 4)
    return np.vstack(rows), completed


def split_quadrilaterals(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Return two triangles for each quadrilateral, in turn, cut along its better diagonal."""
    corners = points[cells[:, _HALVES[..., :3]], :2]
    areas = np.linalg.det(corners[..., 1:, :] - corners[..., :1, :])
    # The product is largest for even halves, and negative for a diagonal outside the cell.
    diagonals = areas.prod(axis=2).argmax(axis=1)
    width = 3 if cells.shape[1] == QUADRILATERAL.corners else 6
    halves = _HALVES[diagonals, :, :width]
    return cells[np.arange(len(cells))[:, None, None], halves].reshape(-1, width)
