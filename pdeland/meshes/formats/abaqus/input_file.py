"""Abaqus input files. meshio knows few element types, and no surfaces or instances."""

from dataclasses import dataclass, field
from pathlib import Path

from pdeland.errors import InputError
from pdeland.meshes.formats.abaqus.cards import Card, read_cards
from pdeland.meshes.formats.abaqus.parts import PartMesh, dimension_of, part_mesh
from pdeland.meshes.formats.abaqus.sets import SetKey, SetScope
from pdeland.meshes.formats.mesh_file import MeshFile, rows_of

import numpy as np


@dataclass
class _Body:
    """An instance, a part that has none, or what the file defines outside both."""

    name: str
    cards: list[Card]
    placement: list[list[str]] = field(default_factory=list)


def read_abaqus(path: Path) -> MeshFile:
    """Read an .inp file. Element sets become regions; surfaces and node sets, boundaries."""
    cards, stops_in_a_line = read_cards(path)
    bodies, assembly = _bodies(cards)
    body, remarks = _meshed_body([*bodies, assembly], path)
    mesh = part_mesh(body.cards, body.placement, path)
    file = MeshFile(path, mesh.points, list(mesh.blocks), remarks=remarks)

    inner = SetScope(mesh, body.name.upper())
    outer = SetScope(mesh, body.name.upper(), inner)
    has_assembly = any(card.keyword in ("ASSEMBLY", "INSTANCE") for card in cards)
    inner.read(body.cards)
    if body is not assembly:
        (outer if has_assembly else inner).read(assembly.cards)
    taken = {role for key in outer.public for role in _roles(outer, key)}
    for key, name in inner.public.items():
        # A part's set goes by its bare name too, unless the assembly has one of that name.
        full_name = f"{body.name}.{name}" if body.name else name
        name = full_name if taken & _roles(inner, key) else name
        if name != full_name:
            file.aliases[full_name] = name
        _add_group(file, inner, key, name, mesh)
    for key, name in outer.public.items():
        _add_group(file, outer, key, name, mesh)
    file.remarks += inner.remarks + outer.remarks

    # The format has no end mark, so a cut among the elements shows only in the mesh.
    if cards and cards[-1].keyword == "ELEMENT":
        file.missing_end, file.may_lack_cells = "*End", True
    elif stops_in_a_line:
        file.remarks.append(
            f"stops in *{cards[-1].keyword.title()} without a line end, so it may be truncated. "
            "If it is whole, add one."
        )
    return file


def _bodies(cards: list[Card]) -> tuple[list[_Body], _Body]:
    """Return the instances, or else the parts, and the rest of the file."""
    parts: dict[str, _Body] = {}
    instances: list[_Body] = []
    current = assembly = _Body("", [])
    open_scopes: list[str] = []
    for card in cards:
        if card.keyword in ("PART", "INSTANCE", "ASSEMBLY"):
            open_scopes.append(card.keyword)
            if card.keyword == "PART":
                current = parts[card.option("NAME")] = _Body(card.options.get("NAME", ""), [])
            elif card.keyword == "INSTANCE":
                inherited = parts.get(card.option("PART"), _Body("", [])).cards
                current = _Body(card.options.get("NAME", ""), list(inherited), card.rows())
                instances.append(current)
        elif open_scopes and card.keyword == "END" + open_scopes[-1]:
            open_scopes.pop()
            current = assembly
        else:
            current.cards.append(card)
    if open_scopes:
        raise ValueError(f"*{open_scopes[-1].title()} has no end")
    return instances or list(parts.values()), assembly


def _meshed_body(bodies: list[_Body], path: Path) -> tuple[_Body, list[str]]:
    """Return the one body of the highest dimension, and remarks on those that are left out."""
    dimensions = [dimension_of(body.cards) for body in bodies]
    meshed = [body for body, d in zip(bodies, dimensions, strict=True) if d == max(dimensions) > 0]
    if len(meshed) > 1:
        names = ", ".join(body.name or "the assembly" for body in meshed)
        raise InputError(
            f"{path} has {len(meshed)} meshed parts ({names}), and only one is supported. Merge "
            "them into one instance."
        )
    remarks = [
        f"has elements of a lower dimension in {body.name or 'the assembly'}. They are left out."
        for body, dimension in zip(bodies, dimensions, strict=True)
        if 0 < dimension < max(dimensions)
    ]
    return (meshed or bodies)[-1], remarks


def _roles(scope: SetScope, key: SetKey) -> set[tuple[bool, str]]:
    """Return (whether it is a region, name) for what a set becomes."""
    kind, name = key
    if kind != "ELSET":
        return {(False, name)}
    blocks = [block for block, _ in scope.elements(scope.members[key])]
    return {(block.shape.dimension == scope.dimension, name) for block in blocks} or {(True, name)}


def _add_group(file: MeshFile, scope: SetScope, key: SetKey, name: str, mesh: PartMesh) -> None:
    """Abaqus names each kind of set apart. Under one name, a surface goes before the others."""
    (kind, capitals), members = key, scope.members[key]
    has_surface = any((k, capitals) in scope.public for k in ("SURFACE", "NODESURFACE"))
    if kind == "SURFACE":
        for block in scope.faces(members):
            # The face of a shell in a 2-D mesh is a cell, and no boundary.
            if block.shape.dimension < file.cell_blocks()[0].shape.dimension:
                block.groups[name] = np.arange(len(block.nodes))
                file.blocks.append(block)
    elif kind == "ELSET":
        for block, rows in scope.elements(members):
            if not has_surface or block.shape.dimension == file.cell_blocks()[0].shape.dimension:
                block.groups[name] = rows
    elif kind == "NODESURFACE" or not has_surface:
        file.node_sets[name] = rows_of(mesh.node_numbers, members)
