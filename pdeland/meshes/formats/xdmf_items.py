"""XDMF's XML: included files, references, and the data items that hold its arrays."""

import functools
import re
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from pdeland._stack import import_h5py
from pdeland.errors import InputError
from pdeland.files.text import note_file, read_bytes, read_text
from pdeland.meshes.formats.mesh_file import MAX_INCLUDE_DEPTH, parse_integers, parse_numbers

import numpy as np

# The kind in NumPy, and the size in bytes unless Precision gives it.
_NUMBER_TYPES = {
    "float": ("f", 4),
    "int": ("i", 4),
    "uint": ("u", 4),
    "short": ("i", 2),
    "ushort": ("u", 2),
    "char": ("i", 1),
    "uchar": ("u", 1),
}
_POINTER = re.compile(r"xpointer\((.*)\)", re.DOTALL)


class UnsupportedError(InputError):
    """A valid file uses a part of XDMF that is not read. `feature` names it."""

    feature = ""


def kind_of(element: Element, default: str = "") -> str:
    """Return an element's type in lower case. Version 3 says Type where 2 says TopologyType."""
    key = "ItemType" if element.tag == "DataItem" else f"{element.tag}Type"
    return (element.get(key) or element.get("Type") or default).lower()


class Document:
    """One XDMF file, with the files that it includes put in place.

    Attributes:
        path: The file.
        root: Its Xdmf element.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.root = self._parsed(path, 0)
        self._top = Element("document")
        self._top.append(self.root)
        # Every time step points to the same mesh.
        self._find = functools.cache(functools.partial(self._selected, self._top))

    def unsupported(self, feature: str) -> UnsupportedError:
        """Return the error for a feature."""
        error = UnsupportedError(
            f"{self.path} uses {feature}, which is not supported. Save it as VTU, or as XDMF with "
            "plain arrays."
        )
        error.feature = feature
        return error

    def _parsed(self, path: Path, depth: int) -> Element:
        if depth > MAX_INCLUDE_DEPTH:
            raise ValueError("its includes form a loop")
        root = ElementTree.fromstring(read_text(path).lstrip())
        for parent in list(root.iter()):
            parent.tag = parent.tag.rpartition("}")[2]
            for child in [c for c in parent if c.tag.endswith("}include") and c.get("href")]:
                source, place = self._companion(child.attrib["href"]), list(parent).index(child)
                if child.get("parse") == "text":
                    parent.text, found = (parent.text or "") + read_text(source), []
                else:
                    top = Element("document")
                    top.append(self._parsed(source, depth + 1))
                    found = self._selected(top, child.get("xpointer", "/*"))
                parent[place : place + 1] = found
        return root

    def _selected(self, top: Element, pointer: str) -> list[Element]:
        path = (found[1] if (found := _POINTER.fullmatch(pointer.strip())) else pointer).strip()
        # ElementTree lacks the axis with which writers pick a grid's Topology and Geometry.
        path, _, condition = path.partition("[self::")
        tags = re.findall(r"self::(\w+)", f"self::{condition}") if condition else None
        path = re.sub(r"\[(@[^\]]*)\]\[1\]", r"[\1]", path)
        try:
            selected = top.findall(f".{path}") if path.startswith("/") else []
        except (SyntaxError, TypeError, KeyError):
            selected = []
        if not selected:
            raise self.unsupported(f"the path {pointer.strip()}")
        return [element for element in selected if tags is None or element.tag in tags]

    def children(self, parent: Element, tag: str) -> list[Element]:
        """Return the children with this tag, following references and includes."""
        found = []
        for child in parent:
            pointer = child.get("xpointer", "")
            if child.tag == tag:
                found.append(self._resolved(child))
            elif child.tag == "include" and tag in pointer.rpartition("/")[2]:
                selected = self._find(pointer)
                found += [self._resolved(item) for item in selected if item.tag == tag][:1]
        return found

    def _resolved(self, element: Element) -> Element:
        for _ in range(MAX_INCLUDE_DEPTH):
            reference = element.get("Reference")
            if not reference:
                return element
            target = (element.text or "") if reference == "XML" else reference
            element = self._find(target)[0]
        raise ValueError("its references form a loop")

    def arrays(self, parent: Element) -> list[np.ndarray]:
        """Return the arrays of an element's data items."""
        return [self._array(item) for item in self.children(parent, "DataItem")]

    def array(self, parent: Element) -> np.ndarray:
        """Return the array of an element's one data item."""
        arrays = self.arrays(parent)
        if len(arrays) != 1:
            raise ValueError(f"a {parent.tag} does not have exactly one DataItem")
        return arrays[0]

    def _array(self, item: Element) -> np.ndarray:
        kind, function = kind_of(item, "uniform"), item.get("Function", "")
        shape = [int(size) for size in item.get("Dimensions", "").split()]
        if kind == "hyperslab":
            selection, source = self.arrays(item)
            slab = selection.astype(int).reshape(3, -1).T
            source = source if len(slab) == source.ndim else source.ravel()
            values = source[np.ix_(*(start + step * np.arange(n) for start, step, n in slab))]
        elif kind in ("coordinate", "coordinates"):
            selection, source = self.arrays(item)
            values = source[tuple(selection.astype(int).reshape(-1, source.ndim).T)]
        elif kind == "function" and re.fullmatch(
            r"(?i)\s*JOIN\s*\((\s*\$\d+\s*,?)+\)\s*", function
        ):
            parts = self.arrays(item)
            values = np.column_stack([parts[int(k)].ravel() for k in re.findall(r"\d+", function)])
        elif kind in ("uniform", *_NUMBER_TYPES):
            values = self._stored(item, shape)
        else:
            raise self.unsupported(f"a DataItem of type {kind} {function}".strip())
        return values.reshape(shape) if shape else values

    def _stored(self, item: Element, shape: list[int]) -> np.ndarray:
        text, storage = (item.text or "").strip(), item.get("Format", "XML").upper()
        declared = item.get("DataType") or item.get("NumberType") or item.get("Type") or "Float"
        number_type = declared.lower().replace("uniform", "float")
        if number_type not in _NUMBER_TYPES:
            raise self.unsupported(f"data of type {declared}")
        kind, size = _NUMBER_TYPES[number_type]
        if storage == "XML":
            return parse_numbers(text) if kind == "f" else parse_integers(text)
        if storage == "BINARY":
            if item.get("Compression", "Raw").lower() != "raw":
                raise self.unsupported("compressed binary data")
            order = ">" if item.get("Endian", "").lower() == "big" else "<"
            dtype = np.dtype(f"{order}{kind}{size if size < 4 else item.get('Precision', size)}")
            count, start = int(np.prod(shape)) if shape else -1, int(item.get("Seek", 0))
            values = np.frombuffer(read_bytes(self._companion(text)), dtype, count, start)
            return values.astype(dtype.type)
        if not storage.startswith("H") or "|" in text:
            raise self.unsupported(f"data in the format {storage} {text[:40]}")
        # A drive's letter has a colon too, and so may the name of a data set.
        name, dataset = re.split(r"(?<=..):", text, maxsplit=1)
        with import_h5py().File(self._companion(name), "r", locking=False) as file:
            return np.asarray(file[dataset.strip()][()])

    def _companion(self, name: str) -> Path:
        folder, relative = self.path.parent, Path(name.strip().replace("\\", "/"))
        for companion in (folder / relative, folder / relative.name):
            if companion.is_file():
                note_file(companion)
                return companion
        raise InputError(f"{self.path} keeps its data in {name}, which is missing. Copy that too.")
