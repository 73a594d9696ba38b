"""The matrices of single cells, for unit conductivity.

They come from Basix's tables and not from compiled forms: the Jacobian needs them cell by cell, and
a compilation would take longer than a profile's whole inversion.
"""

from dataclasses import dataclass

from pdeland._compat import cell_nodes
from pdeland.spaces.base import Array

import basix
import dolfinx
import numpy as np
from dolfinx import fem


def _mapped(mesh: dolfinx.mesh.Mesh, cells: Array, points: Array) -> tuple[Array, Array]:
    """Return where reference points lie in these cells, and ∂xⱼ/∂ξᵢ there."""
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    nodes = mesh.geometry.x[cell_nodes(mesh)[cells], : mesh.geometry.dim]
    table = element.tabulate(1, np.ascontiguousarray(points))[..., 0]
    offsets = nodes - nodes[:, :1]  # Map coordinates have many leading digits.
    return table[0] @ nodes, np.einsum("iqn,cnj->cqij", table[1:], offsets, optimize=True)


def stiffness_and_mass(space: fem.FunctionSpace) -> tuple[Array, Array]:
    """Return ∫ ∇φᵢ·∇φⱼ and ∫ φᵢ φⱼ, by cell."""
    mesh, element = space.mesh, space.ufl_element().basix_element
    points, weights = basix.make_quadrature(mesh.basix_cell(), 2 * element.degree)
    table, cells = element.tabulate(1, points)[..., 0], np.arange(len(space.dofmap.list))
    stiffness = np.einsum("q,aqi,bqj->qabij", weights, table[1:], table[1:])
    mass = np.einsum("q,qi,qj->qij", weights, table[0], table[0])
    if cell_nodes(mesh).shape[1] == mesh.geometry.dim + 1:  # Straight simplices are affine.
        points, stiffness, mass = points[:1], stiffness.sum(axis=0)[None], mass.sum(axis=0)[None]
    tangents = _mapped(mesh, cells, points)[1]
    sizes = np.abs(np.linalg.det(tangents))
    metric = sizes[..., None, None] * np.linalg.inv(tangents @ tangents.swapaxes(-1, -2))
    return np.tensordot(metric, stiffness, 3), np.tensordot(sizes, mass, 1)


def places(mesh: dolfinx.mesh.Mesh, cells: Array, reference: Array) -> Array:
    """Return where each row of reference coordinates lies in its own cell."""
    return np.array([_mapped(mesh, cells[[k]], reference[[k]])[0][0, 0] for k in range(len(cells))])


@dataclass(frozen=True)
class Sides:
    """The exterior facets.

    Attributes:
        cells: The cell of each.
        centres: Its middle.
        normals: Its outward unit normal.
        mass: ∫ φᵢ φⱼ over it, with the basis of its cell.
    """

    cells: Array
    centres: Array
    normals: Array
    mass: Array


def exterior_sides(space: fem.FunctionSpace) -> Sides:
    """Return the exterior facets of a mesh that is whole on this rank."""
    mesh, element = space.mesh, space.ufl_element().basix_element
    shape, dimension = mesh.basix_cell(), mesh.topology.dim
    mesh.topology.create_connectivity(dimension - 1, dimension)
    mesh.topology.create_connectivity(dimension, dimension - 1)
    facets = mesh.topology.connectivity(dimension, dimension - 1).array
    is_exterior = (np.bincount(facets)[facets] == 1).reshape(len(space.dofmap.list), -1)
    parts = []
    for side, corners in enumerate(basix.topology(shape)[dimension - 1]):
        cells, vertices = np.flatnonzero(is_exterior[:, side]), basix.geometry(shape)[corners]
        facet = basix.cell.sub_entity_type(shape, dimension - 1, side)
        points, weights = basix.make_quadrature(facet, 2 * element.degree)
        axes = vertices[1:dimension] - vertices[0]
        points = vertices[0] + points @ axes
        at, tangents = _mapped(mesh, cells, points)
        # Nanson's formula, for the normal times the facet's size.
        normal = basix.cell.facet_outward_normals(shape)[side] * np.linalg.det(axes @ axes.T) ** 0.5
        areas = np.abs(np.linalg.det(tangents))[..., None] * (np.linalg.inv(tangents) @ normal)
        basis = element.tabulate(0, points)[0, ..., 0]
        sizes = weights * np.linalg.norm(areas, axis=-1)
        normals = areas.mean(axis=1)
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        mass = np.einsum("cq,qi,qj->cij", sizes, basis, basis, optimize=True)
        parts.append((cells, at.mean(axis=1), normals, mass))
    return Sides(*map(np.concatenate, zip(*parts, strict=True)))
