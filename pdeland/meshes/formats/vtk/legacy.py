"""Legacy VTK files. meshio fails on the binary ones of VTK 9, on polygonal data and on normals."""

import math
import re
from pathlib import Path
from urllib.parse import unquote

from pdeland.errors import InputError
from pdeland.files.text import decode, read_bytes
from pdeland.meshes.formats.mesh_file import MeshFile, parse_integers, parse_numbers
from pdeland.meshes.formats.vtk.cell_types import vtk_blocks
from pdeland.meshes.limits import require_affordable

import numpy as np

_HEADER = re.compile(rb"(?i)# vtk DataFile Version *(\d+)[^\n]*\n[^\n]*\n\s*(ASCII|BINARY)")
_LINE = re.compile(rb"\s*([^\n]*)\n?")
# It ends at a blank line, but a component without a name is a blank line too.
_METADATA = rb"\s*METADATA\s*\n(?:COMPONENT_NAMES.*\n(?:.*\n){%d})?(?:.*\S.*\n)*"
_TYPES = {"float": "f4", "double": "f8", "vtkidtype": "i4", "signed_char": "i1"} | {
    name: f"{kind}{size}"
    for word, size in {"char": 1, "short": 2, "int": 4, "long": 8}.items()
    for name, kind in {
        word: "i",
        f"unsigned_{word}": "u",
        f"vtktypeint{8 * size}": "i",
        f"vtktypeuint{8 * size}": "u",
    }.items()
}
_COMPONENTS = {"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "TENSORS6": 6}
_IDENTIFIERS = ("GLOBAL_IDS", "PEDIGREE_IDS", "EDGE_FLAGS")
# The cell type of each list in polygonal data, in the order of the cell data.
_POLYDATA = {"VERTICES": 2, "LINES": 4, "POLYGONS": 7, "TRIANGLE_STRIPS": 6}
# A structured grid's cells are lines, pixels or voxels.
_GRID_TYPES = (1, 3, 8, 11)
# From this version on, cells are given by offsets and nodes.
_OFFSETS_VERSION = 5

type _Cells = tuple[np.ndarray, np.ndarray]


class _Stream:
    """The file's keyword lines and arrays, taken in turn."""

    def __init__(self, path: Path) -> None:
        content = read_bytes(path)
        header = _HEADER.match(content)
        if header is None or header[2].upper() == b"ASCII":
            content = decode(content, where=str(path)).lstrip().encode()
            header = _HEADER.match(content)
        if header is None:
            raise ValueError("it does not begin with its version, a title, and ASCII or BINARY")
        self._path, self._content, self._position = path, content, header.end()
        self._version, self.is_binary = int(header[1]), header[2].upper() == b"BINARY"

    def unsupported(self, feature: str) -> InputError:
        return InputError(
            f"{self._path} has {feature}, which is not supported in legacy VTK. Save it as .vtu."
        )

    def skip(self, pattern: re.Pattern[bytes]) -> re.Match[bytes] | None:
        if found := pattern.match(self._content, self._position):
            self._position = found.end()
        return found

    def words(self) -> list[str]:
        line = self.skip(_LINE)
        return decode(line[1] if line else b"", where=str(self._path)).split()

    def array(self, count: int, kind: str, width: int = 1) -> np.ndarray:
        values = self._values(count * width, kind.lower())
        self.skip(re.compile(_METADATA % width))
        return values.reshape(count, width)

    def _values(self, size: int, kind: str) -> np.ndarray:
        if size > 8 * len(self._content):
            raise ValueError("an array is shorter than it declares")
        if kind == "string" or (kind == "bit" and self.is_binary):
            self._skip_values(size, kind)
            return np.zeros(size, dtype=bool)
        if kind not in (*_TYPES, "bit"):
            raise self.unsupported(f"an array of type {kind}")
        dtype = np.dtype(">" + _TYPES.get(kind, "u1"))
        if self.is_binary:
            values = np.frombuffer(self._content, dtype, size, self._position).astype(dtype.type)
            self._position += values.nbytes
        else:
            found = self.skip(re.compile(rb"(?:\s*+\S++){%d}+[ \t]*\n?" % size))
            if found is None:
                raise ValueError("an array is shorter than it declares")
            values = (parse_numbers if dtype.kind == "f" else parse_integers)(found[0].decode())
        return values

    def _skip_values(self, size: int, kind: str) -> None:
        if kind == "bit":
            self._position += -(size // -8)
        elif not self.is_binary:
            self.skip(re.compile(rb"(?:[^\n]*\n){%d}+" % size))
        else:
            for _ in range(size):
                # The two highest bits tell how many bytes hold a string's length.
                width = 8 >> (self._content[self._position] >> 6)
                length = int.from_bytes(self._content[self._position : self._position + width])
                self._position += width + length % (1 << 8 * width - 2)

    def cells(self, count: int, size: int) -> _Cells:
        """Return each cell's number of nodes, and all their nodes."""
        if self._version >= _OFFSETS_VERSION:
            offsets = self.array(count, self.words()[1]).ravel().astype(np.int64)
            return np.diff(offsets), self.array(size, self.words()[1]).ravel().astype(np.int64)
        listed = self.array(size, "int").ravel().astype(np.int64)
        numbers, starts = listed.tolist(), [0]
        for _ in range(count):
            starts.append(starts[-1] + 1 + max(0, numbers[starts[-1]]))
        return listed[starts[:-1]], np.delete(listed, starts[:-1])


def read_vtk(path: Path) -> MeshFile:
    """Read a .vtk file of any kind of data set. Integer cell arrays give groups."""
    stream, geometry = _Stream(path), {}
    lists: dict[str, _Cells] = {}
    data: dict[str, dict[str, np.ndarray]] = {"": {}, "POINT_DATA": {}, "CELL_DATA": {}}
    section, count = "", 0
    while words := stream.words():
        keyword = words[0].upper()
        if keyword in data:
            section, count = keyword, int(words[1])
        elif keyword == "DATASET":
            if not re.search("GRID|POINTS|POLYDATA", words[1].upper()):
                raise stream.unsupported(f"a data set of type {words[1]}")
        elif keyword in ("CELLS", *_POLYDATA):
            lists[keyword] = stream.cells(int(words[1]), int(words[2]))
        elif keyword == "CELL_TYPES":
            geometry[keyword] = stream.array(int(words[1]), "int").ravel()
        elif keyword in ("POINTS", "X_COORDINATES", "Y_COORDINATES", "Z_COORDINATES"):
            width = 3 if keyword == "POINTS" else 1
            geometry[keyword] = stream.array(int(words[1]), words[2], width).astype(float)
        elif keyword in ("DIMENSIONS", "ORIGIN", "SPACING", "ASPECT_RATIO"):
            geometry[keyword.replace("ASPECT_RATIO", "SPACING")] = np.array(words[1:], float)
        else:
            data[section] |= _attribute(stream, words, count)
    if "DIMENSIONS" in geometry:
        lists["CELLS"] = _structured(geometry)
    if "POINTS" not in geometry or ("CELLS" in lists) != ("CELL_TYPES" in geometry):
        raise ValueError("it lacks POINTS, CELLS or CELL_TYPES")
    ordered = [(key, *lists[key]) for key in ("CELLS", *_POLYDATA) if key in lists]
    file = MeshFile(path, geometry["POINTS"], [])
    if ordered:
        types = geometry.get("CELL_TYPES")
        if types is None:
            types = np.concatenate([np.full(len(sizes), _POLYDATA[k]) for k, sizes, _ in ordered])
        ends = np.concatenate([sizes for _, sizes, _ in ordered]).cumsum()
        nodes = np.concatenate([nodes for _, _, nodes in ordered])
        file.blocks = vtk_blocks(path, types, ends, nodes, data["CELL_DATA"])
    file.add_point_fields(data["POINT_DATA"])
    return file


def _attribute(stream: _Stream, words: list[str], count: int) -> dict[str, np.ndarray]:
    keyword, colour = words[0].upper(), "unsigned_char" if stream.is_binary else "float"
    arrays = {}
    if keyword == "FIELD":
        for _ in range(int(words[2])):
            name, *sizes = stream.words()
            if name != "NULL_ARRAY":
                arrays[name] = stream.array(int(sizes[1]), sizes[2], int(sizes[0]))
    elif keyword == "SCALARS":
        stream.skip(re.compile(rb"(?i)\s*LOOKUP_TABLE[^\n]*\n"))
        arrays[words[1]] = stream.array(count, words[2], int([*words, "1"][3]))
    elif keyword in _COMPONENTS:
        arrays[words[1]] = stream.array(count, words[2], _COMPONENTS[keyword])
    elif keyword in _IDENTIFIERS:
        stream.array(count, words[2])
    elif keyword == "TEXTURE_COORDINATES":
        stream.array(count, words[3], int(words[2]))
    elif keyword == "COLOR_SCALARS":
        # VTK writes any scalars of one byte so, and in text it divides them by 255.
        colours = stream.array(count, colour, int(words[2]))
        arrays[words[1]] = colours if stream.is_binary else np.rint(255 * colours).astype(int)
    elif keyword == "LOOKUP_TABLE":
        stream.array(int(words[2]), colour, 4)
    elif keyword == "FACES":
        raise stream.unsupported("polyhedra")
    else:
        raise ValueError(f"{words[0][:30]!r} stands where a keyword should")
    return {unquote(name): values for name, values in arrays.items()}


def _structured(geometry: dict[str, np.ndarray]) -> _Cells:
    """Return a structured grid's cells, and add its points and their types to `geometry`."""
    sizes = geometry["DIMENSIONS"].astype(int).tolist()
    require_affordable(math.prod(max(1, size - 1) for size in sizes), 2, 1, 0)
    if "POINTS" not in geometry:
        origin, spacing = geometry.get("ORIGIN", np.zeros(3)), geometry.get("SPACING", np.ones(3))
        axes = [
            geometry.get(f"{name}_COORDINATES", start + step * np.arange(size)).ravel()
            for name, start, step, size in zip("XYZ", origin, spacing, sizes, strict=True)
        ]
        grids = np.meshgrid(*axes, indexing="ij")
        geometry["POINTS"] = np.column_stack([grid.ravel("F") for grid in grids])
    if len(geometry["POINTS"]) != math.prod(sizes):
        raise ValueError("it does not hold as many points as its DIMENSIONS declare")
    numbers = np.arange(math.prod(sizes)).reshape(sizes[::-1]).squeeze()
    nodes = np.lib.stride_tricks.sliding_window_view(numbers, (2,) * numbers.ndim)
    count = nodes.size >> numbers.ndim
    geometry["CELL_TYPES"] = np.full(count, _GRID_TYPES[numbers.ndim])
    return np.full(count, 2**numbers.ndim), nodes.ravel()
