"""Gmsh 2.2 and 4.1, text and binary.

meshio fails on files in which only some elements are tagged, and keeps one number per element.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from pdeland.errors import InputError
from pdeland.files.text import decode, read_bytes
from pdeland.meshes import shapes
from pdeland.meshes.formats.mesh_file import (
    CellBlock,
    MeshFile,
    make_block,
    parse_numbers,
    rows_by_label,
    rows_of,
    unsupported,
    whole_numbers,
)

import numpy as np

_ELEMENTS = shapes.element_types(
    point=(15,),
    interval=(1, 8),
    triangle=(2, 9),
    quadrilateral=(3, 16, 10),
    tetrahedron=(4, 11),
    hexahedron=(5, 17, 12),
)
_OTHER_ELEMENTS = dict.fromkeys((6, 13, 18), "prism") | dict.fromkeys((7, 14, 19), "pyramid")
_HEADER = re.compile(rb"\$MeshFormat\s+([\d.]+)\s+([01])\s+([48])[ \t\r]*\n")
_OTHER_FORMATS = {b"$NOD": "in Gmsh format 1", b"(": "a Fluent mesh", b"MESH": "a GiD mesh"}
_SECTION = re.compile(rb"\s*\$(\w+)[ \t\r]*\n")

type _Physicals = dict[tuple[int, int], list[int]]


class _Numbers:
    """The numbers of one section, taken in turn. `types` is None for text."""

    def __init__(self, body: bytes, types: dict[str, np.dtype] | None) -> None:
        self.types, self.position = types, 0
        self.data = parse_numbers(body) if types is None else np.frombuffer(body, np.uint8)

    def take(self, kind: str, count: int) -> np.ndarray:
        size = count * (self.types[kind].itemsize if self.types else 1)
        if not 0 <= size <= len(self.data) - self.position:
            raise ValueError("a section is shorter than it declares")
        values = self.data[self.position : self.position + size]
        self.position += size
        if self.types:
            values = values.view(self.types[kind])
        return values.astype(float) if kind == "real" else whole_numbers(values)

    def one(self, kind: str) -> int:
        return int(self.take(kind, 1)[0])

    def counted(self) -> np.ndarray:
        return self.take("int", self.one("size"))

    def finish(self) -> None:
        rest = self.data[self.position :]
        if rest.tobytes().strip() if self.types else rest.size:
            raise ValueError("a section is longer than it declares")


def read_gmsh(path: Path) -> MeshFile:
    """Read a .msh file."""
    content = read_bytes(path)
    header = _HEADER.search(content)
    if header is None or header[2] == b"0":
        content = decode(content, where=str(path)).encode()
        header = _HEADER.search(content)
    for start, other in _OTHER_FORMATS.items():
        if header is None and content.lstrip().startswith(start):
            raise InputError(f"{path} is {other}, which is not supported. Export it as Gmsh 4.1.")
    if header is None:
        raise ValueError("it has no complete $MeshFormat")
    version = header[1].decode()
    if version not in ("2", "2.0", "2.1", "2.2", "4.1"):
        raise InputError(f"{path} is in Gmsh format {version}. Export it as version 4.1 or 2.2.")
    types = None
    if header[2] == b"1":
        order = "<" if content[header.end()] == 1 else ">"
        codes = {"int": "i4", "real": "f8", "size": f"u{header[3].decode()}"}
        types = {kind: np.dtype(order + code) for kind, code in codes.items()}
    # Any section may be repeated.
    sections = defaultdict(list)
    for name, body in _sections(content, header.start()):
        sections[name].append(body)
    if not sections["Elements"] or not (sections["Nodes"] or sections["ParametricNodes"]):
        raise ValueError("it lacks $Nodes or $Elements")

    if version == "4.1":
        physicals: _Physicals = {}
        for name in ("Entities", "PartitionedEntities"):
            for body in sections[name]:
                physicals |= _entities(_Numbers(body, types), name != "Entities")
        nodes = [_nodes_4(_Numbers(body, types)) for body in sections["Nodes"]]
        parts = [_elements_4(_Numbers(b, types), physicals, path) for b in sections["Elements"]]
    elif sections["ParametricNodes"]:
        raise InputError(
            f"{path} has $ParametricNodes, which is not supported. Export it as version 4.1, or "
            "without Mesh.SaveParametric."
        )
    else:
        nodes = [_nodes_2(body, types) for body in sections["Nodes"]]
        parts = [_elements_2(body, types, path) for body in sections["Elements"]]
    identifiers, points = _distinct_nodes(nodes)
    blocks = [block for part in parts for block in part]
    for block in blocks:
        block.nodes = rows_of(identifiers, block.nodes)
    file = MeshFile(path, points, blocks)
    for body in sections["PhysicalNames"]:
        file.names |= _names(decode(body, where=str(path)))
    return file


def _sections(content: bytes, position: int) -> Iterator[tuple[str, bytes]]:
    while start := _SECTION.match(content, position):
        name, closing = start[1].decode(), b"$End" + start[1]
        end = content.find(closing, start.end())
        if end < 0:
            raise ValueError(f"${name} has no end")
        yield name, content[start.end() : end]
        position = end + len(closing)
    if content[position:].strip():
        raise ValueError("it has stray text between or after its sections")


def _distinct_nodes(sections: list[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    """A file with results at several steps repeats its mesh."""
    identifiers, points = (np.concatenate(arrays) for arrays in zip(*sections, strict=True))
    if len(sections) == 1:
        return identifiers, points
    first = np.sort(np.unique(np.column_stack([identifiers, points]), axis=0, return_index=True)[1])
    return identifiers[first], points[first]


def _names(listed: str) -> dict[tuple[int, int], str]:
    """Before version 2.1 a name has no dimension."""
    rows = re.findall(r'^[ \t]*(?:(\d)[ \t]+)?-?(\d+)[ \t]+"(.*)"', listed, re.MULTILINE)
    if listed.strip() and int(listed.split()[0]) != len(rows):
        raise ValueError("$PhysicalNames does not hold as many names as it declares")
    return {
        (int(dimension), int(number)): name
        for given, number, name in rows
        for dimension in given or "0123"
    }


def _element(code: int, path: Path) -> tuple[shapes.CellShape, int]:
    if code not in _ELEMENTS:
        raise unsupported(path, _OTHER_ELEMENTS.get(code, f"{code} (in Gmsh's numbering)"))
    return _ELEMENTS[code]


def _entities(numbers: _Numbers, partitioned: bool) -> _Physicals:
    if partitioned:
        numbers.one("size")
        numbers.take("int", 2 * numbers.one("size"))
    physicals = {}
    for dimension, count in enumerate(numbers.take("size", 4)):
        for _ in range(count):
            tag, parent_dimension = numbers.one("int"), dimension
            if partitioned:
                parent_dimension = int(numbers.take("int", 2)[0])
                numbers.counted()
            numbers.take("real", 6 if dimension else 3)
            # The sign is an orientation. Cuts between partitions inherit tags that are not theirs.
            groups = [abs(group) for group in numbers.counted().tolist() if group]
            physicals[dimension, tag] = groups if parent_dimension == dimension else []
            if dimension:
                numbers.counted()
    numbers.finish()
    return physicals


def _nodes_4(numbers: _Numbers) -> tuple[np.ndarray, np.ndarray]:
    identifiers, points = [np.empty(0, int)], [np.empty((0, 3))]
    for _ in range(numbers.take("size", 4)[0]):
        dimension, _, is_parametric = numbers.take("int", 3).tolist()
        count, width = numbers.one("size"), 3 + dimension * is_parametric
        identifiers.append(numbers.take("size", count))
        points.append(numbers.take("real", count * width).reshape(count, width)[:, :3])
    numbers.finish()
    return np.concatenate(identifiers), np.vstack(points)


def _elements_4(numbers: _Numbers, physicals: _Physicals, path: Path) -> list[CellBlock]:
    parts = defaultdict(list)
    for _ in range(numbers.take("size", 4)[0]):
        dimension, entity, code = numbers.take("int", 3).tolist()
        count, (shape, width) = numbers.one("size"), _element(code, path)
        nodes = numbers.take("size", count * (1 + width)).reshape(count, 1 + width)[:, 1:]
        groups = physicals.get((dimension, entity), [])
        parts[code].append(CellBlock(shape, nodes, dict.fromkeys(groups, np.arange(count))))
    numbers.finish()
    blocks = []
    for entities in parts.values():
        joined = np.vstack([entity.nodes for entity in entities])
        blocks.append(make_block(entities[0].shape, joined, gmsh_order=True))
        blocks[-1].groups = rows_by_label(entities)
    return blocks


def _nodes_2(body: bytes, types: dict[str, np.dtype] | None) -> tuple[np.ndarray, np.ndarray]:
    count, _, rest = body.lstrip().partition(b"\n")
    if types is None:
        rows = parse_numbers(rest).reshape(int(count), 4)
        return whole_numbers(rows[:, 0]), rows[:, 1:]
    record = np.dtype([("number", types["int"]), ("point", types["real"], 3)])
    records = np.frombuffer(rest, record, int(count))
    return records["number"].astype(np.int64), records["point"].astype(float)


def _elements_2(body: bytes, types: dict[str, np.dtype] | None, path: Path) -> list[CellBlock]:
    declared, _, rest = body.lstrip().partition(b"\n")
    data = (
        parse_numbers(rest) if types is None else np.frombuffer(rest, types["int"], len(rest) // 4)
    )
    data = whole_numbers(data)
    parts, position = defaultdict(list), 0
    while position < len(data):
        # Text rows are (number, type, tag count, tags, nodes). Binary ones are (number, tags,
        # nodes) after a header (type, row count, tag count), which Gmsh repeats for every row.
        first, second, tag_count = data[position : position + 3].tolist()
        code = second if types is None else first
        width = _element(code, path)[1]
        if tag_count < 0 or (types and second < 1):
            raise ValueError("an element has a negative count")
        if types and second > 1:
            position, count, length = position + 3, second, 1 + tag_count + width
        else:
            length = (4 if types else 3) + tag_count + width
            count = _run_length(data[position:], length, slice(0 if types else 1, 3))
        rows = data[position : position + count * length].reshape(count, length)
        tags = rows[:, -width - tag_count] if tag_count else np.zeros(count, int)
        parts[code].append((rows[:, -width:], tags))
        position += count * length
    blocks = []
    for code, runs in parts.items():
        nodes, tags = (np.concatenate(arrays) for arrays in zip(*runs, strict=True))
        blocks.append(make_block(_ELEMENTS[code][0], nodes, gmsh_order=True))
        blocks[-1].add_tags(np.abs(tags), lowest=1)
    if sum(len(block.nodes) for block in blocks) != int(declared):
        raise ValueError("$Elements does not hold as many elements as it declares")
    return blocks


def _run_length(data: np.ndarray, length: int, key: slice) -> int:
    """Count leading rows that match the first in `key`. Looks at a bounded number of them."""
    count = min(len(data) // length, 1000)
    if count == 0:
        raise ValueError("the last element is incomplete")
    keys = data[: count * length].reshape(count, length)[:, key]
    differs = (keys != keys[0]).any(axis=1)
    return int(differs.argmax()) if differs.any() else count
