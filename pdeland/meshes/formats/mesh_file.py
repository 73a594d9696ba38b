"""What a mesh file holds, in the same terms for every format.

Readers raise ValueError for a damaged file; `read_mesh_file` adds the file's name and the remedy.
"""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from pdeland.errors import InputError, suggestion
from pdeland.meshes.shapes import POINT, CellShape

import dolfinx
import numpy as np
from dolfinx.io.utils import cell_perm_gmsh, cell_perm_vtk

# A group is known by its physical number, or by its name in formats that have no numbers.
type Label = int | str

_TAG_ARRAYS = ("gmsh:physical", "medit:ref", "cellentityids", "materialids", "attribute")
_BOOKKEEPING = ("vtk", "gmsh:geometrical", "gmsh:dim_tags", "gmsh:bounding_entities")
# An integer array with more values than this numbers the cells rather than grouping them.
_MAX_TAGS = 1000
# DOLFINx's tags have 32 bits. A larger number serves as a name.
_MAX_NUMBER = 2**31 - 1
# Files that include each other more deeply than this form a loop.
MAX_INCLUDE_DEPTH = 8


@dataclass
class CellBlock:
    """Elements of one kind.

    Attributes:
        shape: Their shape.
        nodes: Each one's rows in the file's points, in Basix's order.
        groups: The rows of `nodes` that are in each group.
        fields: A value for each element, by name.
        vectors: A row of components for each element, by name.
    """

    shape: CellShape
    nodes: np.ndarray
    groups: dict[Label, np.ndarray] = field(default_factory=dict)
    fields: dict[str, np.ndarray] = field(default_factory=dict)
    vectors: dict[str, np.ndarray] = field(default_factory=dict)

    def add_fields(self, arrays: Mapping[str, np.ndarray]) -> None:
        """Keep the numeric arrays, which have a row for each element."""
        _sort_fields(arrays, self.fields, self.vectors)

    def add_tags(self, tags: np.ndarray, prefix: str = "", lowest: int = 0) -> None:
        """Add a group for each value in `tags`, from `lowest` up."""
        if tags.shape != (len(self.nodes),):
            raise ValueError("tags and elements differ in number")
        for tag in np.unique(tags[tags >= lowest]).tolist():
            label = f"{prefix}:{tag}" if prefix else tag if 0 <= tag <= _MAX_NUMBER else str(tag)
            self.groups[label] = np.flatnonzero(tags == tag)


@dataclass
class MeshFile:
    """A file's nodes, elements, names and fields.

    Attributes:
        path: The file.
        points: The nodes' coordinates.
        blocks: The elements of all dimensions.
        names: The name of each (dimension, physical number).
        node_sets: Named rows of `points`, which stand for the facets between them.
        point_fields: A value for each node, by name.
        point_vectors: A row of components for each node, by name.
        unread_fields: What is not supported about each field that was left out.
        aliases: The group that each further name stands for.
        remarks: What the user is warned of, each to follow the file's name.
        missing_end: The line that would show that the file is whole, if it lacks it.
        may_lack_cells: Whether neither an end mark nor a count vouches for the last cells.
    """

    path: Path
    points: np.ndarray
    blocks: list[CellBlock]
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    node_sets: dict[str, np.ndarray] = field(default_factory=dict)
    point_fields: dict[str, np.ndarray] = field(default_factory=dict)
    point_vectors: dict[str, np.ndarray] = field(default_factory=dict)
    unread_fields: dict[str, str] = field(default_factory=dict)
    aliases: dict[str, str] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)
    missing_end: str = ""
    may_lack_cells: bool = False

    def add_point_fields(self, arrays: Mapping[str, np.ndarray]) -> None:
        """Keep the numeric arrays, which have a row for each node."""
        _sort_fields(arrays, self.point_fields, self.point_vectors)
        self.point_fields.pop("medit:ref", None)

    def check(self) -> None:
        """Raise ValueError unless the arrays fit together."""
        if self.points.ndim != 2 or not 1 <= self.points.shape[1] <= 3:
            raise ValueError("its nodes do not have 1 to 3 coordinates")
        count = len(self.points)
        for block in self.blocks:
            if block.nodes.size and not 0 <= block.nodes.min() <= block.nodes.max() < count:
                raise ValueError("an element uses a node that does not exist")
            if any(len(v) != len(block.nodes) for v in (block.fields | block.vectors).values()):
                raise ValueError("a cell field does not have a value for each cell")
            if any(isinstance(label, int) and label > _MAX_NUMBER for label in block.groups):
                raise ValueError("a physical number is too large")
        if any(((n < 0) | (n >= count)).any() for n in self.node_sets.values()):
            raise ValueError("a set uses a node that does not exist")
        if any(len(v) != count for v in (self.point_fields | self.point_vectors).values()):
            raise ValueError("a point field does not have a value for each node")

    def cell_blocks(self) -> list[CellBlock]:
        """Return the blocks of the highest dimension."""
        filled = [block for block in self.blocks if len(block.nodes)]
        highest = max((block.shape.dimension for block in filled), default=0)
        return [block for block in filled if block.shape.dimension == highest]

    def cell_fields(self) -> dict[str, np.ndarray]:
        """Return the cell fields over the joined `cell_blocks`, with NaN where one has none."""
        return _joined([(len(block.nodes), block.fields) for block in self.cell_blocks()])

    def cell_vectors(self) -> dict[str, np.ndarray]:
        """Like `cell_fields`, for the fields with a row of components on each cell."""
        return _joined([(len(block.nodes), block.vectors) for block in self.cell_blocks()])

    def identify(self, dimension: int, label: Label) -> tuple[str, int | None]:
        """Return a group's name, which is empty if it has none, and its number."""
        if isinstance(label, str):
            return unicodedata.normalize("NFC", label), None
        name = self.names.get((dimension, label), "")
        return unicodedata.normalize("NFC", name), label

    def choose_field(self, name: str | None, option: str, *, vectors: bool = False) -> str:
        """Return the field called `name`, or the only one. Messages tell to set `option`.

        With `vectors`, fields with components count too, after the scalar ones.
        """
        scalars = list(dict.fromkeys([*self.point_fields, *self.cell_fields()]))
        others = [key for key in self.point_vectors | self.cell_vectors() if key not in scalars]
        fields, kind = (scalars + others, "field") if vectors else (scalars, "scalar field")
        for key, feature in self.unread_fields.items():
            if key == name or not fields:
                raise InputError(
                    f'{self.path}: field "{key}" uses {feature}, which is not supported. Export it '
                    "as plain values at the nodes or the cells."
                )
        if not vectors and (name in others or (others and not fields)):
            raise InputError(
                f'{self.path}: "{name if name in others else others[0]}" has several components, '
                "and a scalar field is needed. Export the one component."
            )
        if not fields:
            raise InputError(f"{self.path} has no {kind}. Export one with the mesh.")
        if name is None:
            whole = {
                key
                for block in self.blocks
                for key, values in block.fields.items()
                if values.dtype.kind in "iu"
            }
            # Beside a real field, whole numbers on cells are tags.
            matches = [key for key in scalars if key not in whole]
            matches = matches or (others if vectors else []) or fields
            problem = "has several fields."
        else:
            matches = [key for key in fields if key == name]
            matches = matches or [key for key in fields if key.lower() == str(name).lower()]
            problem = f'has no {kind} "{name}".{suggestion(str(name), fields)}'
        if len(matches) != 1:
            raise InputError(f"{self.path} {problem} Set {option} to one of: {', '.join(fields)}.")
        return matches[0]


def unsupported(path: Path, kind: str) -> InputError:
    """Return the error for elements that pdeland cannot solve on."""
    return InputError(
        f"{path} has elements of type {kind}, which are not supported. Mesh it with intervals, "
        "triangles, quadrilaterals, tetrahedra or hexahedra of order 1 or 2."
    )


def make_block(shape: CellShape, nodes: np.ndarray, *, gmsh_order: bool = False) -> CellBlock:
    """Return a block of elements whose nodes are in VTK's order, or in Gmsh's."""
    nodes = nodes.astype(np.int64)
    if shape == POINT:
        return CellBlock(shape, nodes)
    width = nodes.shape[1]
    # A serendipity cell is numbered as the full one, whose last nodes it lacks.
    complete = shape.corners if width == shape.corners else shape.node_counts[-1]
    permutation = cell_perm_gmsh if gmsh_order else cell_perm_vtk
    order = permutation(dolfinx.mesh.CellType[shape.name], complete)
    return CellBlock(shape, nodes[:, order[:width]])


def rows_by_label(blocks: list[CellBlock]) -> dict[Label, np.ndarray]:
    """Return the rows of each group in the joined blocks."""
    rows, start = defaultdict(list), 0
    for block in blocks:
        for label, members in block.groups.items():
            rows[label].append(start + members)
        start += len(block.nodes)
    return {label: np.concatenate(parts) for label, parts in rows.items()}


def rows_of(identifiers: np.ndarray, wanted: np.ndarray, kind: str = "node") -> np.ndarray:
    """Return the position in `identifiers` of each of `wanted`."""
    order = np.argsort(identifiers)
    ascending = identifiers[order]
    if (np.diff(ascending) == 0).any():
        raise ValueError(f"two {kind}s have the same number")
    known = np.isin(wanted, ascending)
    if not known.all():
        raise ValueError(f"{kind} {wanted[~known][0]} is used but not defined")
    return order[np.searchsorted(ascending, wanted)]


def parse_numbers(text: str | bytes) -> np.ndarray:
    """Return the numbers in a text that holds nothing else but white space."""
    try:
        return np.array(text.split(), dtype=float)
    except ValueError:
        # Fortran writes exponents with D.
        text = text.decode(errors="replace") if isinstance(text, bytes) else text
        return np.array(re.sub(r"(?<=[\d.])[dD](?=[+-]?\d)", "e", text).split(), dtype=float)


def parse_integers(text: str) -> np.ndarray:
    """Like `parse_numbers`, for whole numbers of up to 64 bits."""
    for dtype in (np.int64, np.uint64):
        with suppress(ValueError, OverflowError):
            return np.array(text.split(), dtype=dtype)
    return whole_numbers(parse_numbers(text))


def whole_numbers(values: np.ndarray) -> np.ndarray:
    """Return `values` as integers, which they must be."""
    if values.dtype.kind == "f" and not ((values == np.rint(values)) & (abs(values) < 2**53)).all():
        raise ValueError("a number that should be whole is not")
    return values.astype(np.int64)


def _sort_fields(
    arrays: Mapping[str, np.ndarray], scalars: dict[str, np.ndarray], vectors: dict[str, np.ndarray]
) -> None:
    """File the arrays of numbers, other than a writer's own bookkeeping, by their width."""
    for name, values in arrays.items():
        if values.dtype.kind not in "iuf" or name.startswith(_BOOKKEEPING):
            continue
        if values.size == len(values):
            scalars[name] = values.ravel()
        else:
            vectors[name] = values.reshape(len(values), -1).astype(float)


def _joined(parts: list[tuple[int, dict[str, np.ndarray]]]) -> dict[str, np.ndarray]:
    shapes = {name: values.shape[1:] for _, arrays in parts for name, values in arrays.items()}
    return {
        name: np.concatenate(
            [arrays.get(name, np.full((count, *shape), np.nan)) for count, arrays in parts]
        ).astype(float)
        for name, shape in shapes.items()
    }


def tag_from_fields(blocks: list[CellBlock]) -> None:
    """Make groups from integer cell fields.

    In each dimension, one field gives the physical numbers: that with a customary name, or else
    the first. The groups of any other are called "field:value".
    """
    for dimension in {block.shape.dimension for block in blocks}:
        alike = [block for block in blocks if block.shape.dimension == dimension]
        arrays = [
            (name, block, values)
            for block in alike
            for name, values in block.fields.items()
            if values.dtype.kind in "iu"
            and (name.lower() in _TAG_ARRAYS or len(np.unique(values)) <= _MAX_TAGS)
        ]
        names = [name for name, _, _ in arrays]
        names.sort(key=lambda name: name.lower() not in _TAG_ARRAYS)
        for name, block, values in arrays:
            # Gmsh writes 0 for an element that is in no group.
            lowest = 1 if name == "gmsh:physical" else 0
            block.add_tags(values, "" if name == names[0] else name, lowest)
