"""A scalar Function as linear pieces that can be drawn: segments, triangles, or a plane cut."""

import itertools
from dataclasses import dataclass, replace

from pdeland._compat import cell_nodes, coordinate_map
from pdeland.errors import InputError
from pdeland.report.plotting.components import scalar_components
from pdeland.report.plotting.raster import Pixels
from pdeland.spaces.base import Array
from pdeland.spaces.layout import bounding_box

import basix
import numpy as np
from dolfinx import fem

# With a tetrahedron's corners sorted by height: the edges that carry the corners of the cut's
# triangles, by the number of corners below the plane.
_CUT_EDGES = {
    1: [[(0, 1), (0, 2), (0, 3)]],
    2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    3: [[(0, 3), (1, 3), (2, 3)]],
}
# An embedded mesh that is thinner than this share of its size along an axis lies across it.
_FLAT = 1e-7
# A curve or a surface in space has one colour in each patch, so it is split into about this many.
_SMOOTH_PATCHES = {1: 300, 2: 5000}
# Beyond this many triangles, an image with this many pixels along its longer side is quicker.
_MOST_DRAWN, _PIXELS = 20_000, 520


@dataclass(frozen=True)
class Patches:
    """Simplices that need not join continuously.

    Attributes:
        corners: By simplex, corner and axis.
        values: By simplex and corner.
        axes: The name of each axis.
        pixels: If they are triangles that are to be drawn as an image, its pixels.
    """

    corners: Array
    values: Array
    axes: str
    pixels: Pixels | None = None

    @property
    def dimension(self) -> int:
        """1 for segments and 2 for triangles."""
        return self.corners.shape[1] - 1

    def holding(self, values: Array) -> "Patches":
        """Return the same patches with other values."""
        return replace(self, values=values)

    def sampled(self) -> "Patches":
        """Return patches that are drawn as an image, if they are many triangles in a plane."""
        is_fine = self.corners.shape[1:] == (3, 2) and len(self.corners) > _MOST_DRAWN
        return replace(self, pixels=Pixels(self.corners, _PIXELS)) if is_fine else self


def _reference_simplices(cell: basix.CellType, halvings: int) -> Array:
    """Split the reference cell: by simplex, corner and axis."""
    vertices = np.array(basix.geometry(cell))
    dimension = vertices.shape[1]
    if len(vertices) == dimension + 1:
        simplices = vertices[None]
    else:
        orders = itertools.permutations(np.eye(dimension))
        simplices = np.array([np.cumsum([np.zeros(dimension), *o], axis=0) for o in orders])
    for _ in range(halvings if dimension < 3 else 0):
        # Halving a simplex towards each corner leaves the middle of a triangle over.
        halves = [(simplices + simplices[:, [k]]) / 2 for k in range(dimension + 1)]
        middle = [(simplices + np.roll(simplices, 1, axis=1)) / 2] * (dimension == 2)
        simplices = np.concatenate(halves + middle)
    return simplices


def _halvings(function: fem.Function) -> int:
    mesh, degree = function.function_space.mesh, function.function_space.ufl_element().degree
    dimension, needed = mesh.topology.dim, int(max(degree, coordinate_map(mesh).degree) > 1)
    if dimension == mesh.geometry.dim:
        return needed
    cells = max(1, mesh.topology.index_map(dimension).size_global)
    return max(needed, int(np.log2(_SMOOTH_PATCHES[dimension] / cells) / dimension))


def _own_patches(function: fem.Function, cells: Array | None = None) -> tuple[Array, Array]:
    """Return the corners and the values of the simplices in these cells, or in all that it owns."""
    function, *others = scalar_components(function).values()
    if others:
        raise InputError(
            "Only a scalar can be drawn on one pair of axes. Call plot, or pass a component: "
            "f.sub(0).collapse()."
        )
    space, element = function.function_space, function.function_space.ufl_element()
    mesh, mapping = space.mesh, coordinate_map(space.mesh)
    if mesh.topology.dim == 0:
        raise InputError("A mesh of points cannot be drawn. Plot the values: f.x.array.")
    reference = _reference_simplices(mesh.basix_cell(), _halvings(function))
    _, corners, dimension = reference.shape
    points = np.ascontiguousarray(reference.reshape(-1, dimension))
    geometry = basix.create_element(
        basix.ElementFamily.P,
        mesh.basix_cell(),
        mapping.degree,
        basix.LagrangeVariant(mapping.variant),
    )
    owned = mesh.topology.index_map(dimension).size_local
    chosen = slice(owned) if cells is None else cells[cells < owned]
    nodes = mesh.geometry.x[cell_nodes(mesh)[chosen], : mesh.geometry.dim]
    places = geometry.tabulate(0, points)[0, ..., 0] @ nodes
    entries = function.x.array[space.dofmap.list[chosen]]
    if element.is_quadrature:  # It has no values between its points, so a cell shows their mean.
        basis = np.full((len(points), entries.shape[1]), 1 / entries.shape[1])
    else:
        basis = element.basix_element.tabulate(0, points)[0, ..., 0]
    return places.reshape(-1, corners, mesh.geometry.dim), (entries @ basis.T).reshape(-1, corners)


def _cut(corners: Array, values: Array, axis: int, level: float) -> tuple[Array, Array]:
    below = (corners[..., axis] < level).sum(axis=1)
    triangles = []
    for count, shapes in _CUT_EDGES.items():
        table = np.dstack([corners[below == count], values[below == count]])
        table = np.take_along_axis(table, np.argsort(table[..., axis])[..., None], axis=1)
        for edges in np.array(shapes):
            low, high = table[:, edges[:, 0]], table[:, edges[:, 1]]
            share = (level - low[..., axis]) / (high[..., axis] - low[..., axis])
            triangles.append(low + share[..., None] * (high - low))
    cut = np.delete(np.concatenate(triangles), axis, axis=2)
    return cut[..., :2], cut[..., 2]


def gather_patches(
    function: fem.Function, plane: tuple[str, float] | None = None
) -> Patches | None:
    """Return the patches on rank 0, and None elsewhere.

    A 3-D mesh is cut by `plane`. A curve or a surface keeps the axes along which it extends.
    """
    if not isinstance(function, fem.Function):
        raise InputError(f"Only a Function can be drawn on axes, not {type(function).__name__}.")
    mesh = function.function_space.mesh
    axes = "xyz"[: mesh.geometry.dim]
    if mesh.topology.dim == 3:
        low, high = bounding_box(mesh)
        name, level = plane or ("z", (low[2] + high[2]) / 2)
        if (
            name not in ("x", "y", "z")
            or not low[axes.index(name)] <= level <= high[axes.index(name)]
        ):
            raise InputError(f'{plane} is not a plane through the mesh, such as ("z", 0.5).')
        axis = axes.index(name)
        # In a plane of faces, rounding would decide which cells are cut. So step off it, inwards.
        extent = high[axis] - low[axis]
        level += 1e-9 * extent * (1 if level < low[axis] + 0.7 * extent else -1)
        below = (mesh.geometry.x[:, axis] < level)[cell_nodes(mesh)]
        crossed = np.flatnonzero(below.any(axis=1) & ~below.all(axis=1))
        corners, values = _cut(*_own_patches(function, crossed), axis, level)
        axes = axes.replace(name, "")
    else:
        corners, values = _own_patches(function)
    if mesh.topology.dim < len(axes):
        low, high = bounding_box(mesh)
        extent = (high - low)[: len(axes)]
        varying = np.flatnonzero(extent > _FLAT * extent.max())
        if len(varying) >= mesh.topology.dim:
            corners, axes = corners[..., varying], "".join(axes[k] for k in varying)
    if mesh.comm.size == 1:
        return Patches(corners, values, axes)
    parts = mesh.comm.gather((corners, values), root=0)
    if parts is None:
        return None
    corners, values = (np.concatenate(column) for column in zip(*parts, strict=True))
    return Patches(corners, values, axes)


def strongest_feature(function: fem.Function) -> Array:
    """Return the middle of the simplex where the function is furthest from its mean."""
    corners, values = _own_patches(function)
    mesh, levels = function.function_space.mesh, values.mean(axis=1)
    total, count = mesh.comm.allreduce(np.array([levels.sum(), len(levels)]))
    best: tuple[float, ...] = (-1.0,)
    if len(levels):
        index = np.argmax(np.abs(levels - total / count))
        best = (abs(levels[index] - total / count), *corners[index].mean(axis=0))
    return np.array(max(mesh.comm.allgather(best))[1:])
