"""The discrete gradient of an unknown: in the cells for P1 and Q1, across the facets for DG0."""

import itertools
import math
from dataclasses import dataclass, replace

from pdeland._compat import cell_nodes
from pdeland.errors import InputError
from pdeland.spaces.base import Array
from pdeland.spaces.layout import Layout, cell_labels, cluster

import basix
import numpy as np
import scipy.sparse as sp
from dolfinx import la, mesh

# Two cells with one circumcentre count as this far apart, relative to their centroids.
_LEAST_SEPARATION = 0.02


@dataclass(frozen=True)
class DiscreteGradient:
    """∇x at sample places, so that ∫ f(|∇x|) ≈ Σ measures · f(|rows x|).

    Attributes:
        rows: This rank's rows, one component after another, with globally numbered columns.
        components: The number of rows for each place.
        measures: The volume that each place stands for.
        keys: An integer for each place, the same on any partition.
        stretch: A factor on each measure in ∫ |∇x|², for a difference across a facet that does not
            run along the facet's normal.
    """

    rows: sp.csr_array
    components: int
    measures: Array
    keys: Array
    stretch: Array | float = 1.0

    def of_components(self, counts: Array) -> "DiscreteGradient":
        """Return the gradient of a field with interleaved components, each counted so often."""
        if len(counts) == 1:
            return self
        blocks = [sp.kron(self.rows, sp.csr_array(row[None])) for row in np.diag(np.sqrt(counts))]
        rows = sp.csr_array(sp.vstack(blocks, format="csr"))
        rows.eliminate_zeros()
        return replace(self, rows=rows, components=self.components * len(counts))


def _global_numbers(layout: Layout) -> Array:
    blocks = np.arange(layout.local_size // layout.block_size, dtype=np.int32)
    return layout.index_map.local_to_global(blocks)


def _in_cells(layout: Layout) -> DiscreteGradient:
    space = layout.space
    domain, shape = space.mesh, space.mesh.basix_cell()
    dimension = domain.topology.dim
    count = domain.topology.index_map(dimension).size_local
    # One point would not see a chequerboard on quadrilaterals.
    simplex = len(basix.geometry(shape)) == dimension + 1
    points, weights = basix.make_quadrature(shape, 1 if simplex else 2)
    geometry = domain.ufl_domain().ufl_coordinate_element().basix_element
    nodes = domain.geometry.x[cell_nodes(domain)[:count], : domain.geometry.dim]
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
    return DiscreteGradient(rows, len(entries), measures.ravel(), keys.ravel())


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


def _depths(domain: mesh.Mesh, count: int) -> Array:
    """Return how far inside each facet the centre of each owned cell lies.

    The centre of a simplex is its circumcentre, since the line between two of those is normal to
    their facet. That makes ∫ |∇x|² consistent on Delaunay meshes. Other cells take their centroid.
    """
    dimension, shape = domain.topology.dim, domain.basix_cell()
    vertices = len(basix.geometry(shape))
    corners = domain.geometry.x[cell_nodes(domain)[:count, :vertices]]
    corners = corners - corners[:, :1]
    centroids = centres = corners.mean(axis=1)
    if vertices == dimension + 1:
        edges = corners[:, 1:]
        metric = edges @ edges.swapaxes(1, 2)
        shares = np.linalg.solve(metric, np.sum(edges**2, axis=2, keepdims=True) / 2)
        centres = np.sum(shares * edges, axis=1)
    depths = []
    for facet in basix.topology(shape)[dimension - 1]:
        middle = corners[:, facet].mean(axis=1)
        inward, along = centroids - middle, corners[:, facet[1:dimension]] - corners[:, facet[:1]]
        if dimension > 1:
            shares = np.linalg.solve(along @ along.swapaxes(1, 2), along @ inward[..., None])
            inward -= np.sum(shares * along, axis=1)
        depths.append(np.sum((centres - middle) * inward, axis=1) / np.linalg.norm(inward, axis=1))
    return np.column_stack(depths)


def _across_facets(layout: Layout) -> DiscreteGradient:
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

    places = layout.positions[dofs * layout.block_size] // layout.block_size
    sides, place_sums, separations = summed(
        np.column_stack([np.ones(len(dofs)), places, _depths(domain, count).ravel()])
    ).T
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
    stretch = 1 / np.maximum(separations[interior] / distances, _LEAST_SEPARATION)
    return DiscreteGradient(rows, 1, _facet_areas(domain, interior) * distances, keys, stretch)


def mesh_differences(layout: Layout) -> DiscreteGradient:
    """Return the gradient of one component of a P1, Q1 or DG0 space."""
    return _across_facets(layout) if layout.space.ufl_element().degree == 0 else _in_cells(layout)


def node_differences(nodes: Array, name: str) -> DiscreteGradient:
    """Return differences between the nodes of a line or of a tensor grid, in any order."""
    axes = [axis for axis in map(cluster, nodes.T) if len(axis[1]) > 1]
    shape = tuple(len(lines) for _, lines in axes)
    numbers = np.full(len(nodes), -1)
    if axes and math.prod(shape) == len(nodes):
        numbers[np.ravel_multi_index([places for places, _ in axes], shape)] = range(len(nodes))
    if (numbers < 0).any():
        raise InputError(
            f"{name} needs to know which nodes are neighbours. Give distinct nodes on a line or on "
            "a full grid along the axes, or put the unknown on a mesh."
        )
    numbers, unit = numbers.reshape(shape), sp.eye_array(len(nodes), format="csr")
    cells = np.indices([length - 1 for length in shape]).reshape(len(shape), -1)
    widths = [np.diff(lines)[cell] for (_, lines), cell in zip(axes, cells, strict=True)]
    # Each corner of a cell takes the differences along its own edges. On a line, one will do.
    corners = np.array(list(itertools.product((0, 1), repeat=len(shape))) if shape[1:] else [[0]])
    blocks = []
    for axis, corner in itertools.product(range(len(shape)), corners):
        low, high = cells + corner[:, None], cells + corner[:, None]
        low[axis], high[axis] = cells[axis], cells[axis] + 1
        jumps = unit[numbers[tuple(high)]] - unit[numbers[tuple(low)]]
        blocks.append(sp.diags_array(1 / widths[axis]) @ jumps)
    measures = np.tile(np.prod(widths, axis=0) / len(corners), len(corners))
    rows = sp.csr_array(sp.vstack(blocks, format="csr"))
    return DiscreteGradient(rows, len(shape), measures, np.arange(len(measures)))


def grid_differences(weights: Array, shape: tuple[int, ...]) -> DiscreteGradient:
    """Return forward differences of an array whose entries are equal boxes of these volumes."""
    spacing, size = weights.mean() ** (1 / len(shape)), len(weights)
    numbers, blocks = np.arange(size).reshape(shape), []
    for axis, length in enumerate(shape):
        following = numbers.take(np.minimum(np.arange(length) + 1, length - 1), axis).ravel()
        blocks.append((sp.eye_array(size, format="csr")[following] - sp.eye_array(size)) / spacing)
    rows = sp.vstack(blocks, format="csr")
    return DiscreteGradient(rows, len(shape), np.full(size, weights.mean()), np.arange(size))
