"""The five reference cells, in Basix's numbering, and the bookkeeping of shared entities."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import basix
import basix.ufl
import numpy as np


@dataclass(frozen=True)
class CellShape:
    """A reference cell.

    Attributes:
        name: Its name in DOLFINx.
        dimension: Its topological dimension.
        corners: Its number of vertices.
        node_counts: The numbers of nodes that cells of order 1 and 2 can have, ascending.
    """

    name: str
    dimension: int
    corners: int
    node_counts: tuple[int, ...]

    @property
    def cell_type(self) -> basix.CellType:
        """Its type in Basix."""
        return basix.CellType[self.name]

    @property
    def is_simplex(self) -> bool:
        """Whether straight cells of this shape are affine."""
        return self.corners == self.dimension + 1

    @functools.cached_property
    def vertices(self) -> np.ndarray:
        """The reference coordinates of its corners."""
        return np.array(basix.geometry(self.cell_type))

    @functools.cached_property
    def facets(self) -> np.ndarray:
        """The corners of each facet."""
        return np.array(basix.topology(self.cell_type)[self.dimension - 1])

    @functools.cached_property
    def midpoint_entities(self) -> list[np.ndarray]:
        """The corners of the edges, faces and interior that carry a node at second order."""
        levels = [np.array(level) for level in basix.topology(self.cell_type)[1:]]
        return levels[:1] if self.is_simplex else levels

    @functools.cached_property
    def quadratic_nodes(self) -> np.ndarray:
        """The reference coordinates of the nodes of a second-order cell."""
        midpoints = [self.vertices[level].mean(axis=1) for level in self.midpoint_entities]
        return np.vstack([self.vertices, *midpoints])

    def basis(self, degree: int, points: np.ndarray) -> np.ndarray:
        """Tabulate the Lagrange basis, as (value and first derivatives, point, node)."""
        element = basix.ufl.element("Lagrange", self.name, degree).basix_element
        return element.tabulate(1, np.ascontiguousarray(points, dtype=float))[..., 0]


POINT = CellShape("point", 0, 1, (1,))
INTERVAL = CellShape("interval", 1, 2, (2, 3))
TRIANGLE = CellShape("triangle", 2, 3, (3, 6))
QUADRILATERAL = CellShape("quadrilateral", 2, 4, (4, 8, 9))
TETRAHEDRON = CellShape("tetrahedron", 3, 4, (4, 10))
HEXAHEDRON = CellShape("hexahedron", 3, 8, (8, 20, 27))
CELL_SHAPES = (INTERVAL, TRIANGLE, QUADRILATERAL, TETRAHEDRON, HEXAHEDRON)
FACET_SHAPE = {
    INTERVAL: POINT,
    TRIANGLE: INTERVAL,
    QUADRILATERAL: INTERVAL,
    TETRAHEDRON: TRIANGLE,
    HEXAHEDRON: QUADRILATERAL,
}


def element_types[T](**codes: Sequence[T]) -> dict[T, tuple[CellShape, int]]:
    """Return each code's shape and node count. A shape has a code for each of its `node_counts`."""
    pairs = ((s, zip(codes[s.name], s.node_counts, strict=True)) for s in (POINT, *CELL_SHAPES))
    return {code: (shape, width) for shape, widths in pairs for code, width in widths}


def number_entities(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give one number to all rows that hold the same nodes, in whatever order.

    Returns:
        The first row with each number, and each row's number.
    """
    columns = np.sort(corners, axis=1).T.astype(np.int64)
    base = int(columns.max(initial=0)) + 1
    keys = columns[0]
    for column in columns[1:]:
        if (int(keys.max(initial=0)) + 1) * base >= 2**63:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * base + column
    _, first, numbers = np.unique(keys, return_index=True, return_inverse=True)
    return first, numbers


def add_midpoint_nodes(
    cells: np.ndarray, levels: list[np.ndarray], node_count: int
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Append to each cell a node for each entity in `levels`, shared with its neighbours.

    Returns:
        The longer cells and, for each level, where each new node first occurs, as
        cell × entities per cell + local entity. New nodes are numbered from `node_count` on.
    """
    columns, origins = [cells], []
    for level in levels:
        first, numbers = number_entities(cells[:, level].reshape(-1, level.shape[1]))
        columns.append(node_count + numbers.reshape(len(cells), -1))
        origins.append(first)
        node_count += len(first)
    return np.hstack(columns), origins
