"""VTK's cell types, which its XML and legacy files share."""

from collections.abc import Mapping
from pathlib import Path

from pdeland.meshes import shapes
from pdeland.meshes.formats.mesh_file import CellBlock, make_block, tag_from_fields, unsupported

import numpy as np

# Each shape's types, with their numbers of nodes. Polygons, strips, polylines and Lagrange cells
# come in any size, and count where they have that of a supported cell.
_SHAPES = {
    (code, width): shape
    for shape, kinds in {
        shapes.POINT: [(1, 1), (2, 1)],
        shapes.INTERVAL: [(3, 2), (4, 2), (21, 3), (68, 2), (68, 3)],
        shapes.TRIANGLE: [(5, 3), (6, 3), (7, 3), (22, 6), (69, 3), (69, 6)],
        shapes.QUADRILATERAL: [(7, 4), (8, 4), (9, 4), (23, 8), (28, 9), (70, 4), (70, 9)],
        shapes.TETRAHEDRON: [(10, 4), (24, 10), (71, 4), (71, 10)],
        shapes.HEXAHEDRON: [(11, 8), (12, 8), (25, 20), (29, 27), (72, 8), (72, 27)],
    }.items()
    for code, width in kinds
}
_EMPTY, _POLYVERTEX, _POLYLINE, _PIXEL, _VOXEL, LAGRANGE_HEXAHEDRON = 0, 2, 4, 8, 11, 72
_NAMES = {6: "triangle strip", 7: "polygon", 42: "polyhedron"}
_NAMES |= dict.fromkeys((13, 26, 31, 32, 73), "wedge") | dict.fromkeys((14, 27, 74), "pyramid")
_NAMES |= dict.fromkeys(range(68, 73), "Lagrange") | dict.fromkeys(range(75, 82), "Bézier")


def vtk_blocks(
    path: Path,
    types: np.ndarray,
    ends: np.ndarray,
    connectivity: np.ndarray,
    arrays: Mapping[str, np.ndarray],
) -> list[CellBlock]:
    """Return a block for each kind of cell, with its fields, and groups from the integer ones.

    Args:
        path: The file, for messages.
        types: Each cell's type.
        ends: Where each cell's nodes end in `connectivity`.
        connectivity: All cells' nodes, one after another.
        arrays: The cell data.
    """
    widths = np.diff(ends, prepend=0)
    if len(types) != len(ends) or (widths < 0).any() or widths.sum() != len(connectivity):
        raise ValueError("its cells' types, offsets and nodes do not fit together")
    if any(len(values) != len(types) for values in arrays.values()):
        raise ValueError("a cell field does not have a value for each cell")
    kinds, blocks = types.astype(np.int64) << 32 | widths, []
    for first in np.sort(np.unique(kinds, return_index=True)[1]):
        code, width = int(types[first]), int(widths[first])
        if code in (_EMPTY, _POLYVERTEX) and width != 1:
            continue
        rows = np.flatnonzero(kinds == kinds[first])
        nodes = connectivity[ends[rows, None] - width + np.arange(width)]
        if code == _POLYLINE and width > 2:
            nodes = np.stack([nodes[:, :-1], nodes[:, 1:]], axis=2).reshape(-1, 2)
            rows, width = np.repeat(rows, width - 1), 2
        if (code, width) not in _SHAPES:
            name = _NAMES.get(code, f"{code} (in VTK's numbering)")
            raise unsupported(path, f"{name} with {width} nodes")
        shape = _SHAPES[code, width]
        # Pixels and voxels are numbered as in Basix.
        block = CellBlock(shape, nodes) if code in (_PIXEL, _VOXEL) else make_block(shape, nodes)
        block.add_fields({name: values[rows] for name, values in arrays.items()})
        blocks.append(block)
    tag_from_fields(blocks)
    return blocks
