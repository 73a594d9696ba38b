"""Taking a mesh's boundaries from a second file."""

from pdeland.errors import InputError
from pdeland.meshes.formats.mesh_file import CellBlock, MeshFile

import numpy as np

# Nodes this close, as a share of the mesh's size, are the same. One file may be single precision.
_SAME_PLACE = 1e-6


def attach_facets(file: MeshFile, other: MeshFile) -> None:
    """Add the tagged facets of `other` to `file`. Nodes are matched by place, not by number."""
    cells = file.cell_blocks()
    if not cells:
        return
    dimension = cells[0].shape.dimension - 1
    if cells[0].shape.dimension < max((b.shape.dimension for b in other.cell_blocks()), default=0):
        raise InputError(f"{other.path} holds the cells and {file.path} the facets. Swap the two.")
    blocks = [b for b in other.blocks if b.shape.dimension == dimension and b.groups]
    if not blocks and not other.node_sets:
        raise InputError(
            f"{other.path} has no tagged {('points', 'lines', 'faces')[dimension]}, which would be "
            f"the facets of {file.path}. Export them with a whole number on each."
        )
    corners = [block.nodes[:, : block.shape.corners] for block in blocks]
    wanted = np.unique(np.concatenate([*corners, *other.node_sets.values()], axis=None))
    row_of = np.full(len(other.points), -1)
    row_of[wanted] = _matching_rows(file, other, wanted)
    for block, nodes in zip(blocks, corners, strict=True):
        file.blocks.append(CellBlock(block.shape, row_of[nodes], block.groups))
    file.names |= {key: name for key, name in other.names.items() if key[0] == dimension}
    file.aliases |= other.aliases
    file.remarks += [f"takes its facets from {other.path}, which {text}" for text in other.remarks]
    file.node_sets |= {name: row_of[nodes] for name, nodes in other.node_sets.items()}


def _matching_rows(file: MeshFile, other: MeshFile, wanted: np.ndarray) -> np.ndarray:
    if np.array_equal(file.points, other.points):
        return wanted  # This also tells apart the two sides of a crack.
    from scipy.spatial import KDTree

    width = min(file.points.shape[1], other.points.shape[1])
    used = np.unique(np.concatenate([block.nodes for block in file.cell_blocks()], axis=None))
    points, places = file.points[used, :width], other.points[wanted, :width]
    if not (np.isfinite(points).all() and np.isfinite(places).all()):
        raise InputError(f"{file.path} or {other.path} has a node at NaN. Mesh the geometry again.")
    distances, rows = KDTree(points).query(places)
    strays = distances > _SAME_PLACE * np.ptp(points, axis=0).max()
    if strays.any():
        raise InputError(
            f"{other.path} has a node at {places[strays][0].tolist()}, and {file.path} has none "
            "there. Export both from the same mesh."
        )
    return used[rows]
