"""A graded mesh of the ground around electrodes."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from pdeland.errors import InputError
from pdeland.meshes.formats.mesh_file import CellBlock, MeshFile
from pdeland.meshes.generators.bisection import cut_at, graded_half_space
from pdeland.meshes.generators.terrain import Terrain, outlying, spacings
from pdeland.meshes.limits import require_affordable
from pdeland.meshes.loading.conversion import assemble
from pdeland.meshes.serial import SerialMesh
from pdeland.meshes.shapes import TETRAHEDRON, TRIANGLE
from pdeland.spaces.base import Array

import numpy as np
from scipy.spatial import KDTree


@dataclass(frozen=True)
class Grading:
    """How fine the mesh is. The values keep quadratic elements within 1% of closed forms.

    Attributes:
        at_electrodes: A cell's size there, as a share of the distance to the next electrode.
        growth: What it gains for each unit of distance from the nearest electrode.
        layers: The least number of cells from the top of the surveyed region to its bottom.
        margin: How far that region goes beyond the electrodes, in their spacings.
        padding: How far the mesh goes from the middle, in sizes of that region.
    """

    at_electrodes: float
    growth: float
    layers: int
    margin: float
    padding: float


GRADINGS = {2: Grading(0.12, 0.4, 8, 2.0, 8.0), 3: Grading(0.2, 0.5, 3, 1.0, 4.0)}
# A survey in 3-D with more electrodes than this gets the coarser one, to save memory and time.
_MANY_ELECTRODES, _COARSE_GRADING = 250, Grading(0.2, 0.8, 3, 1.0, 4.0)
# Two electrodes that nearly coincide must not make the mesh finer than this share of the usual.
_LEAST_SPACING = 1 / 16
# Readings in boreholes see sideways too, by about this share of their depth.
_BESIDE_BOREHOLES = 0.25
# The mesh is turned if the directions between neighbours agree this well, by at least this angle.
_LEAST_ALIGNMENT, _LEAST_TURN = 0.5, 1e-3


@dataclass(frozen=True)
class GroundMesh:
    """The surveyed region, and the padding that carries the current far beyond it.

    Attributes:
        region: The surveyed region alone.
        points: The vertices of the whole mesh.
        cells: The vertices of each of its cells.
        owners: For each of those cells, the one of `region` that is the same or is nearest to it.
        is_inner: Which of them are in `region`.
        electrodes: The electrodes, with those on the surface moved onto the mesh's own.
        depths: Each vertex's, below the surface.
    """

    region: SerialMesh
    points: Array
    cells: Array
    owners: Array
    is_inner: Array
    electrodes: Array
    depths: Array


def mesh_ground(
    electrodes: Array,
    terrain: Terrain,
    depth: float,
    *,
    interfaces: Sequence[float] = (),
    refine: int = 0,
    further: float = 1.0,
) -> GroundMesh:
    """Mesh the ground on one rank.

    Args:
        electrodes: A row for each, with the elevation last.
        terrain: The surface.
        depth: How far below it the surveyed region goes, at least.
        interfaces: Depths that no cell may cross.
        refine: How many times to halve the cells' sizes.
        further: How many times further than usual the padding goes.
    """
    dimension = electrodes.shape[1]
    # The mesh is made under a level surface, along the survey's lines, with the depth last.
    on_map = np.column_stack([electrodes[:, :-1], terrain.depths])
    axes = _axes_of(on_map)
    places = on_map @ axes.T
    grading, gaps = GRADINGS[dimension], spacings(places)
    if dimension == 3 and len(places) > _MANY_ELECTRODES:
        grading = _COARSE_GRADING
    spacing = float(np.median(gaps))
    gaps = np.maximum(gaps, _LEAST_SPACING * spacing)
    surveyed = places[~outlying(electrodes)]
    low, extent = surveyed.min(axis=0), np.ptp(surveyed, axis=0)
    # Cubes of the spacing's size put the electrodes of a regular survey on vertices.
    origin = np.append(low[:-1] + spacing * np.round(extent[:-1] / 2 / spacing), 0.0)
    box = np.abs(surveyed - origin).max(axis=0) + grading.margin * spacing
    box[:-1] += _BESIDE_BOREHOLES * terrain.depths.max()
    box[-1] = max(box[-1], depth, *(level + spacing for level in interfaces))
    largest = spacing * 2.0 ** np.floor(np.log2(box[-1] / grading.layers / spacing) + 0.5)
    box = largest * np.ceil(box / largest - 1e-9)
    size = max(box.max(), np.abs(places - origin).max())
    reach = spacing * 2.0 ** np.ceil(np.log2(2 * further * grading.padding * size / spacing))
    inside = box - 1e-6 * spacing
    require_affordable(int(np.prod(2 * box / largest)), dimension + 1, dimension, refine)
    require_affordable(30 * len(electrodes), dimension + 1, dimension, refine)
    tree, nearby = KDTree(places - origin), [1, 2, 3][: len(places)]

    def is_too_large(corners: Array, sizes: Array) -> Array:
        corners = reach * corners
        distances, nearest = tree.query(corners.mean(axis=1), k=nearby)
        wanted = (grading.at_electrodes * gaps[nearest] + grading.growth * distances).min(axis=1)
        overlaps = ((corners.min(axis=1) < inside) & (corners.max(axis=1) > -inside)).all(1)
        wanted = np.where(overlaps, np.minimum(wanted, 1.001 * largest), wanted)
        return reach * sizes > wanted / 2**refine

    points, cells = graded_half_space(dimension, is_too_large)
    points = reach * points
    for level in sorted(interfaces):
        points, cells = cut_at(points, cells, level)
    is_inner, owners = _owners(points[cells].mean(axis=1), box, interfaces)
    before = _volumes(points, cells)
    points = (points + origin) @ axes
    if dimension == 2:
        _move_onto(points, places[terrain.depths == 0, 0])
    on_mesh = _on_surface(points, cells, on_map, terrain)
    depths = points[:, -1].copy()
    points[:, -1] = _elevations(points, terrain)
    if (_volumes(points, cells) / before > -0.05).any():
        raise InputError(
            "The surface through the electrodes is too rough to mesh. Check their elevations. If "
            "some are buried, set surface. Otherwise give a mesh of your own."
        )
    block = CellBlock(TRIANGLE if dimension == 2 else TETRAHEDRON, cells[is_inner])
    region = assemble(MeshFile(Path("The ground's mesh"), points, [block]))
    return GroundMesh(region, points, cells, owners, is_inner, on_mesh, depths)


def _axes_of(places: Array) -> Array:
    """Return unit vectors as rows, the first two along a grid's lines if those are oblique."""
    axes, plan = np.eye(places.shape[1]), np.unique(places[places[:, -1] == 0, :-1], axis=0)
    if places.shape[1] == 2 or len(plan) < 2:
        return axes
    steps = (plan[KDTree(plan).query(plan, k=2)[1][:, 1]] - plan) @ [1, 1j]
    # The fourth power makes directions at right angles the same.
    common = np.mean(np.exp(4j * np.angle(steps)))
    if abs(common) > _LEAST_ALIGNMENT and abs(angle := np.angle(common) / 4) > _LEAST_TURN:
        axes[:2, :2] = [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
    return axes


def _volumes(points: Array, cells: Array) -> Array:
    return np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]])


def _owners(centres: Array, box: Array, interfaces: Sequence[float]) -> tuple[Array, Array]:
    is_inner = (np.abs(centres) < box).all(axis=1)
    layers = 4 * box.max() * np.searchsorted(sorted(interfaces), centres[:, -1])
    places = np.column_stack([np.clip(centres, -box, box), layers])
    return is_inner, KDTree(places[is_inner]).query(places)[1]


def _move_onto(points: Array, stations: Array) -> None:
    """Slide the surface's nearest vertex to each electrode of a profile, where slopes change."""
    top = np.flatnonzero(points[:, 1] == 0)
    nearest = KDTree(points[top, :1]).query(stations[:, None])[1]
    points[top[nearest], 0] = stations


def _elevations(points: Array, terrain: Terrain) -> Array:
    """Hang vertices from the surface. Deeper ones follow a smoother one, so that no cell folds."""
    plan, depths = points[:, :-1], points[:, -1]
    offsets = np.linspace(-0.5, 0.5, 9 if plan.shape[1] == 1 else 3)
    stencil = np.array(list(itertools.product(offsets, repeat=plan.shape[1])))
    return np.mean([terrain.elevation(plan + depths[:, None] * at) for at in stencil], 0) - depths


def _on_surface(points: Array, cells: Array, places: Array, terrain: Terrain) -> Array:
    """Return the electrodes, at their depths below the flat facets that make the mesh's surface."""
    is_top = points[cells, -1] == 0
    facing = is_top.sum(axis=1) == points.shape[1]
    corners = points[cells[facing][is_top[facing]].reshape(-1, points.shape[1]), :-1]
    count = min(12, len(corners))
    near = corners[KDTree(corners.mean(axis=1)).query(places[:, :-1], k=count)[1]]
    sides = (near[:, :, 1:] - near[:, :, :1]).swapaxes(-1, -2)
    shares = np.linalg.solve(sides, (places[:, None, :-1] - near[:, :, 0])[..., None])[..., 0]
    shares = np.concatenate([1 - shares.sum(axis=-1, keepdims=True), shares], axis=-1)
    chosen = np.arange(len(places)), shares.min(axis=-1).argmax(axis=1)
    heights = terrain.elevation(near[chosen].reshape(-1, points.shape[1] - 1))
    surface = (shares[chosen] * heights.reshape(len(places), -1)).sum(axis=1)
    exact = terrain.elevation(places[:, :-1]) - places[:, -1]
    return np.column_stack([places[:, :-1], np.where(places[:, -1] > 0, exact, surface)])
