"""Salome's MED files, through h5py. meshio fails on families without a group, as Gmsh writes."""

from collections import defaultdict
from pathlib import Path
from typing import TYPE_CHECKING

from pdeland._stack import import_h5py
from pdeland.errors import InputError
from pdeland.files.text import decode
from pdeland.meshes import shapes
from pdeland.meshes.formats.mesh_file import MeshFile, make_block, unsupported

import numpy as np

if TYPE_CHECKING:
    from h5py import Group

_ELEMENTS = shapes.element_types(
    point=("PO1",),
    interval=("SE2", "SE3"),
    triangle=("TR3", "TR6"),
    quadrilateral=("QU4", "QU8", "QU9"),
    tetrahedron=("TE4", "T10"),
    hexahedron=("HE8", "H20", "H27"),
)
_OTHER_ELEMENTS = {"PE6": "prism", "P15": "prism", "PY5": "pyramid", "P13": "pyramid"}
# Nodes in VTK's order, which differs only for the faces of a hexahedron. A cell is then mirrored,
# which does no harm.
_NODES = [*range(20), 24, 22, 21, 23, 20, 25, 26]
_NAME_LENGTH = 80


def read_med(path: Path) -> MeshFile:
    """Read a .med file. Groups of cells, facets and nodes keep their names."""
    with import_h5py().File(path, "r", locking=False) as store:
        name, header = _only(store["ENS_MAA"], path, "meshes")
        if header.attrs.get("TYP", 0) or header.attrs.get("REP", 0):
            raise InputError(
                f"{path} holds a structured grid or curved coordinates, which are not supported. "
                "Export it as an unstructured mesh in Cartesian coordinates."
            )
        mesh = header if "NOE" in header else _only(header, path, "time steps of its mesh")[1]
        families = mesh.get("FAS") or store.get(f"FAS/{name}") or {}
        coordinates = mesh["NOE/COO"]
        points = coordinates[()].reshape(-1, int(coordinates.attrs["NBR"])).T.astype(float)
        file = MeshFile(path, points, [])
        file.node_sets = _groups(mesh["NOE"], families.get("NOEUD", {}))
        for kind, elements in mesh.get("MAI", {}).items():
            if kind not in _ELEMENTS:
                raise unsupported(path, _OTHER_ELEMENTS.get(kind, kind))
            if "NOD" not in elements:
                raise unsupported(path, f"{kind} given by its faces")
            shape, width = _ELEMENTS[kind]
            nodes = elements["NOD"][()].reshape(width, -1).T - 1
            file.blocks.append(make_block(shape, nodes[:, _NODES[:width]]))
            file.blocks[-1].groups.update(_groups(elements, families.get("ELEME", {})).items())
    return file


def _only(group: "Group", path: Path, what: str) -> tuple[str, "Group"]:
    if len(group) > 1:
        raise InputError(f"{path} holds {len(group)} {what}: {', '.join(group)}. Export one.")
    return next(iter(group.items()))


def _groups(entities: "Group", families: "Group") -> dict[str, np.ndarray]:
    """Each entity is in one family, and a family is in any number of groups."""
    if "FAM" not in entities:
        return {}
    family_of, numbers = entities["FAM"][()], defaultdict(list)
    for family in families.values():
        listed = family["GRO/NOM"][()].tobytes() if "GRO" in family else b""
        for start in range(0, len(listed), _NAME_LENGTH):
            name = listed[start : start + _NAME_LENGTH].partition(b"\0")[0]
            numbers[decode(name, where="A name").strip()].append(int(family.attrs["NUM"]))
    if not families:  # A converter may write the numbers alone.
        numbers.update({str(n): [n] for n in np.unique(family_of).tolist() if n})
    groups = {name: np.flatnonzero(np.isin(family_of, own)) for name, own in numbers.items()}
    return {name: rows for name, rows in groups.items() if rows.size}
