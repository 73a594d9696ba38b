"""Tensor grids on an interval, a rectangle or a cuboid."""

import itertools
import math
from collections.abc import Sequence
from enum import Enum

from pdeland.errors import InputError, require_count
from pdeland.meshes.distribution import distribute
from pdeland.meshes.domain import ALL, Domain
from pdeland.meshes.limits import refused_if_out_of_memory, require_affordable
from pdeland.meshes.serial import Group, SerialMesh
from pdeland.meshes.shapes import CELL_SHAPES, CellShape
from pdeland.spaces.collective import on_root

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

_SIDE_NAMES = (("left", "right"), ("bottom", "top"), ("front", "back"))


def box_mesh(
    corners: ArrayLike,
    cells: int | Sequence[int],
    *,
    cell_type: str | None = None,
    refine: int = 0,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """Mesh a box. Its sides are left and right in x, bottom and top in y, front and back in z.

    Args:
        corners: The lowest and the highest corner, such as `[[0, 0], [2, 1]]`, or `[0, 1]` in 1-D.
        cells: The number of divisions of each axis, or one number for all. A division holds two
            triangles or six tetrahedra.
        cell_type: "interval", "triangle", "quadrilateral", "tetrahedron" or "hexahedron". The
            default is the simplex.
        refine: How many times to double the divisions.
        comm: The ranks that share the mesh. All of them must call this.

    Raises:
        InputError: On every rank, if an argument is wrong or the mesh is too large.
    """
    box = _checked_corners(corners)
    dimension = box.shape[1]
    shape = _checked_shape(cell_type, dimension)
    refine = require_count("refine", refine, minimum=0)
    given = list(cells) if isinstance(cells, list | tuple | np.ndarray) else [cells] * dimension
    if len(given) != dimension:
        raise InputError(
            f"cells is {cells!r}, but the box is {dimension}-D. Give a number per axis."
        )
    divisions = [require_count("cells", count) for count in given]

    @refused_if_out_of_memory()
    def build() -> SerialMesh:
        count = math.prod(divisions) * len(_cells_of_division(shape))
        require_affordable(count, shape.corners, dimension, refine)
        return _grid(box, [count << refine for count in divisions], shape)

    return distribute(on_root(comm, build), comm)


def _checked_corners(corners: ArrayLike) -> np.ndarray:
    try:
        box = np.array(corners, dtype=float)
    except (TypeError, ValueError, OverflowError):
        box = np.empty(0)
    if box.shape not in ((2,), (2, 1), (2, 2), (2, 3)) or not np.isfinite(box).all():
        raise InputError(
            "The box must be two corners with 1, 2 or 3 finite coordinates each, such as "
            f"[[0, 0], [1, 1]], but it is {corners!r}."
        )
    if not (box[0] < box[1]).all():
        raise InputError(
            f"The box {corners!r} is empty. Give the lowest corner first, then the highest."
        )
    return box.reshape(2, -1)


def _checked_shape(cell_type: str | Enum | None, dimension: int) -> CellShape:
    shapes = [shape for shape in CELL_SHAPES if shape.dimension == dimension]
    name = cell_type.name if isinstance(cell_type, Enum) else cell_type  # DOLFINx's or Basix's.
    for shape in shapes:
        if name is None or name == shape.name:
            return shape
    names = " or ".join(f'"{shape.name}"' for shape in shapes)
    raise InputError(f"cell_type is {cell_type!r}, but a {dimension}-D box takes {names}.")


def _cells_of_division(shape: CellShape) -> np.ndarray:
    """Return the offset along each axis of each (cell, corner) in one division."""
    if not shape.is_simplex:
        return shape.vertices.astype(int)[None]
    # Each order of the axes is a path along the main diagonal. These simplices nest when refined.
    steps = np.array(list(itertools.permutations(np.eye(shape.dimension, dtype=int))))
    return np.concatenate([np.zeros_like(steps[:, :1]), steps.cumsum(axis=1)], axis=1)


def _grid(box: np.ndarray, divisions: list[int], shape: CellShape) -> SerialMesh:
    axes = [np.linspace(box[0, i], box[1, i], count + 1) for i, count in enumerate(divisions)]
    if not all((np.diff(axis) > 0).all() for axis in axes):
        raise InputError("The box's cells are too small for its position. Move it nearer to 0.")
    points = np.column_stack([grid.ravel("F") for grid in np.meshgrid(*axes, indexing="ij")])
    strides = np.cumprod([1] + [count + 1 for count in divisions[:-1]])
    positions = np.column_stack([index.ravel("F") for index in np.indices(divisions)])
    offsets = _cells_of_division(shape)
    cells = ((positions @ strides)[:, None, None] + offsets @ strides).reshape(-1, shape.corners)

    lengths = box[1] - box[0]
    side_offsets = offsets[:, shape.facets].reshape(-1, shape.facets.shape[1], shape.dimension)
    boundaries: list[Group] = []
    for axis, end in itertools.product(range(shape.dimension), (0, 1)):
        layer = np.flatnonzero(positions[:, axis] == end * (divisions[axis] - 1))
        facing = np.flatnonzero((side_offsets[:, :, axis] == end).all(axis=1))
        sides = (layer[:, None] * len(side_offsets) + facing).ravel()
        area = float(np.delete(lengths, axis).prod())
        boundaries.append(
            Group(_SIDE_NAMES[axis][end], 2 * axis + end + 1, sides, area, len(sides))
        )
    sides = np.sort(np.concatenate([boundary.members for boundary in boundaries]))
    exterior = Group(ALL, None, sides, sum(boundary.measure for boundary in boundaries), len(sides))
    return SerialMesh(shape, points, cells, float(lengths.prod()), exterior, boundaries, [])
