"""Nastran bulk data.

meshio ignores coordinate systems, INCLUDE and elements in large fields, without a word.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from pdeland.errors import InputError
from pdeland.files.text import read_text
from pdeland.meshes import shapes
from pdeland.meshes.formats.mesh_file import (
    MAX_INCLUDE_DEPTH,
    MeshFile,
    make_block,
    rows_of,
    unsupported,
)

import numpy as np

# Each element's shape, and how many of its fields can hold nodes.
_ELEMENTS = {
    name: (shape, width)
    for names, shape, width in [
        ("CROD CTUBE CBAR CBEAM", shapes.INTERVAL, 2),
        ("CTRIA3 CTRIAR CPLSTN3 CPLSTS3 CTRAX3", shapes.TRIANGLE, 3),
        ("CTRIA6 CTRIAX CPLSTN6 CPLSTS6 CTRAX6", shapes.TRIANGLE, 6),
        ("CQUAD4 CQUADR CSHEAR CPLSTN4 CPLSTS4 CQUADX4", shapes.QUADRILATERAL, 4),
        ("CQUAD8 CPLSTN8 CPLSTS8 CQUADX8", shapes.QUADRILATERAL, 8),
        ("CQUAD CQUAD9 CQUADX", shapes.QUADRILATERAL, 9),
        ("CTETRA", shapes.TETRAHEDRON, 10),
        ("CHEXA", shapes.HEXAHEDRON, 20),
    ]
    for name in names.split()
}
_OTHER_ELEMENTS = re.compile(r"CPENTA|CPYRA|CTRI|CQUAD|CHEX|CTET|CBEAM3|CBEND|CONROD")
# Nodes in VTK's order: a hexahedron's top edges come before its upright ones.
_NODES = [*range(12), *range(16, 20), *range(12, 16)]
# An exponent may be written with D, or with its sign alone.
_EXPONENT = re.compile(r"D|(?<=[\d.])(?=[+-])")


def read_nastran(path: Path) -> MeshFile:
    """Read a .bdf or .nas file. Property numbers become physical numbers."""
    text = _text(path)
    bulk = re.split(r"(?m)^[ \t]*BEGIN[ \t]+BULK.*", text, maxsplit=1)[-1]
    bulk, end, _ = bulk.partition("ENDDATA")
    identifiers, points, elements = [], [], defaultdict(list)
    for name, *fields in _cards(bulk):
        fields += [""] * 22
        if name.startswith(("=", "BEGIN")) or any(item.startswith(("=", "*")) for item in fields):
            raise InputError(
                f"{path} uses replication (=) or superelements, which are not supported. Export "
                "it with every node and element written out."
            )
        if name in ("GRID", "GRDSET") and int(fields[1] or 0):
            raise InputError(
                f"{path} has nodes in coordinate system {fields[1]}, which is not supported. "
                "Export it in the basic coordinate system."
            )
        if name == "GRID":
            identifiers.append(int(fields[0]))
            points.append([float(_EXPONENT.sub("E", item) or 0) for item in fields[2:5]])
        elif name in _ELEMENTS:
            shape, most = _ELEMENTS[name]
            nodes = [int(item or 0) for item in fields[2 : 2 + most]]
            width = len(np.trim_zeros(nodes, "b"))
            if width < shape.corners:
                raise ValueError(f"{name} {fields[0]} has too few nodes")
            if width not in shape.node_counts or 0 in nodes[:width]:
                raise unsupported(path, f"{name} with only some of its mid-side nodes")
            elements[shape, width].append([int(fields[1] or 0), *nodes[:width]])
        elif _OTHER_ELEMENTS.match(name):
            raise unsupported(path, name)
    file = MeshFile(path, np.array(points).reshape(-1, 3), [])
    for (shape, width), listed in elements.items():
        rows = np.array(listed)
        block = make_block(shape, rows_of(np.array(identifiers), rows[:, 1:][:, _NODES[:width]]))
        block.add_tags(rows[:, 0], lowest=1)
        file.blocks.append(block)
    if not end:
        file.missing_end, file.may_lack_cells = "ENDDATA", True
    return file


def _text(path: Path, depth: int = 0) -> str:
    """Return the file and those that it includes, in capitals and without comments."""
    if depth > MAX_INCLUDE_DEPTH:
        raise ValueError("its INCLUDE lines form a loop")

    def included(found: re.Match[str]) -> str:
        name = re.sub(r"\s*\n\s*", "", found[1] or found[2] or found[3]).replace("\\", "/")
        return _text(path.parent / name, depth + 1)

    text = re.sub(r"(?m)\$.*|^(#|//).*", "", read_text(path))
    statement = r"""(?mi)^[ \t]*INCLUDE[ \t]*(?:'([^']+)'|"([^"]+)"|(\S+))"""
    return re.sub(statement, included, text).upper()


def _cards(bulk: str) -> Iterator[list[str]]:
    """Yield each entry's name and fields, from free, small or large format."""
    card: list[str] = []
    for line in filter(str.strip, bulk.split("\n")):
        is_free = "," in line
        line = line if is_free else line.expandtabs(8)
        head, *fields = line.split(",") if is_free else [line[:8]]
        count = 4 if "*" in head else 8
        if not is_free:
            size = 64 // count
            fields = [line[start : start + size] for start in range(8, 72, size)]
        fields = [item.strip() for item in fields]
        # A long free line goes on without a mark; otherwise its tenth field is one.
        if len(fields) == count + 1 and not fields[-1][:1].isdigit():
            fields.pop()
        fields += [""] * (-len(fields) % count)
        if head.strip()[:1] in ("", "+", "*"):
            card += fields if card else []
            continue
        if card:
            yield card
        card = [head.strip(" \t*"), *fields]
    if card:
        yield card
