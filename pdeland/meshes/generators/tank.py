"""A disc or a cylinder with rings of equal electrodes on its wall."""

import itertools
from collections.abc import Sequence

from pdeland.errors import InputError, require_count, require_number
from pdeland.meshes.cell_measures import cell_measures
from pdeland.meshes.distribution import distribute
from pdeland.meshes.domain import ALL, Domain
from pdeland.meshes.facets import Facets
from pdeland.meshes.limits import require_affordable
from pdeland.meshes.serial import SerialMesh
from pdeland.meshes.shapes import TETRAHEDRON, TRIANGLE
from pdeland.spaces.base import Array
from pdeland.spaces.collective import on_root

import numpy as np
from mpi4py import MPI

# By dimension: the cells across an electrode, and those along the radius at the inner size.
_ACROSS_ELECTRODE = {2: 4, 3: 2}
_ALONG_RADIUS = {2: 23, 3: 8}
# Each ring of cells is this much coarser than the one outside it.
_GROWTH = 1.25


def tank_mesh(
    radius: float,
    electrodes: int,
    width: float,
    *,
    first: float = 90.0,
    clockwise: bool = False,
    height: float | None = None,
    rings: Sequence[Sequence[float]] | None = None,
    cell_size: float | None = None,
    refine: int = 0,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """Mesh a round tank about the origin. Its boundaries e1, e2, … are the electrodes.

    Args:
        radius: The tank's radius.
        electrodes: How many stand at equal angles in a ring.
        width: Each one's width along the wall.
        first: The angle of the first one's centre, in degrees from the x axis towards the y axis.
        clockwise: Whether their numbers run clockwise, seen from above.
        height: Makes the disc a cylinder, from z = 0 to this height.
        rings: The lowest and highest z of each ring of electrodes, which are numbered ring by
            ring. By default one ring has the cylinder's whole height.
        cell_size: The size of the inner cells. Those at the wall are smaller.
        refine: How many times to halve the cells' size.
        comm: The ranks that share the mesh. All of them must call this.
    """
    radius, width = require_number("radius", radius), require_number("width", width)
    count = require_count("electrodes", electrodes, minimum=2)
    refine = require_count("refine", refine, minimum=0)
    cell_size = None if cell_size is None else require_number("cell_size", cell_size)
    pitch, arc = 2 * np.pi / count, width / radius
    if arc > 0.99 * pitch:
        raise InputError(
            f"{count} electrodes of width {width:g} leave no gaps on a wall of length "
            f"{2 * np.pi * radius:.4g}. Are the width and the radius in the same unit?"
        )
    if not np.isfinite(first):
        raise InputError(f"first must be an angle in degrees, but it is {first!r}.")
    spans, dimension = _checked_rings(height, rings), 2 if height is None else 3

    def build() -> SerialMesh:
        inner = min(cell_size / radius, 0.5) if cell_size else 1 / _ALONG_RADIUS[dimension]
        size = min(arc / _ACROSS_ELECTRODE[dimension], inner)
        layers = 1 if height is None else 3 * height / radius / inner
        require_affordable(
            int((7 / inner**2 + 70 / size) * layers), dimension + 1, dimension, refine
        )
        size, inner = size / 2**refine, inner / 2**refine
        angles = divided([-arc / 2, arc / 2, pitch - arc / 2], size)[:-1]
        turn = (-1 if clockwise else 1) * (pitch * np.arange(count)[:, None] + angles).ravel()
        places, cells = unit_disc(turn, size, inner)
        places = radius * places * np.exp(1j * np.radians(first))
        points = np.column_stack([places.real, places.imag])
        on_ring = np.full(len(points), -1)
        on_ring[: turn.size] = np.where(angles <= arc / 2, np.arange(count)[:, None], -1).ravel()
        numbers = on_ring + 1
        if height is not None:
            edges = np.unique([0, height, *spans.ravel()])
            levels = divided(edges, radius * (inner if rings is None else np.sqrt(size * inner)))
            points, cells = _extruded(points, cells, levels)
            numbers = np.zeros((len(levels), len(on_ring)), dtype=int)
            for ring, (low, high) in enumerate(spans):
                own = (on_ring + 1 + ring * count) * (on_ring >= 0)
                numbers[(low <= levels) & (levels <= high)] = own
        return _with_electrodes(points, cells, numbers.ravel())

    return distribute(on_root(comm, build), comm)


def _checked_rings(height: float | None, rings: Sequence[Sequence[float]] | None) -> Array:
    if height is None:
        if rings is not None:
            raise InputError("rings of electrodes need a cylinder. Give its height.")
        return np.zeros((0, 2))
    height = require_number("height", height)
    try:
        spans = np.array([[0, height]] if rings is None else rings, dtype=float)
    except (TypeError, ValueError):
        spans = np.zeros(0)
    if spans.ndim == 2 and spans.shape[1] == 2 and len(spans):
        edges = spans[np.argsort(spans[:, 0])].ravel()
        if (np.diff(edges) > 0).all() and edges[0] >= 0 and edges[-1] <= height:
            return spans
    raise InputError(
        f"rings must list the lowest and highest z of each ring, from 0 to {height:g} and with "
        f"gaps between them, such as [[0.02, 0.03], [0.05, 0.06]], but it is {rings!r}."
    )


def divided(edges: Sequence[float] | Array, size: float) -> Array:
    """Divide each span between the edges evenly, into at least two parts of about this size."""
    parts = [
        np.linspace(a, b, max(2, round((b - a) / size)), endpoint=False)
        for a, b in itertools.pairwise(edges)
    ]
    return np.concatenate([*parts, edges[-1:]])


def unit_disc(wall: Array, size: float, inner: float) -> tuple[Array, Array]:
    """Return the unit disc's points as x + iy, first those at the wall's angles, and triangles."""
    from scipy.spatial import Delaunay

    rings, radius = [np.exp(1j * wall)], 1.0
    while True:
        size = min(_GROWTH * size, inner)
        radius -= size * np.sqrt(3) / 2
        if radius <= 0.6 * size:
            break
        count = round(2 * np.pi * radius / size)
        turns = (np.arange(count) + len(rings) % 2 / 2) / count
        rings.append(radius * np.exp(1j * (wall[0] + 2 * np.pi * turns)))
    places = np.concatenate([*rings, [0]])
    return places, Delaunay(np.column_stack([places.real, places.imag])).simplices.astype(np.int64)


def _extruded(points: Array, triangles: Array, levels: Array) -> tuple[Array, Array]:
    # With each triangle's corners in order, neighbouring prisms cut their common side alike.
    prisms = np.sort(triangles, axis=1)
    prisms = np.hstack([prisms, prisms + len(points)])
    layer = np.vstack([prisms[:, k : k + 4] for k in range(3)])
    cells = np.vstack([layer + k * len(points) for k in range(len(levels) - 1)])
    heights = np.repeat(levels, len(points))
    return np.column_stack([np.tile(points, (len(levels), 1)), heights]), cells


def _with_electrodes(points: Array, cells: Array, numbers: Array) -> SerialMesh:
    """`numbers` has the electrode of each point, or 0."""
    shape = TRIANGLE if points.shape[1] == 2 else TETRAHEDRON
    facets = Facets(shape, points, cells)
    outer = np.flatnonzero(facets.cell_counts == 1)
    corners = facets.corners[outer]
    owners = numbers[corners[:, 0]] * (np.ptp(numbers[corners], axis=1) == 0)
    if shape is TETRAHEDRON:  # The floor and the lid have no electrodes.
        owners *= np.ptp(points[corners, 2], axis=1) > 0
    groups = [facets.group(f"e{k}", k, outer[owners == k]) for k in range(1, numbers.max() + 1)]
    measure = float(cell_measures(shape, points, cells).sum())
    return SerialMesh(shape, points, cells, measure, facets.group(ALL, None, outer), groups, [])
