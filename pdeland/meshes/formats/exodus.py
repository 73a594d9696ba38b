"""Exodus II, through SciPy's netCDF reader or h5py. meshio drops side sets and block numbers."""

import re
from dataclasses import dataclass
from pathlib import Path

from pdeland._stack import import_h5py
from pdeland.errors import InputError
from pdeland.files.text import decode, read_bytes
from pdeland.meshes import shapes
from pdeland.meshes.formats.mesh_file import CellBlock, MeshFile, make_block, unsupported

import numpy as np

_SHAPES = {
    shapes.POINT: ("SPHERE", "CIRCLE"),
    shapes.INTERVAL: ("BAR", "BEAM", "TRUSS", "EDGE", "ROD", "LINE", "SHELL"),
    shapes.TRIANGLE: ("TRI", "SHELL"),
    shapes.QUADRILATERAL: ("QUA", "SHELL"),
    shapes.TETRAHEDRON: ("TET",),
    shapes.HEXAHEDRON: ("HEX",),
}
# A hexahedron's nodes in VTK's order: the top edges come before the upright ones, the centre last.
_HEXAHEDRON_NODES = [*range(12), *range(16, 20), *range(12, 16), 23, 24, 25, 26, 21, 22, 20]
# The local facet in Basix of the sides 1, 2, ...
_SIDES = {
    shapes.INTERVAL: [0, 1],
    shapes.TRIANGLE: [2, 0, 1],
    shapes.QUADRILATERAL: [0, 2, 3, 1],
    shapes.TETRAHEDRON: [2, 0, 1, 3],
    shapes.HEXAHEDRON: [1, 3, 4, 2, 0, 5],
}
# The sides 1 and 2 of a shell are its two faces, and its edges follow.
_SHELL_FACES = 2


@dataclass
class _Variables:
    """A file's arrays other than its results, and the element type of each connectivity."""

    arrays: dict[str, np.ndarray]
    kinds: dict[str, str]

    def labels(self, prefix: str) -> list[tuple[int, str]]:
        """Return the number and the name of each element block, side set or node set."""
        numbers = self.arrays.get(f"{prefix}_prop1", np.empty(0, int)).tolist()
        rows = self.arrays.get(f"{prefix}_names", np.empty(0))
        names = [decode(row.tobytes().partition(b"\0")[0], where="A name").strip() for row in rows]
        return list(zip(numbers, names or [""] * len(numbers), strict=True))


def read_exodus(path: Path) -> MeshFile:
    """Read an Exodus file. Element blocks become regions; side sets and node sets, boundaries."""
    data = _variables(path)
    axes = [data.arrays[f"coord{axis}"] for axis in "xyz" if f"coord{axis}" in data.arrays]
    file = MeshFile(path, np.array(axes or data.arrays["coord"], dtype=float).T, [])
    if any(name.startswith("facconn") for name in data.arrays):
        raise unsupported(path, "polyhedron")
    shells = []
    for index, (number, name) in enumerate(data.labels("eb"), start=1):
        if (key := f"connect{index}") in data.arrays:  # An empty block has none.
            block = _block(file, data.kinds[key], data.arrays[key].astype(np.int64) - 1)
            block.groups[number] = np.arange(len(block.nodes))
            file.blocks.append(block)
            file.names[block.shape.dimension, number] = name
            shells.append(_is_shell(data, data.kinds[key], block, file.points.shape[1]))
    _add_side_sets(file, data, shells)
    for index, (number, name) in enumerate(data.labels("ns"), start=1):
        nodes = data.arrays.get(f"node_ns{index}", np.empty(0))
        file.node_sets[name or f"nodeset:{number}"] = nodes.astype(np.int64) - 1
    return file


def _variables(path: Path) -> _Variables:
    def is_wanted(name: str) -> bool:
        return bool(re.match(r"co(ord|nnect)|facconn|(eb|ss|ns)_|(elem|side)_ss|node_ns", name))

    magic = read_bytes(path, 4)
    if magic == b"CDF\x05":
        raise InputError(
            f"{path} is in netCDF's CDF-5 format, which is not supported. Convert it with "
            "nccopy -k netCDF-4."
        )
    if magic.startswith(b"CDF"):
        from scipy.io import netcdf_file

        with netcdf_file(path, mmap=False) as file:
            items = {name: item for name, item in file.variables.items() if is_wanted(name)}
            arrays = {name: item.data for name, item in items.items()}
            kinds = {name: getattr(item, "elem_type", b"") for name, item in items.items()}
    else:
        with import_h5py().File(path, "r", locking=False) as file:
            arrays = {name: file[name][()] for name in file if is_wanted(name)}
            kinds = {name: file[name].attrs.get("elem_type", b"") for name in arrays}
    texts = {name: k.decode() if isinstance(k, bytes) else str(k) for name, k in kinds.items()}
    return _Variables(arrays, {name: text.upper() for name, text in texts.items()})


def _block(file: MeshFile, kind: str, nodes: np.ndarray) -> CellBlock:
    width = nodes.shape[-1]
    for shape, prefixes in _SHAPES.items():
        # A shell of three nodes is a triangle, not a curved line.
        is_triangle = shape == shapes.INTERVAL and kind.startswith("SHELL") and width == 3
        if kind.startswith(prefixes) and width in shape.node_counts and not is_triangle:
            if shape == shapes.HEXAHEDRON and width > 8 and not _is_in_vtk_order(file, nodes[0]):
                nodes = nodes[:, _HEXAHEDRON_NODES[:width]]
            return make_block(shape, nodes)
    raise unsupported(file.path, kind)


def _is_in_vtk_order(file: MeshFile, hexahedron: np.ndarray) -> bool:
    """VTK and meshio write their own order, in which node 12 is on a top edge."""
    points = file.points[hexahedron]
    top, upright = (np.linalg.norm(points[12] - (points[4] + points[k]) / 2) for k in (5, 0))
    return bool(top < upright)


def _is_shell(data: _Variables, kind: str, block: CellBlock, space_dimension: int) -> bool:
    if block.shape.dimension != 2 or "SHELL" in kind:
        return block.shape.dimension == 2
    # A triangle in space is a shell, but some writers number its edges 1 to 3 all the same.
    sides = [values for name, values in data.arrays.items() if name.startswith("side_ss")]
    has_low_sides = any((values <= _SHELL_FACES).any() for values in sides)
    has_high_sides = any((values > 4).any() for values in sides)
    is_spatial_triangle = block.shape == shapes.TRIANGLE and space_dimension == 3
    return is_spatial_triangle and (has_high_sides or not has_low_sides)


def _add_side_sets(file: MeshFile, data: _Variables, shells: list[bool]) -> None:
    blocks = list(file.blocks)
    starts = np.cumsum([0, *(len(block.nodes) for block in blocks)])
    for index, (number, name) in enumerate(data.labels("ss"), start=1):
        if f"elem_ss{index}" not in data.arrays:
            continue
        elements, sides = (data.arrays[f"{k}_ss{index}"].astype(int) - 1 for k in ("elem", "side"))
        if ((elements < 0) | (elements >= starts[-1]) | (sides < 0)).any():
            raise ValueError(f"side set {number} has a side that does not exist")
        for block, start, is_shell in zip(blocks, starts, shells, strict=False):
            own = (elements >= start) & (elements < start + len(block.nodes))
            rows, local = elements[own] - start, sides[own] - _SHELL_FACES * is_shell
            is_face = local < 0
            if block.shape.dimension < file.cell_blocks()[0].shape.dimension and not is_shell:
                is_face[:] = True  # The side of a bar on a surface is the bar.
            parts = [CellBlock(block.shape, block.nodes[rows[is_face]])]
            if not is_face.all():
                corners = block.shape.facets[np.array(_SIDES[block.shape])[local[~is_face]]]
                nodes = block.nodes[rows[~is_face, None], corners]
                parts.append(CellBlock(shapes.FACET_SHAPE[block.shape], nodes))
            for part in parts:
                _add_sides(file, part, number, name, blocks)


def _add_sides(
    file: MeshFile, part: CellBlock, number: int, name: str, blocks: list[CellBlock]
) -> None:
    dimension = part.shape.dimension
    if not len(part.nodes) or dimension != max(b.shape.dimension for b in blocks) - 1:
        return
    # Blocks are numbered apart from side sets, so a block of facets yields its number.
    for block in blocks:
        if block.shape.dimension == dimension and number in block.groups:
            label = file.names[dimension, number] or f"block:{number}"
            block.groups[label] = block.groups.pop(number)
    part.groups[number] = np.arange(len(part.nodes))
    file.blocks.append(part)
    file.names[dimension, number] = name
