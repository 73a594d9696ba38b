"""A whole mesh in NumPy arrays, as rank 0 holds it before it is distributed."""

from dataclasses import dataclass, field

from pdeland.meshes.shapes import CellShape

import numpy as np


@dataclass(frozen=True)
class Group:
    """A boundary or a region.

    Attributes:
        name: What the user calls it.
        number: Its physical number in the file, if it has one.
        members: A region's cells, or a boundary's sides. A side is a facet as one cell sees it,
            numbered cell × facets per cell + local facet. An interior facet has two.
        measure: Its length, area or volume.
        is_interior: Whether it is a boundary with no facet on the outside of the mesh.
        count: Its number of cells or facets.
    """

    name: str
    number: int | None
    members: np.ndarray
    measure: float
    count: int
    is_interior: bool = False


@dataclass(frozen=True)
class SerialMesh:
    """Cells of one shape and order, in Basix's node order, that use every point.

    Attributes:
        shape: The cells' shape.
        points: The nodes' coordinates, with as many columns as the shape has dimensions.
        cells: Each cell's nodes.
        measure: The total length, area or volume.
        exterior: The whole exterior boundary.
        boundaries: The named sets of facets.
        regions: The named sets of cells.
        point_fields: Values at the nodes, by name.
        cell_fields: Values on the cells, by name.
        aliases: The group that each further name stands for.
    """

    shape: CellShape
    points: np.ndarray
    cells: np.ndarray
    measure: float
    exterior: Group
    boundaries: list[Group]
    regions: list[Group]
    point_fields: dict[str, np.ndarray] = field(default_factory=dict)
    cell_fields: dict[str, np.ndarray] = field(default_factory=dict)
    aliases: dict[str, str] = field(default_factory=dict)

    @property
    def degree(self) -> int:
        """The order of the geometry: 1 for straight cells, 2 for curved ones."""
        return 1 if self.cells.shape[1] == self.shape.corners else 2
