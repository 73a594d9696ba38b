"""Spreading rank 0's mesh, with its boundaries and regions, over all ranks."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

from pdeland._compat import partitioner_to_root
from pdeland._notices import Notice
from pdeland.meshes.domain import Domain, Parts
from pdeland.meshes.limits import refused_if_out_of_memory
from pdeland.meshes.serial import Group, SerialMesh
from pdeland.meshes.shapes import CellShape

import basix.ufl
import dolfinx
import numpy as np
import ufl
from mpi4py import MPI

# Graph partitioners fail on graphs with hardly more nodes than parts.
_MIN_CELLS_PER_RANK = 4


@dataclass(frozen=True)
class _Tagging:
    """One tag for each member of any group, and the tags that make up each group."""

    members: np.ndarray
    tags: np.ndarray
    tags_of: dict[str, tuple[int, ...]]
    aliases: dict[str, str]

    def of(self, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return which of `members` have a tag, and those tags."""
        tagged = np.isin(members, self.members)
        return tagged, self.tags[np.searchsorted(self.members, members[tagged])]


def distribute(serial: SerialMesh | None, comm: MPI.Comm) -> Domain:
    """Return the domain of a mesh that rank 0 holds. The other ranks pass None."""
    # Among several ranks the others would not hear of a refusal, so the error ends them all.
    with refused_if_out_of_memory() if comm.size == 1 else nullcontext():
        if serial is None:
            return _distribute(None, comm)
        with Notice(f"Connecting the mesh's {len(serial.cells):,} cells").if_slow():
            return _distribute(serial, comm)


def _distribute(serial: SerialMesh | None, comm: MPI.Comm) -> Domain:
    outline = None
    if serial is not None:
        outline = (
            serial.shape,
            _describe(serial),
            _tagging(serial.boundaries, serial.aliases),
            _tagging(serial.regions, serial.aliases),
            serial.exterior.members,
            {boundary.name for boundary in serial.boundaries if boundary.is_interior},
        )
    shape, description, boundaries, regions, exterior, interior_names = comm.bcast(outline)
    mesh = create_mesh(serial, shape, description["order"], description["cells"], comm)

    topology, dimension = mesh.topology, shape.dimension
    topology.create_connectivity(dimension - 1, dimension)
    topology.create_connectivity(dimension, dimension - 1)
    # DOLFINx keeps the order of a cell's corners, and so that of its facets.
    cells = np.asarray(topology.original_cell_index, dtype=np.int64)
    sides = (cells[:, None] * len(shape.facets) + np.arange(len(shape.facets))).ravel()
    facet_of_side = topology.connectivity(dimension, dimension - 1).array

    tagged, tags = boundaries.of(sides)
    facets, first = np.unique(facet_of_side[tagged], return_index=True)
    facet_tags = dolfinx.mesh.meshtags(mesh, dimension - 1, facets, tags[first])
    all_facets = np.unique(facet_of_side[np.isin(sides, exterior)])
    tagged, tags = regions.of(cells)
    all_cells = np.arange(len(cells), dtype=np.int32)
    cell_tags = dolfinx.mesh.meshtags(mesh, dimension, all_cells[tagged], tags)
    facet_tags.name, cell_tags.name = "facet_tags", "cell_tags"
    return Domain(
        mesh,
        Parts("boundary", facet_tags, boundaries.tags_of, boundaries.aliases, all_facets),
        Parts("region", cell_tags, regions.tags_of, regions.aliases, all_cells),
        interior_names,
        description,
    )


def create_mesh(
    serial: SerialMesh | None, shape: CellShape, degree: int, cell_count: int, comm: MPI.Comm
) -> dolfinx.mesh.Mesh:
    """Return the DOLFINx mesh alone, with a layer of ghost cells."""
    element = basix.ufl.element("Lagrange", shape.name, degree, shape=(shape.dimension,))
    if serial is None:
        nodes_per_cell = shape.corners if degree == 1 else shape.node_counts[-1]
        cells, points = np.empty((0, nodes_per_cell), np.int64), np.empty((0, shape.dimension))
    else:
        cells, points = serial.cells, serial.points
    partitioner: Callable | None = None
    if comm.size > 1 and cell_count < _MIN_CELLS_PER_RANK * comm.size:
        partitioner = partitioner_to_root(len(cells))
    elif comm.size > 1:
        partitioner = dolfinx.mesh.create_cell_partitioner(dolfinx.mesh.GhostMode.shared_facet, 2)
    return dolfinx.mesh.create_mesh(comm, cells, ufl.Mesh(element), points, partitioner)


def _tagging(groups: list[Group], other_names: dict[str, str]) -> _Tagging:
    """Tag with the file's numbers, and with a fresh one for each way that groups overlap."""
    is_member = np.zeros(max((group.members.max() + 1 for group in groups), default=0), bool)
    for group in groups:
        is_member[group.members] = True
    members = np.flatnonzero(is_member)
    # Members of the same groups are in the same class; `classes` lists each one's groups.
    class_of = np.zeros(len(members), dtype=int)
    classes: list[tuple[Group, ...]] = [()]
    for group in groups:
        rows = np.searchsorted(members, group.members)
        earlier, split = np.unique(class_of[rows], return_inverse=True)
        class_of[rows] = len(classes) + split
        classes += [(*classes[index], group) for index in earlier]
    tag_of_class = np.zeros(len(classes), dtype=np.int32)
    tags_of: dict[str, tuple[int, ...]] = {group.name: () for group in groups}
    taken = {group.number for group in groups}
    fresh = (tag for tag in range(1, len(classes) + len(taken) + 1) if tag not in taken)
    sizes = np.bincount(class_of)
    for index in np.flatnonzero(sizes):
        numbered = [group for group in classes[index] if group.number is not None]
        # A group keeps its number where it is alone, or lies wholly in groups that have none.
        keeps_number = len(numbered) == 1 and (
            len(classes[index]) == 1 or len(numbered[0].members) == sizes[index]
        )
        only = numbered[0].number if keeps_number else None
        tag_of_class[index] = tag = next(fresh) if only is None else only
        for name in {group.name for group in classes[index]}:
            tags_of[name] += (tag,)
    aliases = {str(group.number): group.name for group in groups if group.number is not None}
    aliases |= {alias: name for alias, name in other_names.items() if name in tags_of}
    return _Tagging(members, tag_of_class[class_of], tags_of, aliases)


def _describe(serial: SerialMesh) -> dict[str, Any]:
    def summary(group: Group) -> dict[str, Any]:
        return {"count": group.count, "measure": group.measure}

    is_vertex = np.zeros(len(serial.points), dtype=bool)
    is_vertex[serial.cells[:, : serial.shape.corners]] = True
    return {
        "cells": len(serial.cells),
        "cell_type": serial.shape.name,
        "order": serial.degree,
        "dimension": serial.shape.dimension,
        "vertices": int(is_vertex.sum()),
        "measure": serial.measure,
        "bounding_box": [serial.points.min(axis=0).tolist(), serial.points.max(axis=0).tolist()],
        "exterior": summary(serial.exterior),
        "boundaries": {
            group.name: summary(group) | {"number": group.number, "interior": group.is_interior}
            for group in serial.boundaries
        },
        "regions": {
            group.name: summary(group) | {"number": group.number} for group in serial.regions
        },
    }
