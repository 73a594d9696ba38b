"""Nested meshes for geometric multigrid: found on tensor grids, or recorded by refinement."""

from collections.abc import Iterator, Sequence
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp
from dolfinx.mesh import Mesh

_REFINEMENTS: WeakKeyDictionary[Mesh, Sequence[sp.csr_array]] = WeakKeyDictionary()


def record_refinement(mesh: Mesh, prolongations: Sequence[sp.csr_array]) -> None:
    """Remember that `mesh` came from refinement.

    Args:
        mesh: The finest mesh, with straight cells.
        prolongations: The same on every rank, coarsest first. Each interpolates from the nodes of
            one level to those of the next, in input numbering; a node keeps its number.
    """
    _REFINEMENTS[mesh] = prolongations
