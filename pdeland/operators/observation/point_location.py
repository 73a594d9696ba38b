"""Finding points in a distributed mesh, with tolerances that carry no units."""

import zlib
from collections.abc import Iterable
from dataclasses import dataclass

from pdeland._compat import cell_nodes, coordinate_map
from pdeland.errors import InputError
from pdeland.spaces.arrays import real_array
from pdeland.spaces.base import Array
from pdeland.spaces.collective import on_any_rank
from pdeland.spaces.layout import bounding_box, cell_labels

import basix
import numpy as np
import numpy.typing as npt
from dolfinx import geometry
from dolfinx.mesh import Mesh
from mpi4py import MPI

_CHUNK = 50_000
_ROUNDING = 1e-10
# A point is moved onto the mesh from a quarter of the nearest cell's size away, but at least and
# at most from these fractions of the mesh's diameter.
_REACH = (0.01, 0.04)


class PointsOutsideError(InputError):
    """Some points are far outside the mesh.

    `rows` has their indices. `spans` ends the message, and says where the mesh and the points lie.
    """

    def __init__(self, message: str, rows: npt.ArrayLike = (), spans: str = "") -> None:
        super().__init__(message)  # Unpickling passes this alone, and then sets the attributes.
        self.rows, self.spans = np.asarray(rows), spans


@dataclass(frozen=True)
class Location:
    """The points that this rank holds. Each point is held by exactly one rank.

    Attributes:
        rows: Their indices in the user's list.
        cells: The local cell of each.
        reference: Their coordinates in the reference cell.
        count: The length of the user's list.
        moved: The indices, on all ranks, of points that were just outside and moved onto the mesh.
    """

    rows: Array
    cells: Array
    reference: Array
    count: int
    moved: Array


class GeometrySnapshot:
    """Remembers where the nodes of some meshes are."""

    def __init__(self, meshes: Iterable[Mesh]) -> None:
        self._meshes = list(dict.fromkeys(meshes))
        self._marks = self._present_marks()

    def _present_marks(self) -> list[int]:
        return [zlib.crc32(mesh.geometry.x) for mesh in self._meshes]

    def require_unmoved(self, user: str) -> None:
        """Refuse to go on if one has moved since. Collective."""
        if on_any_rank(self._meshes[0].comm, self._present_marks() != self._marks):
            raise InputError(f"The mesh has moved since this {user} was made. Make a new one.")


def _as_points(points: npt.ArrayLike, dimension: int) -> Array:
    given = real_array(points, "points")
    if given.ndim == 1 and dimension == 1:
        given = given[:, None]
    if given.ndim != 2 or not dimension <= given.shape[1] <= 3 or len(given) == 0:
        raise InputError(
            f"points must have one row a point and {dimension} columns, "
            f"but its shape is {given.shape}."
        )
    if not np.isfinite(given).all():
        row = np.flatnonzero(~np.isfinite(given).all(axis=1))[0]
        raise InputError(f"Point {row} has a coordinate that is not a finite number. Remove it.")
    return np.pad(given, ((0, 0), (0, 3 - given.shape[1])))


def _clamp(reference: Array, simplex: bool) -> Array:
    if not simplex:
        return np.clip(reference, 0, 1)
    last = np.maximum(1 - reference.sum(axis=1), 0)
    inside = np.maximum(reference, 0)
    return inside / (inside.sum(axis=1) + last)[:, None]


def pull_back(mesh: Mesh, cells: Array, points: Array) -> tuple[Array, Array, Array]:
    """Return reference coordinates in or on each cell, the distance left, and the cell's size."""
    shape, mapping = mesh.basix_cell(), coordinate_map(mesh)
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    corners = basix.geometry(shape)
    simplex = len(corners) == mesh.topology.dim + 1
    nodes = mesh.geometry.x[cell_nodes(mesh)[cells]]
    sizes = np.linalg.norm(np.ptp(nodes, axis=1), axis=1)
    nodes = (nodes - points[:, None]) / sizes[:, None, None]
    reference = np.tile(corners.mean(axis=0), (len(cells), 1))
    moving = np.arange(len(cells))
    for _ in range(1 if simplex and mapping.degree == 1 else 20):
        table = element.tabulate(1, reference[moving])[..., 0].transpose(1, 0, 2) @ nodes[moving]
        offset, tangents = table[:, 0], table[:, 1:]
        metric = tangents @ tangents.transpose(0, 2, 1) + 1e-30 * np.eye(corners.shape[1])
        step = np.linalg.solve(metric, tangents @ offset[..., None])[..., 0]
        # Far outside its cell, a curved map may fold.
        reference[moving] -= step
        if not simplex or mapping.degree > 1:
            np.clip(reference, -0.5, 1.5, out=reference)
        moving = moving[np.abs(step).max(axis=1) > 1e-13]
        if not len(moving):
            break
    reference = _clamp(reference, simplex)
    gaps = np.einsum("pn,pnd->pd", element.tabulate(0, reference)[0, ..., 0], nodes)
    return reference, np.linalg.norm(gaps, axis=1) * sizes, sizes


class _Search:
    """The best owned cell so far for each point: the nearest, then the first in input order."""

    def __init__(self, mesh: Mesh, points: Array, diameter: float) -> None:
        self.mesh, self.points, self.diameter = mesh, points, diameter
        self.owned = np.arange(
            mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32
        )
        self.labels = cell_labels(mesh)
        self.gaps = np.full(len(points), np.inf)
        self.cells = np.zeros(len(points), dtype=np.int32)
        self.reference = np.zeros((len(points), mesh.topology.dim))

    def extend(self, rows: Array, padding: float, chunk: int) -> Array:
        """Try the cells within `padding` of these points. Return every point's gap on any rank."""
        if len(self.owned) and len(rows):
            tree = geometry.bb_tree(
                self.mesh, self.mesh.topology.dim, padding=padding, entities=self.owned
            )
            for start in range(0, len(rows), chunk):
                self._try(tree, rows[start : start + chunk])
        return self.smallest(self.gaps)

    def smallest(self, values: Array) -> Array:
        result = np.empty_like(values)
        self.mesh.comm.Allreduce(values, result, op=MPI.MIN)
        return result

    def _try(self, tree: geometry.BoundingBoxTree, rows: Array) -> None:
        candidates = geometry.compute_collisions_points(tree, self.points[rows])
        cells, rows = candidates.array, np.repeat(rows, np.diff(candidates.offsets))
        if not len(cells):
            return
        reference, gaps, sizes = pull_back(self.mesh, cells, self.points[rows])
        reach = np.clip(sizes / 4, _REACH[0] * self.diameter, _REACH[1] * self.diameter)
        gaps = np.where(gaps <= reach, np.floor(gaps / (_ROUNDING * self.diameter)), np.inf)
        order = np.lexsort([self.labels[cells], gaps, rows])
        best = order[np.append(True, np.diff(rows[order]) > 0)]
        self.gaps[rows[best]] = gaps[best]
        self.cells[rows[best]] = cells[best]
        self.reference[rows[best]] = reference[best]


def _describe_box(low: Array, high: Array) -> str:
    return " × ".join(f"[{a:.4g}, {b:.4g}]" for a, b in zip(low, high, strict=True))


def locate(mesh: Mesh, points: npt.ArrayLike) -> Location:
    """Find `points`, which must be the same on every rank."""
    dimension = mesh.geometry.dim
    places = _as_points(points, dimension)
    if len(set(mesh.comm.allgather((len(places), float(places.sum()))))) > 1:
        raise InputError("The points differ between ranks. Give every rank the whole list.")
    low, high = bounding_box(mesh)
    search = _Search(mesh, places, float(np.linalg.norm(high - low)))
    gaps = search.extend(np.arange(len(places)), _ROUNDING * search.diameter, _CHUNK)
    # Widen the search gradually, since a wide one meets many cells of a fine mesh.
    for fraction in (1 / 64, 1 / 8, 1):
        padding = fraction * _REACH[1]
        unsure = np.flatnonzero(gaps > (0 if fraction == 1 / 64 else padding / 8 / _ROUNDING))
        gaps = search.extend(unsure, padding * search.diameter, 256)
    outside = np.flatnonzero(np.isinf(gaps))
    if len(outside):
        shown = places[:, : 3 if places[:, dimension:].any() else dimension]
        spans = (
            f"The mesh spans {_describe_box(low[:dimension], high[:dimension])} and the points "
            f"span {_describe_box(shown.min(0), shown.max(0))}. Are they in the same units?"
        )
        message = (
            f"{len(outside)} of {len(places)} points are outside the mesh, the first being point "
            f"{outside[0]} at {tuple(shown[outside[0]].tolist())}. {spans}"
        )
        raise PointsOutsideError(message, outside, spans)
    labels = np.full(len(places), np.iinfo(np.int64).max)
    nearest = search.gaps == gaps
    labels[nearest] = search.labels[search.cells[nearest]]
    rows = np.flatnonzero(nearest & (labels == search.smallest(labels)))
    return Location(
        rows, search.cells[rows], search.reference[rows], len(places), np.flatnonzero(gaps > 0)
    )
