"""The discrete gradient of an unknown: in the cells for P1 and Q1, across the facets for DG0."""

from dataclasses import dataclass

from pdeland.spaces.base import Array
from pdeland.spaces.layout import Layout, cell_labels

import basix
import numpy as np
import scipy.sparse as sp
from dolfinx import la, mesh


@dataclass(frozen=True)
class Differences:
    """∇x at sample places, so that ∫ f(|∇x|) ≈ Σ measures · f(|rows x|).

    Attributes:
        rows: This rank's rows, one component after another, with globally numbered columns.
        components: The number of rows for each place.
        measures: The volume that each place stands for.
        keys: An integer for each place, the same on any partition.
    """

    rows: sp.csr_array
    components: int
    measures: Array
    keys: Array


def _global_numbers(layout: Layout) -> Array:
    return layout.index_map.local_to_global(np.arange(layout.local_size, dtype=np.int32))


def _in_cells(layout: Layout) -> Differences:
    space = layout.space
    domain, shape = space.mesh, space.mesh.basix_cell()
    dimension, mapping = domain.topology.dim, domain.geometry.cmaps[0]
    count = domain.topology.index_map(dimension).size_local
    # One point would not see a chequerboard on quadrilaterals.
    simplex = len(basix.geometry(shape)) == dimension + 1
    points, weights = basix.make_quadrature(shape, 1 if simplex else 2)
    geometry = basix.create_element(
        basix.ElementFamily.P, shape, mapping.degree, basix.LagrangeVariant(mapping.variant)
    )
    nodes = domain.geometry.x[domain.geometry.dofmaps[0][:count], : domain.geometry.dim]
    tangents = np.einsum("tqn,cng->cqtg", geometry.tabulate(1, points)[1:, ..., 0], nodes)
    metric = tangents @ tangents.swapaxes(-1, -2)
    slopes = space.element.basix_element.tabulate(1, points)[1:, ..., 0]
    entries = np.einsum("cqtg,tqn->gcqn", np.linalg.solve(metric, tangents), slopes)
    entries[np.abs(entries) < 1e-12 * np.abs(entries).max(axis=(0, 3), keepdims=True)] = 0
    columns = np.broadcast_to(
        _global_numbers(layout)[space.dofmap.list[:count]][:, None], entries.shape
    )
    starts = np.arange(0, entries.size + 1, entries.shape[-1])
    rows = sp.csr_array(
        (entries.ravel(), columns.flatten(), starts),
        shape=(len(starts) - 1, layout.index_map.size_global),
    )
    rows.eliminate_zeros()
    keys = cell_labels(domain)[:count, None] * len(points) + np.arange(len(points))
    measures = np.sqrt(np.linalg.det(metric)) * weights
    return Differences(rows, len(entries), measures.ravel(), keys.ravel())


def _facet_areas(domain: mesh.Mesh, facets: Array) -> Array:
    dimension = domain.topology.dim
    if dimension == 1 or not len(facets):
        return np.ones(len(facets))
    corners = domain.geometry.x[mesh.entities_to_geometry(domain, dimension - 1, facets)]
    if dimension == 2:
        return np.linalg.norm(corners[:, 1] - corners[:, 0], axis=1)
    last = 2 if domain.basix_cell() == basix.CellType.tetrahedron else 3
    diagonals = corners[:, last] - corners[:, 0], corners[:, 2] - corners[:, 1]
    return np.linalg.norm(np.cross(*diagonals), axis=1) / 2


def _across_facets(layout: Layout) -> Differences:
    # Each cell posts its data to its facets' owners, so the mesh needs no ghost cells.
    domain = layout.space.mesh
    topology, dimension = domain.topology, domain.topology.dim
    topology.create_entities(dimension - 1)
    topology.create_connectivity(dimension, dimension - 1)
    topology.create_connectivity(dimension - 1, dimension)
    topology.create_entity_permutations()
    count, facet_map = topology.index_map(dimension).size_local, topology.index_map(dimension - 1)
    links = topology.connectivity(dimension, dimension - 1)
    facets = links.array[: links.offsets[count]]
    dofs = np.repeat(layout.space.dofmap.list[:count, 0], np.diff(links.offsets[: count + 1]))

    def summed(columns: Array) -> Array:
        vector = la.vector(facet_map, columns.shape[1])
        table = vector.array.reshape(-1, columns.shape[1])
        np.add.at(table, facets, columns)
        vector.scatter_reverse(la.InsertMode.add)
        vector.scatter_forward()
        return table.copy()

    places = layout.positions[dofs]
    sides, place_sums = summed(np.column_stack([np.ones(len(dofs)), places])).T
    is_first = (2 * places < place_sums[facets])[:, None]
    cell_data = np.column_stack([_global_numbers(layout)[dofs], places, layout.coordinates[dofs]])
    interior = np.flatnonzero(sides[: facet_map.size_local] == 2).astype(np.int32)
    first, second = (summed(cell_data * side)[interior] for side in (is_first, ~is_first))
    distances = np.linalg.norm(first[:, 2:] - second[:, 2:], axis=1)
    total = layout.index_map.size_global
    rows = sp.csr_array(
        (
            np.outer(1 / distances, [-1, 1]).ravel(),
            np.column_stack([first[:, 0], second[:, 0]]).astype(np.int64).ravel(),
            2 * np.arange(len(interior) + 1),
        ),
        shape=(len(interior), total),
    )
    keys = first[:, 1].astype(np.int64) * total + second[:, 1].astype(np.int64)
    return Differences(rows, 1, _facet_areas(domain, interior) * distances, keys)


def mesh_differences(layout: Layout) -> Differences:
    """Return the gradient of a scalar P1, Q1 or DG0 space."""
    return _across_facets(layout) if layout.space.ufl_element().degree == 0 else _in_cells(layout)


def grid_differences(weights: Array, shape: tuple[int, ...]) -> Differences:
    """Return forward differences of an array whose entries are equal boxes of these volumes."""
    spacing, size = weights.mean() ** (1 / len(shape)), len(weights)
    numbers, blocks = np.arange(size).reshape(shape), []
    for axis, length in enumerate(shape):
        following = numbers.take(np.minimum(np.arange(length) + 1, length - 1), axis).ravel()
        blocks.append((sp.eye_array(size, format="csr")[following] - sp.eye_array(size)) / spacing)
    rows = sp.vstack(blocks, format="csr")
    return Differences(rows, len(shape), np.full(size, weights.mean()), np.arange(size))
