"""Arrays whose entries stand at known points."""

from pdeland.spaces.arrays import ArraySpace
from pdeland.spaces.base import Array

import numpy.typing as npt


class NodeSpace(ArraySpace):
    """Values at the nodes of a quadrature rule.

    Attributes:
        nodes: One row of coordinates for each entry.
    """

    def __init__(self, nodes: Array, weights: npt.ArrayLike) -> None:
        super().__init__(len(nodes), weights)
        self.nodes = nodes.reshape(len(nodes), -1).copy()
