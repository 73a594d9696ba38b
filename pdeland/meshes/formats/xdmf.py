"""XDMF from meshio, DOLFINx and FEniCS. meshio reads none with more than one grid."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element

from pdeland.errors import InputError
from pdeland.meshes import shapes
from pdeland.meshes.formats.mesh_file import (
    CellBlock,
    MeshFile,
    make_block,
    tag_from_fields,
    unsupported,
    whole_numbers,
)
from pdeland.meshes.formats.xdmf_items import Document, UnsupportedError, kind_of

import numpy as np

_SHAPES = {
    "polyvertex": shapes.POINT,
    "polyline": shapes.INTERVAL,
    "edge": shapes.INTERVAL,
    "tri": shapes.TRIANGLE,
    "quad": shapes.QUADRILATERAL,
    "tet": shapes.TETRAHEDRON,
    "hex": shapes.HEXAHEDRON,
} | {shape.name: shape for shape in shapes.CELL_SHAPES}
_MIXED = shapes.element_types(
    point=(1,),
    interval=(2, 34),
    triangle=(4, 36),
    quadrilateral=(5, 37, 35),
    tetrahedron=(6, 38),
    hexahedron=(9, 48, 50),
)
_POLYGON = 3
_POLYGONS = {3: shapes.TRIANGLE, 4: shapes.QUADRILATERAL}
_NAMES = {7: "pyramid", 8: "wedge", 16: "polyhedron", 39: "pyramid", 40: "wedge", 41: "wedge"}

# Each block, with the positions of its elements in the grid.
type _Topology = list[tuple[CellBlock, np.ndarray]]


def read_xdmf(path: Path) -> MeshFile:
    """Read an .xdmf file. A field that is stored at several times is called "name@time"."""
    document = Document(path)
    times = dict(_timed_grids(document, document.root, None))
    # DOLFINx gives a set of tags its own topology; a function's grid borrows that of the mesh.
    topologies: list[_Topology] = []
    read: dict[Element, _Topology] = {}
    own: dict[Element, _Topology] = {}
    for grid in times:
        for item in document.children(grid, "Topology"):
            if item not in read:
                new = _topology(item, document)
                read[item] = next((old for old in topologies if _same(old, new)), new)
                topologies += [new] * (read[item] is new)
            own[grid] = read[item]
    geometries = dict.fromkeys(g for grid in times for g in document.children(grid, "Geometry"))
    if not geometries or not topologies:
        raise ValueError("it lacks a Geometry or a Topology")
    all_points = (_points(item, document) for item in geometries)
    points = next(all_points)
    if any(not np.array_equal(other, points) for other in all_points):
        raise InputError(f"{path} holds several meshes. Write each to a file of its own.")
    blocks = [block for topology in topologies for block, _ in topology]
    file = MeshFile(path, points, blocks, _names(document.root))

    attributes = [(grid, item) for grid in times for item in document.children(grid, "Attribute")]
    timed = Counter(item.get("Name") for grid, item in attributes if times[grid] is not None)
    seen: Counter[tuple[str, str, int]] = Counter()
    for grid, attribute in attributes:
        name, topology = attribute.get("Name", "field"), own.get(grid, topologies[0])
        suffix = f"@{times[grid]:.12g}" if times[grid] is not None and timed[name] > 1 else ""
        centre = attribute.get("Center", "Node").lower()
        # A repeated name is numbered, so that no field replaces another.
        key = name + suffix, centre, id(topology) if centre == "cell" else 0
        seen[key] += 1
        name += (f"#{seen[key]}" if seen[key] > 1 else "") + suffix
        try:
            _add_field(file, topology, name, attribute, document)
        except UnsupportedError as error:
            file.unread_fields[name] = error.feature
    tag_from_fields(blocks)
    for grid in times:
        for item in document.children(grid, "Set"):
            _add_set(file, own.get(grid, topologies[0]), item, document)
    return file


def _timed_grids(
    document: Document, parent: Element, time: float | None
) -> Iterator[tuple[Element, float | None]]:
    """Yield the grids that hold no others, with their times."""
    grids = parent.findall("Domain") + document.children(parent, "Grid")
    if parent.get("GridType", "").lower() == "subset":
        raise document.unsupported("a Grid of type Subset")
    times: list[float | None] = [time] * len(grids)
    if parent.get("CollectionType", "").lower() == "temporal":
        times = [*range(len(grids))]  # Without a stated time, a step goes by its index.
    for item in document.children(parent, "Time"):
        kind = kind_of(item, "single")
        if kind == "single" or (kind == "range" and not grids):
            time = float(item.get("Value") or document.array(item).ravel()[0])
            times = [time] * len(grids)
        elif kind == "list":
            times = document.array(item).ravel().tolist()
        elif kind == "hyperslab":
            start, step, _ = document.array(item).ravel().tolist()
            times = [start + step * index for index in range(len(grids))]
    if len(times) < len(grids):
        raise ValueError("it lists fewer times than grids")
    if not grids and parent.tag == "Grid":
        yield parent, time
    for grid, own_time in zip(grids, times, strict=False):
        yield from _timed_grids(document, grid, own_time)


def _points(geometry: Element, document: Document) -> np.ndarray:
    kind = kind_of(geometry, "xyz")
    if kind in ("x_y", "x_y_z"):
        points = np.column_stack([axis.ravel() for axis in document.arrays(geometry)])
    elif kind in ("x", "xy", "xyz"):
        points = document.array(geometry)
        if points.ndim != 2 or points.shape[1] not in (2, 3):
            points = points.reshape(-1, len(kind))
    else:
        raise document.unsupported(f"a Geometry of type {kind.upper()}")
    origin = [float(number) for number in geometry.get("Origin", "").split()]
    return points.astype(float) + (origin or 0.0)


def _topology(element: Element, document: Document) -> _Topology:
    kind, offset = kind_of(element), int(element.get("BaseOffset") or element.get("Offset") or 0)
    if kind.endswith("mesh"):
        raise document.unsupported(f"a structured Topology ({kind})")
    if element.get("Order"):
        raise document.unsupported("a Topology with its own Order of nodes")
    name, _, count = kind.partition("_")
    if name not in ("mixed", "polygon", *_SHAPES):
        raise unsupported(document.path, kind)
    if name == "polyvertex" and not document.children(element, "DataItem"):
        nodes = np.arange(int(element.get("NumberOfElements") or element.attrib["Dimensions"]))
    else:
        nodes = whole_numbers(document.array(element))
    if kind == "mixed":
        return _mixed(nodes.ravel(), offset, document.path)
    width = nodes.shape[-1] if nodes.ndim == 2 and nodes.shape[-1] > 1 else 0
    width = int(count or width or element.get("NodesPerElement") or 0) or _SHAPES[name].corners
    shape = _POLYGONS.get(width) if name == "polygon" else _SHAPES[name]
    if shape is None or width not in shape.node_counts or (name == "polyline" and width != 2):
        raise unsupported(document.path, f"{kind} with {width} nodes")
    block = make_block(shape, nodes.reshape(-1, width) - offset)
    return [(block, np.arange(len(block.nodes)))]


def _mixed(data: np.ndarray, offset: int, path: Path) -> _Topology:
    """Split a list in which each element is its type followed by its nodes."""
    codes, starts = data.tolist(), defaultdict(list)
    position = index = 0
    while position < len(codes):
        code = codes[position]
        shape, width = _MIXED.get(code, (None, 0))
        # Polyvertices, polylines and polygons give their number of nodes first.
        if 0 < code <= _POLYGON:
            position += 1
            if code == _POLYGON:
                shape, width = _POLYGONS.get(codes[position]), codes[position]
            if shape is None or codes[position] != width:
                raise unsupported(path, f"polygon or polyline with {codes[position]} nodes")
        if shape is None:
            raise unsupported(path, _NAMES.get(code, f"{code} (in XDMF's numbering)"))
        starts[shape, width].append((index, position + 1))
        position, index = position + 1 + width, index + 1
    topology = []
    for (shape, width), pairs in starts.items():
        indices, positions = np.array(pairs).T
        nodes = data[positions[:, None] + np.arange(width)] - offset
        topology.append((make_block(shape, nodes), indices))
    return topology


def _same(first: _Topology, second: _Topology) -> bool:
    return len(first) == len(second) and all(
        one.shape == other.shape and np.array_equal(one.nodes, other.nodes)
        for (one, _), (other, _) in zip(first, second, strict=True)
    )


def _add_field(
    file: MeshFile, topology: _Topology, name: str, attribute: Element, document: Document
) -> None:
    centre = attribute.get("Center", "Node").lower()
    if attribute.get("ItemType") == "FiniteElementFunction":
        raise document.unsupported("the layout of FEniCS's write_checkpoint")
    if centre not in ("node", "cell"):
        raise document.unsupported(f"values with Center={attribute.get('Center')}")
    values = document.array(attribute)
    count = len(file.points) if centre == "node" else sum(len(rows) for _, rows in topology)
    is_scalar = kind_of(attribute, "scalar") == "scalar"
    if len(values) != count:
        if values.size % max(count, 1) or (is_scalar and values.size != count):
            raise ValueError(f"{name} does not have a value for each {centre}")
        values = values.reshape(count, -1)
    if centre == "node":
        file.add_point_fields({name: values})
    else:
        for block, indices in topology:
            block.add_fields({name: values[indices]})


def _add_set(file: MeshFile, topology: _Topology, item: Element, document: Document) -> None:
    name, kind = item.get("Name", "set"), kind_of(item)
    if kind == "node":
        file.node_sets[name] = whole_numbers(document.array(item)).ravel()
    elif kind == "cell":
        members = whole_numbers(document.array(item))
        for block, indices in topology:
            block.groups[name] = np.flatnonzero(np.isin(indices, members))
    else:
        file.remarks.append(f'has the {kind} set "{name}", which is not supported.')


def _names(root: Element) -> dict[tuple[int, int], str]:
    """Return the physical names that meshio's convention keeps in an Information element."""
    entry = re.compile(r'<map key="([^"]*)" dim="(\d)">\s*(\d+)')
    return {
        (int(dimension), int(number)): name
        for information in root.iter("Information")
        for name, dimension, number in entry.findall(information.text or "")
    }
