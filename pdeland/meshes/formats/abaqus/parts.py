"""The nodes and elements of one Abaqus part."""

import re
from dataclasses import dataclass, field
from pathlib import Path

from pdeland.errors import InputError
from pdeland.meshes import shapes
from pdeland.meshes.formats.abaqus.cards import Card
from pdeland.meshes.formats.mesh_file import (
    CellBlock,
    make_block,
    parse_integers,
    parse_numbers,
    rows_of,
    unsupported,
    whole_numbers,
)

import numpy as np

# Element names end in their number of nodes, and then in letters for the formulation.
_FAMILIES = (
    (3, re.compile(r"(?:[A-Z]*C3D|Q3D|CSS|SC)(\d+)[A-Z]*")),
    (2, re.compile(r"(?:CPS|CPEG?|[A-Z]*CG?AX|[A-Z]+C2D|(?:M|R|SFM)3D|D?S|STRI)(\d)\w*")),
    (1, re.compile(r"(?:T[23]D|[A-Z]+C1D|R2D|RB[23]D|RAX)(\d)\w*")),
)
_BEAM = re.compile(r"(?:B|PIPE)[23]([123])\w*")
_NOT_MESH = re.compile(r"(MASS|ROTARYI|SPRING|DASHPOT|CONN|DCOUP|HEATCAP|D?GAP|JOINT)\w*")
_GENERATORS = (
    *("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY"),
    *("IMPORT", "SYMMETRICMODELGENERATION"),
)


@dataclass
class PartMesh:
    """A part's mesh.

    Attributes:
        node_numbers: The number of each point, ascending.
        points: Their coordinates.
        blocks: The elements, with rows of `points` for nodes.
        element_numbers: Those of each block.
        listed: The numbers that each *Node or *Element card defines, by the card's id.
    """

    node_numbers: np.ndarray
    points: np.ndarray
    blocks: list[CellBlock]
    element_numbers: list[np.ndarray]
    listed: dict[int, np.ndarray] = field(default_factory=dict)


def dimension_of(cards: list[Card]) -> int:
    """Return the highest dimension of the elements. Those of unknown types count as 3-D."""
    kinds = [card.option("TYPE") for card in cards if card.keyword == "ELEMENT"]
    return max((_size(k)[0] for k in kinds if not _NOT_MESH.fullmatch(k)), default=0)


def part_mesh(cards: list[Card], placement: list[list[str]], path: Path) -> PartMesh:
    """Return the mesh, moved as its instance's data lines say."""
    mesh = PartMesh(np.empty(0, int), np.empty((0, 3)), [], [])
    tables, frame = [np.empty((0, 4))], _frame([])
    for card in cards:
        _require_explicit(card, path)
        if card.keyword == "SYSTEM":
            frame = _frame(card.rows())
        elif card.keyword == "NODE":
            tables.append(_nodes(card, *frame))
            mesh.listed[id(card)] = whole_numbers(tables[-1][:, 0])
        elif card.keyword == "ELEMENT" and not _NOT_MESH.fullmatch(card.option("TYPE")):
            numbers, block = _elements(card, path)
            mesh.blocks.append(block)
            mesh.element_numbers.append(numbers)
            mesh.listed[id(card)] = numbers
    # Of several lines for one node, the last holds.
    table = np.vstack(tables)[::-1]
    mesh.node_numbers, last = np.unique(whole_numbers(table[:, 0]), return_index=True)
    mesh.points = _placed(table[last, 1:], placement)
    for block in mesh.blocks:
        block.nodes = rows_of(mesh.node_numbers, block.nodes)
    return mesh


def _require_explicit(card: Card, path: Path) -> None:
    feature = None
    if card.keyword in _GENERATORS:
        feature = f"*{card.keyword}"
    elif card.keyword == "NODE" and card.option("SYSTEM", "R") not in ("R", "C"):
        feature = f"*Node with SYSTEM={card.option('SYSTEM')}"
    elif card.keyword in ("NODE", "ELEMENT", "SYSTEM") and any("<" in t for t in card.lines):
        feature = "*Parameter in its mesh"
    if feature:
        raise InputError(
            f"{path} uses {feature}, which is not supported. Export it with every node and "
            "element written out, in global coordinates."
        )


def _padded(rows: list[list[str]], width: int) -> np.ndarray:
    """Blank and missing items are 0."""
    items = (item or "0" for row in rows for item in (row + [""] * width)[:width])
    return parse_numbers(" ".join(items)).reshape(len(rows), width)


def _frame(rows: list[list[str]]) -> tuple[np.ndarray, np.ndarray]:
    """Return the origin and the axes that *System sets by an origin, and points on x and in xy."""
    first, second = np.vstack([_padded(rows, 6), np.zeros((2, 6))])[:2]
    origin, along, within = first[:3], first[3:] - first[:3], second[:3] - first[:3]
    if not rows or not any(rows[0][3:]):
        return origin, np.eye(3)
    if len(rows) == 1:  # The z axis stays as it is.
        along[2] = 0
        within = np.cross([0, 0, 1], along)
    normal = np.cross(along, within)
    axes = np.array([along, np.cross(normal, along), normal])
    return origin, axes / np.linalg.norm(axes, axis=1, keepdims=True)


def _nodes(card: Card, origin: np.ndarray, axes: np.ndarray) -> np.ndarray:
    table = _padded(card.rows(), 4)
    if card.option("SYSTEM") == "C":
        radius, angle = table[:, 1], np.radians(table[:, 2])
        table[:, 1:3] = np.column_stack([radius * np.cos(angle), radius * np.sin(angle)])
    table[:, 1:] = origin + table[:, 1:] @ axes
    return table


def _placed(points: np.ndarray, placement: list[list[str]]) -> np.ndarray:
    """Shift an instance, then turn it about the axis through two points, by an angle in degrees."""
    for row, numbers in zip(placement, _padded(placement, 7), strict=True):
        if len(row) <= 3:
            points = points + numbers[:3]
        elif numbers[6]:
            from scipy.spatial.transform import Rotation

            origin, axis = numbers[:3], numbers[3:6] - numbers[:3]
            turn = Rotation.from_rotvec(numbers[6] * axis / np.linalg.norm(axis), degrees=True)
            points = origin + turn.apply(points - origin)
    return points


def _size(kind: str) -> tuple[int, int]:
    """Return an element type's dimension and number of nodes, which is 0 if it is unknown."""
    if beam := _BEAM.fullmatch(kind):
        return 1, 3 if beam[1] == "2" else 2
    sizes = ((dim, int(found[1])) for dim, family in _FAMILIES if (found := family.fullmatch(kind)))
    return next(sizes, (3, 0))


def _elements(card: Card, path: Path) -> tuple[np.ndarray, CellBlock]:
    kind = card.options["TYPE"].upper()
    dimension, width = _size(kind)
    for shape in shapes.CELL_SHAPES:
        if shape.dimension == dimension and width in shape.node_counts:
            break
    else:
        raise unsupported(path, kind)
    numbers = parse_integers(" ".join(card.lines).replace(",", " "))
    if numbers.size % (width + 1):
        raise ValueError(f"a {kind} element does not have {width} nodes")
    rows = numbers.reshape(-1, width + 1)
    # Unlike VTK, Abaqus puts a line's midpoint second, and orders a brick's last seven its own way.
    nodes = rows[:, [1, 3, 2]] if shape == shapes.INTERVAL and width == 3 else rows[:, 1:21]
    return rows[:, 0], make_block(shape, nodes)
