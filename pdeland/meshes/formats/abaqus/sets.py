"""Abaqus's node sets, element sets and surfaces, each in the scope that defines it."""

import functools
import re
from collections import defaultdict
from collections.abc import Callable, Iterator

from pdeland.meshes import shapes
from pdeland.meshes.formats.abaqus.cards import Card
from pdeland.meshes.formats.abaqus.parts import PartMesh
from pdeland.meshes.formats.mesh_file import CellBlock

import numpy as np

# The local facet in Basix of the faces S1, S2, ...
_FACES = {
    shapes.INTERVAL: [0, 1],
    shapes.TRIANGLE: [2, 0, 1],
    shapes.QUADRILATERAL: [0, 2, 3, 1],
    shapes.TETRAHEDRON: [3, 2, 0, 1],
    shapes.HEXAHEDRON: [0, 5, 1, 3, 4, 2],
}
# A surface's members are element number × _SLOTS + local facet. The last slot is the element.
_SLOTS = 8
_ITSELF = _SLOTS - 1
_COMBINATIONS: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "UNION": np.union1d,
    "INTERSECTION": np.intersect1d,
    "DIFFERENCE": np.setdiff1d,
}
_NOTHING = np.empty(0, dtype=np.int64)

# NSET, ELSET, SURFACE or NODESURFACE, and the name in capitals.
type SetKey = tuple[str, str]


class SetScope:
    """The sets of a part or of the assembly, as far as they lie on one mesh.

    Args:
        mesh: The mesh.
        instance: The name of the mesh's instance, in capitals.
        part: For the assembly, the part's scope. Bare numbers then belong to no instance.

    Attributes:
        dimension: That of the mesh's cells.
        members: Each set's node numbers, element numbers or faces.
        public: The names, as written, of the sets that are not Abaqus's own.
        remarks: What was left out.
    """

    def __init__(self, mesh: PartMesh, instance: str, part: "SetScope | None" = None) -> None:
        self._mesh, self._instance, self._part = mesh, instance, part
        elements = np.concatenate([_NOTHING, *mesh.element_numbers])
        self._existing = {"NSET": mesh.node_numbers, "ELSET": elements}
        self.dimension = max((block.shape.dimension for block in mesh.blocks), default=0)
        self.members: dict[SetKey, np.ndarray] = {}
        self.public: dict[SetKey, str] = {}
        self.remarks: list[str] = []

    def read(self, cards: list[Card]) -> None:
        """Define the sets of these cards, in order."""
        for card in cards:
            if card.keyword in ("NODE", "ELEMENT"):
                kind = "NSET" if card.keyword == "NODE" else "ELSET"
                self._add(kind, card.options.get(kind), self._mesh.listed.get(id(card), _NOTHING))
            elif card.keyword in ("NSET", "ELSET"):
                name, is_public = card.options[card.keyword], "INTERNAL" not in card.options
                self._add(card.keyword, name, self._set(card), is_public=is_public)
            elif card.keyword == "SURFACE":
                self._surface(card)

    def _add(
        self, kind: str, name: str | None, members: np.ndarray, *, is_public: bool = True
    ) -> None:
        if name:
            key = kind, name.upper()
            self.members[key] = np.union1d(self.members.get(key, _NOTHING), members)
            if is_public:
                self.public.setdefault(key, name)

    def _set(self, card: Card) -> np.ndarray:
        kind, scope = card.keyword, self
        if self._part and "INSTANCE" in card.options:
            if card.option("INSTANCE") != self._instance:
                return _NOTHING
            scope = self._part
        existing = self._existing[kind]
        if "GENERATE" in card.options:
            # A range may be far longer than the mesh, and may pass over gaps in its numbers.
            inside = np.zeros(len(existing), dtype=bool)
            for row in card.rows() if scope._part is None else []:
                first, last, step = [*map(int, filter(None, row)), 1][:3]
                inside |= (
                    (existing >= first) & (existing <= last) & ((existing - first) % step == 0)
                )
            return existing[inside]
        members = scope._expand(kind, [item for row in card.rows() for item in row if item])
        if kind == "NSET" and "ELSET" in card.options:
            elements = scope._expand("ELSET", [card.options["ELSET"]])
            nodes = [existing[block.nodes[rows]] for block, rows in self.elements(elements)]
            members = np.concatenate([members, *nodes], axis=None)
        is_known = np.isin(members, existing)
        if kind == "NSET" and not is_known.all():
            self.remarks.append(
                f"has node {members[~is_known][0]} in set {card.options[kind]}, but does not "
                "define it. It is left out."
            )
        return members[is_known]

    def _expand(self, kind: str, items: list[str]) -> np.ndarray:
        """Return the members that numbers, names of sets, and "instance.item" stand for."""
        numbers, sets = [], []
        for item in map(str.upper, items):
            if item.isdigit():
                # The assembly's own nodes and elements are reference points and connectors.
                numbers += [int(item)] * (self._part is None)
            else:
                sets.append(self._named(kind, item))
        return np.concatenate([np.array(numbers, dtype=np.int64), *sets])

    def _named(self, kind: str, item: str) -> np.ndarray:
        if (kind, item) in self.members:
            return self.members[kind, item]
        if self._part is None:
            raise ValueError(f"set {item} is used but not defined")
        _, prefix, rest = f".{item}".partition(f".{self._instance}.")
        if prefix or "." not in item:
            return self._part._expand(kind, [rest or item])
        # It belongs to another instance.
        return _NOTHING

    def _surface(self, card: Card) -> None:
        name, kind, rows = card.options["NAME"], card.option("TYPE", "ELEMENT"), card.rows()
        if "COMBINE" in card.options:
            items = [item.upper() for row in rows for item in row if item]
            scopes = [self, self._part or self]
            on_nodes = {key for s in scopes for kind, key in s.members if kind == "NODESURFACE"}
            is_nodal = bool({items[0], items[0].rpartition(".")[2]} & on_nodes)
            kind = "NODESURFACE" if is_nodal else "SURFACE"
            surfaces = [self._named(kind, item) for item in items]
            self._add(kind, name, functools.reduce(_COMBINATIONS[card.option("COMBINE")], surfaces))
        elif "CROP" in card.options or kind.replace(" ", "") == "CUTTINGSURFACE":
            self._add("SURFACE", name, _NOTHING)
            self.remarks.append(f"crops or cuts surface {name}, which is not supported.")
        elif kind == "NODE":
            nodes = self._expand("NSET", [row[0] for row in rows])
            self._add("NODESURFACE", name, np.intersect1d(nodes, self._existing["NSET"]))
        else:
            by_face = defaultdict(list)
            for row in rows if kind == "ELEMENT" else []:  # The others are analytical.
                by_face[row[1].upper() if len(row) > 1 else ""].append(row[0])
            faces = [
                self._faces(self._expand("ELSET", items), face, name) if all(items) else self._free
                for face, items in by_face.items()
            ]
            self._add("SURFACE", name, np.concatenate([_NOTHING, *faces]))

    def _faces(self, elements: np.ndarray, face: str, name: str) -> np.ndarray:
        faces = [_NOTHING]
        for block, numbers in zip(self._mesh.blocks, self._mesh.element_numbers, strict=True):
            chosen = numbers[np.isin(numbers, elements)]
            is_cell = block.shape.dimension == self.dimension
            if not chosen.size:
                continue
            if found := re.fullmatch(r"(?:S|E|END)([1-6])", face):
                faces.append(chosen * _SLOTS + _FACES[block.shape][int(found[1]) - 1])
            elif face in ("SPOS", "SNEG") or not (face or is_cell):
                faces.append(chosen * _SLOTS + _ITSELF)
            elif face in ("", "EDGE"):
                faces.append(self._free[np.isin(self._free // _SLOTS, chosen)])
            else:
                self.remarks.append(f"has {face} faces in surface {name}, which are not supported.")
        return np.concatenate(faces)

    @functools.cached_property
    def _free(self) -> np.ndarray:
        """The faces that only one cell has."""
        faces, corners = [], []
        for block, numbers in zip(self._mesh.blocks, self._mesh.element_numbers, strict=True):
            if block.shape.dimension == self.dimension:
                facets = block.shape.facets
                faces.append((numbers[:, None] * _SLOTS + np.arange(len(facets))).ravel())
                nodes = block.nodes[:, facets].reshape(-1, facets.shape[1]) + 1
                corners.append(np.pad(nodes, ((0, 0), (0, 4 - facets.shape[1]))))
        _, facet_of_face = shapes.number_entities(np.vstack(corners))
        return np.concatenate(faces)[np.bincount(facet_of_face)[facet_of_face] == 1]

    def elements(self, members: np.ndarray) -> Iterator[tuple[CellBlock, np.ndarray]]:
        """Yield each block that has some of these elements, and their rows in it."""
        for block, numbers in zip(self._mesh.blocks, self._mesh.element_numbers, strict=True):
            if (rows := np.flatnonzero(np.isin(numbers, members))).size:
                yield block, rows

    def faces(self, members: np.ndarray) -> Iterator[CellBlock]:
        """Yield a surface's faces as elements."""
        elements, slots = np.divmod(members, _SLOTS)
        for slot in np.unique(slots):
            for block, rows in self.elements(elements[slots == slot]):
                if slot != _ITSELF:
                    corners = block.nodes[rows][:, block.shape.facets[slot]]
                    yield CellBlock(shapes.FACET_SHAPE[block.shape], corners)
                else:
                    yield CellBlock(block.shape, block.nodes[rows])
