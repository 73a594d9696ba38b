"""VTK's XML unstructured grids. meshio mixes up raw appended arrays, and reads only one piece."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from xml.etree.ElementTree import Element

from pdeland.errors import InputError
from pdeland.meshes.formats.mesh_file import MeshFile, whole_numbers
from pdeland.meshes.formats.vtk.cell_types import LAGRANGE_HEXAHEDRON, vtk_blocks
from pdeland.meshes.formats.vtk.xml_arrays import VtkXml

import numpy as np

# Before this version of the format, two edges of a Lagrange hexahedron were swapped.
_NEW_HEXAHEDRA, _SWAPPED_NODES = (2, 1), np.array([18, 19])

type _Arrays = dict[str, np.ndarray]


@dataclass
class _Piece:
    points: np.ndarray
    types: np.ndarray
    ends: np.ndarray
    connectivity: np.ndarray
    point_data: _Arrays
    cell_data: _Arrays


def read_vtu(path: Path) -> MeshFile:
    """Read a .vtu file, or the pieces that a .pvtu file lists. Integer cell arrays give groups."""
    pieces = [piece for piece in _pieces(path) if len(piece.points)]
    if not pieces:
        return MeshFile(path, np.empty((0, 3)), [])
    whole = pieces[0] if len(pieces) == 1 else _joined(pieces)
    blocks = vtk_blocks(path, whole.types, whole.ends, whole.connectivity, whole.cell_data)
    file = MeshFile(path, whole.points, blocks)
    file.add_point_fields(whole.point_data)
    return file


def _pieces(path: Path, *, may_be_list: bool = True) -> Iterator[_Piece]:
    file = VtkXml(path)
    kind = file.root.attrib["type"]
    if kind == "PUnstructuredGrid" and may_be_list:
        for piece in file.root.iter("Piece"):
            yield from _pieces(path.parent / piece.attrib["Source"], may_be_list=False)
    elif kind == "UnstructuredGrid":
        if len(file.root.findall("UnstructuredGrid[@TimeValues]")):
            raise InputError(
                f"{path} holds several time steps, which is not supported in this format. Save "
                "one step, or use XDMF."
            )
        pieces = file.root.iter("Piece")
        yield from (_piece(file, piece) for piece in pieces if int(piece.attrib["NumberOfPoints"]))
    else:
        raise InputError(
            f"{path} holds VTK's {kind}, which is not supported. Save it as an unstructured grid "
            "(in ParaView: Clean to Grid)."
        )


def _piece(file: VtkXml, piece: Element) -> _Piece:
    def arrays(section: str, count: int) -> _Arrays:
        found = {}
        for index, item in enumerate(filter(file.is_numeric, piece.findall(f"{section}/*"))):
            name, width = item.get("Name") or f"array {index}", item.get("NumberOfComponents")
            values = file.array(item)
            if values.size != count * int(width or 1):
                raise ValueError(f"{name} does not hold as many values as it should")
            found[name] = values.reshape(count, int(width or 1))
        return found

    def cell_array(name: str) -> np.ndarray:
        item = piece.find(f"Cells/DataArray[@Name='{name}']")
        return np.empty(0, int) if item is None else whole_numbers(file.array(item))

    nodes, cells = int(piece.attrib["NumberOfPoints"]), int(piece.get("NumberOfCells", 0))
    (points,) = arrays("Points", nodes).values()
    types, ends, connectivity = map(cell_array, ("types", "offsets", "connectivity"))
    if len(types) != cells:
        raise ValueError("it does not hold as many cells as it declares")
    if connectivity.size and not 0 <= connectivity.min() <= connectivity.max() < nodes:
        raise ValueError("an element uses a node that does not exist")
    if tuple(map(int, file.root.get("version", "0.1").split("."))) < _NEW_HEXAHEDRA:
        old = (types == LAGRANGE_HEXAHEDRON) & (np.diff(ends, prepend=0) == 27)
        places = ends[old, None] - 27 + _SWAPPED_NODES
        connectivity[places] = connectivity[places[:, ::-1]]
    point_data, cell_data = arrays("PointData", nodes), arrays("CellData", cells)
    return _Piece(points.astype(float), types, ends, connectivity, point_data, cell_data)


def _joined(pieces: list[_Piece]) -> _Piece:
    """Each piece repeats the nodes that it shares, so nodes in the same place become one."""

    def stacked(parts: list[_Arrays]) -> _Arrays:
        filled = [part for part in parts if any(map(len, part.values()))]
        if any(set(part) != set(filled[0]) for part in filled):
            raise ValueError("its pieces have different arrays")
        return {name: np.vstack([part[name] for part in filled]) for name in (filled or [{}])[0]}

    points = np.vstack([piece.points for piece in pieces]) + 0.0
    _, first, merged = np.unique(points, axis=0, return_index=True, return_inverse=True)
    node_starts = np.cumsum([0, *(len(piece.points) for piece in pieces)])
    entry_starts = np.cumsum([0, *(len(piece.connectivity) for piece in pieces)])
    connectivity = [p.connectivity + start for p, start in zip(pieces, node_starts, strict=False)]
    return _Piece(
        points[first],
        np.concatenate([piece.types for piece in pieces]),
        np.concatenate([p.ends + start for p, start in zip(pieces, entry_starts, strict=False)]),
        merged.ravel()[np.concatenate(connectivity)],
        {name: v[first] for name, v in stacked([p.point_data for p in pieces]).items()},
        stacked([piece.cell_data for piece in pieces]),
    )
