"""Uniform refinement of a serial mesh, so that the result cannot depend on the partition."""

import dataclasses
import functools

from pdeland.meshes.serial import Group, SerialMesh
from pdeland.meshes.shapes import TETRAHEDRON, TRIANGLE, CellShape, add_midpoint_nodes

import numpy as np
import scipy.sparse as sp

# Children's corners, as nodes of the second-order parent.
_TRIANGLE_CHILDREN = [[0, 5, 4], [5, 1, 3], [4, 3, 2], [3, 4, 5]]
_TETRAHEDRON_TIPS = [[0, 9, 8, 7], [9, 1, 6, 5], [8, 6, 2, 4], [7, 5, 4, 3]]
# The octahedron between the tips can be cut along any diagonal; the other nodes ring it.
_DIAGONALS = np.array([[4, 9], [5, 8], [6, 7]])
_RINGS = [[5, 6, 8, 7], [4, 6, 9, 7], [4, 5, 9, 8]]


def refine_uniformly(mesh: SerialMesh) -> tuple[SerialMesh, sp.csr_array | None]:
    """Halve every edge. Nodes keep their numbers, and curved cells keep their geometry.

    Returns:
        The finer mesh and, for straight cells, the interpolation from the old nodes to the new.
    """
    shape, points, parents, prolongation = mesh.shape, mesh.points, mesh.cells, None
    if mesh.degree == 1:
        parents, prolongation = _with_midpoints(mesh)
        points = prolongation @ points
    patterns = np.zeros(len(parents), dtype=int)
    if shape == TETRAHEDRON:
        # The shortest diagonal keeps the cells from flattening as they are refined again.
        diagonals = points[parents[:, _DIAGONALS[:, 0]]] - points[parents[:, _DIAGONALS[:, 1]]]
        patterns = (diagonals**2).sum(axis=2).argmin(axis=1)
    children = np.empty((len(parents), 2**shape.dimension, shape.corners), dtype=np.int64)
    for pattern, table in enumerate(_children(shape)):
        children[patterns == pattern] = parents[patterns == pattern][:, table]
    cells = children.reshape(-1, shape.corners)
    if mesh.degree == 2:
        points, cells = _curve(mesh, cells, patterns)
    finer = SerialMesh(
        shape,
        points,
        cells,
        mesh.measure,
        _refine_boundary(mesh.exterior, shape, patterns),
        [_refine_boundary(boundary, shape, patterns) for boundary in mesh.boundaries],
        [_refine_region(region, shape) for region in mesh.regions],
        aliases=mesh.aliases,
    )
    return finer, prolongation


@functools.cache
def _children(shape: CellShape) -> np.ndarray:
    """Return the parent's node at each (pattern, child, corner)."""
    if shape == TRIANGLE:
        return np.array([_TRIANGLE_CHILDREN])
    if shape == TETRAHEDRON:
        return np.array(
            [
                _TETRAHEDRON_TIPS + [[*diagonal, ring[i - 1], ring[i]] for i in range(4)]
                for diagonal, ring in zip(_DIAGONALS, _RINGS, strict=True)
            ]
        )
    corners = (shape.vertices[:, None] + shape.vertices[None, :]) / 2
    return (corners[:, :, None] == shape.quadratic_nodes).all(axis=3).argmax(axis=2)[None]


@functools.cache
def _child_sides(shape: CellShape) -> np.ndarray:
    """Return the children's sides that make up each (pattern, facet of the parent)."""
    corners = shape.quadratic_nodes[_children(shape)[:, :, shape.facets]]
    centres = corners.mean(axis=3).reshape(len(corners), -1, shape.dimension)
    # A point is on a facet when the basis functions of the facet's corners sum to 1 there.
    return np.array(
        [
            [np.flatnonzero(np.isclose(basis[:, facet].sum(axis=1), 1)) for facet in shape.facets]
            for basis in (shape.basis(1, points)[0] for points in centres)
        ]
    )


def _with_midpoints(mesh: SerialMesh) -> tuple[np.ndarray, sp.csr_array]:
    levels, node_count = mesh.shape.midpoint_entities, len(mesh.points)
    cells, origins = add_midpoint_nodes(mesh.cells, levels, node_count)
    blocks = [sp.eye_array(node_count, format="csr")]
    for level, first in zip(levels, origins, strict=True):
        owners, local = np.divmod(first, len(level))
        corners, width = np.sort(cells[owners[:, None], level[local]]).ravel(), level.shape[1]
        starts = np.arange(len(first) + 1) * width
        weights = np.full(corners.size, 1 / width)
        blocks.append(sp.csr_array((weights, corners, starts), shape=(len(first), node_count)))
    return cells, sp.vstack(blocks, format="csr")


def _curve(
    parent: SerialMesh, children: np.ndarray, patterns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Raise the children to second order, with the new nodes where the parent's map puts them."""
    shape = parent.shape
    cells, origins = add_midpoint_nodes(children, shape.midpoint_entities, len(parent.points))
    points = [parent.points]
    for level, first in zip(shape.midpoint_entities, origins, strict=True):
        reference = shape.quadratic_nodes[_children(shape)[:, :, level]].mean(axis=3)
        basis = shape.basis(2, reference.reshape(-1, shape.dimension))[0]
        basis = basis.reshape(len(reference), -1, basis.shape[1])
        owners, local = np.divmod(first, basis.shape[1])
        nodes = parent.points[parent.cells[owners]]
        points.append(np.einsum("pn,pnx->px", basis[patterns[owners], local], nodes))
    return np.vstack(points), cells


def _refine_boundary(boundary: Group, shape: CellShape, patterns: np.ndarray) -> Group:
    owners, local = np.divmod(boundary.members, len(shape.facets))
    pieces = _child_sides(shape)[patterns[owners], local]
    sides = owners[:, None] * 2**shape.dimension * len(shape.facets) + pieces
    count = boundary.count * pieces.shape[1]
    return dataclasses.replace(boundary, members=np.sort(sides, axis=None), count=count)


def _refine_region(region: Group, shape: CellShape) -> Group:
    children = 2**shape.dimension
    cells = (region.members[:, None] * children + np.arange(children)).ravel()
    return dataclasses.replace(region, members=cells, count=len(cells))
