"""Medit text meshes. meshio rounds version 1 to single precision, and has no second order."""

import re
from pathlib import Path

from pdeland.errors import InputError
from pdeland.files.text import read_text
from pdeland.meshes import shapes
from pdeland.meshes.formats.mesh_file import (
    MeshFile,
    make_block,
    parse_numbers,
    unsupported,
    whole_numbers,
)

import numpy as np

_ELEMENTS = {
    "edges": (shapes.INTERVAL, 2),
    "edgesp2": (shapes.INTERVAL, 3),
    "triangles": (shapes.TRIANGLE, 3),
    "trianglesp2": (shapes.TRIANGLE, 6),
    "quadrilaterals": (shapes.QUADRILATERAL, 4),
    "quadrangles": (shapes.QUADRILATERAL, 4),
    "quadrilateralsq2": (shapes.QUADRILATERAL, 9),
    "tetrahedra": (shapes.TETRAHEDRON, 4),
    "tetrahedrap2": (shapes.TETRAHEDRON, 10),
    "hexahedra": (shapes.HEXAHEDRON, 8),
    "hexaedra": (shapes.HEXAHEDRON, 8),
}
_OTHER_ELEMENTS = re.compile(r"(prisms|pyramids|pentahedra)\w*|[a-z]+[pq]\d(ordering)?|poly\w+")
_KEYWORD = re.compile(r"(?<!\S)(?!(?i:nan|inf))([A-Za-z]\w*)")


def read_medit(path: Path) -> MeshFile:
    """Read a .mesh file. Elements' references become physical numbers."""
    text = read_text(path)
    if text.lstrip().startswith("MFEM"):
        raise InputError(f"{path} is an MFEM mesh, which is not supported. Save it as VTU or Gmsh.")
    text = "".join(re.split(r"(?mi)^([ \t]*End[ \t]*$)", text, maxsplit=1)[:2])
    _, *pieces = _KEYWORD.split(re.sub(r'#.*|"[^"]*"', "", text))
    sections = list(zip(map(str.lower, pieces[::2]), pieces[1::2], strict=True))
    bodies = dict(sections)
    if "dimension" not in bodies or "vertices" not in bodies:
        raise ValueError("it lacks Dimension or Vertices")
    # Some writers leave out End.
    has_end = "end" in bodies
    if not has_end and not (text.endswith("\n") and sections[-1][1].strip()):
        raise ValueError("it stops in the middle of a line or a section")
    vertices = _rows("vertices", bodies["vertices"], int(bodies["dimension"]) + 1)
    blocks = []
    for keyword, body in sections:
        if keyword in _ELEMENTS:
            shape, width = _ELEMENTS[keyword]
            count, *numbers = body.split() or ["0"]
            for other in set(shape.node_counts) - {width}:
                if numbers and len(numbers) == int(count) * (other + 1):
                    raise unsupported(path, f"{keyword} with {other} nodes")
            rows = whole_numbers(_rows(keyword, body, width + 1))
            blocks.append(make_block(shape, rows[:, :-1] - 1))
            blocks[-1].add_tags(rows[:, -1], lowest=rows.min(initial=0))
        elif keyword.startswith(("hosol", "sol")):
            continue
        elif _OTHER_ELEMENTS.fullmatch(keyword) and body.split() != ["0"]:
            raise unsupported(path, keyword)
    if blocks and all(block.shape == shapes.INTERVAL for block in blocks):
        # The facets of a line are its vertices.
        blocks.append(make_block(shapes.POINT, np.arange(len(vertices))[:, None]))
        blocks[-1].add_tags(whole_numbers(vertices[:, -1]), lowest=1)
    return MeshFile(path, vertices[:, :-1], blocks, missing_end="" if has_end else "End")


def _rows(keyword: str, body: str, width: int) -> np.ndarray:
    numbers = parse_numbers(body)
    if numbers.size == 0 or numbers.size - 1 != numbers[0] * width:
        raise ValueError(f"it does not hold as many {keyword} as it declares")
    return numbers[1:].reshape(-1, width)
