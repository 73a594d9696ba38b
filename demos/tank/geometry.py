"""The tank: its mesh, its electrodes, its patterns and the pixels of its images."""

from pdeland.spaces.base import Array

import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh
from mpi4py import MPI
from scipy.spatial import Delaunay

RADIUS = 0.115
ELECTRODES = 32
PIXELS = 256
LEVELS = range(1, 8)
# Electrodes and gaps have the same width.
_ARC = np.pi / ELECTRODES
_FIRST_EDGE = np.pi / 2 - _ARC / 2
_GROWTH = 1.25


def _ring_points(facets_per_electrode: int, spacing: float) -> Array:
    """Return rings of points, from the wall inwards, whose distance grows to `spacing`."""
    rings, radius, distance = [np.zeros(1)], RADIUS, RADIUS * _ARC / facets_per_electrode
    while radius > 0.6 * distance:
        count = round(2 * np.pi * radius / distance)
        turns = (np.arange(count) + (len(rings) - 1) % 2 / 2) / count
        rings.append(radius * np.exp(1j * (_FIRST_EDGE + 2 * np.pi * turns)))
        distance = min(_GROWTH * distance, spacing)
        radius -= distance * np.sqrt(3) / 2
    points = np.concatenate(rings)
    return np.column_stack([points.real, points.imag])


def tank_mesh(
    facets_per_electrode: int,
    spacing: float,
    *,
    edge_shifts: Array | None = None,
    comm: MPI.Comm = MPI.COMM_SELF,
) -> tuple[mesh.Mesh, list[ufl.Measure]]:
    """Return a mesh of the tank, and the measure of each electrode.

    Args:
        facets_per_electrode: Sets the cells' size at the wall.
        spacing: The cells' size inside, in metres.
        edge_shifts: How far the two edges of each electrode are out of place, counter-clockwise,
            in widths of an electrode.
        comm: The ranks that share the mesh. It is small, so by default each has its own.
    """
    points, cells = np.zeros((0, 2)), np.zeros((0, 3), dtype=np.int64)
    if comm.rank == 0:
        points = _ring_points(facets_per_electrode, spacing)
        cells = Delaunay(points).simplices.astype(np.int64)
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))
    domain = mesh.create_mesh(comm, cells, ufl.Mesh(element), points)
    domain.topology.create_connectivity(1, 2)
    wall = mesh.exterior_facet_indices(domain.topology)
    x, y, _ = mesh.compute_midpoints(domain, 1, wall).T
    arcs = ((np.arctan2(y, x) - _FIRST_EDGE) % (2 * np.pi) // _ARC).astype(np.int32)
    tags = mesh.meshtags(domain, 1, wall[arcs % 2 == 0], arcs[arcs % 2 == 0] // 2 + 1)
    if edge_shifts is not None:
        nodes = domain.geometry.x[:, 0] + 1j * domain.geometry.x[:, 1]
        edges = _FIRST_EDGE + _ARC * np.arange(2 * ELECTRODES)
        shifts = np.interp(np.angle(nodes), edges, _ARC * edge_shifts.ravel(), period=2 * np.pi)
        nodes *= np.exp(1j * shifts * (np.abs(nodes) / RADIUS) ** 8)
        domain.geometry.x[:, 0], domain.geometry.x[:, 1] = nodes.real, nodes.imag
    ds = ufl.Measure("ds", domain=domain, subdomain_data=tags)
    return domain, [ds(k + 1) for k in range(ELECTRODES)]


def challenge_patterns() -> tuple[Array, Array]:
    """Return the 76 injections, between odd electrodes, and the 31 adjacent measurements."""
    unit, odd = np.eye(ELECTRODES), range(0, ELECTRODES, 2)
    pairs = [(k, (k + 2) % ELECTRODES) for k in odd]
    pairs += [(k, sink) for sink in (0, 8, 16, 24) for k in odd if k != sink]
    return np.array([unit[a] - unit[b] for a, b in pairs]), unit[:-1] - unit[1:]


def kept_readings(injections: Array, measurements: Array, level: int) -> Array:
    """Tell which readings a level of difficulty keeps: it drops 2(level − 1) electrodes."""
    dropped = 2 * (level - 1)
    return np.outer(~injections[:, :dropped].any(axis=1), ~measurements[:, :dropped].any(axis=1))


def pixel_centres() -> Array:
    """Return x + iy of each pixel. The first row is the top one."""
    axis = RADIUS * ((2 * np.arange(PIXELS) + 1) / PIXELS - 1)
    return axis[None, :] - 1j * axis[:, None]
