"""The mesh of the unknown, and the mesh that carries the current."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

from pdeland._compat import cell_nodes
from pdeland.errors import InputError, require_count, require_number
from pdeland.meshes.distribution import distribute
from pdeland.meshes.domain import Domain
from pdeland.meshes.generators.ground import mesh_ground
from pdeland.meshes.generators.terrain import Terrain, outlying
from pdeland.meshes.generators.trunk import is_ring, mesh_trunk
from pdeland.readings.surveys import Survey
from pdeland.spaces.base import Array
from pdeland.spaces.collective import from_root, on_root
from pdeland.spaces.layout import cell_labels

import basix.ufl
import numpy as np
import ufl
from dolfinx.mesh import Mesh, create_mesh
from mpi4py import MPI

# Readings see down to about this share of their length, by their number of remote electrodes.
_DEPTH_SHARES = np.array([0.4, 0.6, 1.2, 1.2, 1.2])
_POLE_REACH = 16.0


@dataclass(frozen=True)
class Ground:
    """Where a survey was made.

    The solves are direct and have many right-hand sides. So each rank has the whole mesh for them,
    and takes a share of the right-hand sides.

    Attributes:
        mesh: The unknown's mesh, which the ranks share.
        whole: The mesh of the potentials, on this rank alone. It may go far beyond the other.
        owners: For each of its cells, the one of `mesh` whose value it takes, by `cell_labels`.
        is_inner: Which of its cells are in `mesh` too.
        electrodes: Their positions in `whole`.
        terrain: The ground's surface, if the meshes were built under it.
        domain: `mesh` with its boundary, if it was built from the electrodes.
        levelled: Under topography in 3-D, the same mesh and electrodes under a level surface.
    """

    mesh: Mesh
    whole: Mesh
    owners: Array
    is_inner: Array
    electrodes: Array
    terrain: Terrain | None = None
    domain: Domain | None = None
    levelled: "Ground | None" = None


def depth_of_investigation(survey: Survey) -> float:
    """Return how far below the electrodes the longest reading sees."""
    is_pole = np.append(True, outlying(survey.electrodes))[survey.abmn]
    survey = replace(survey, abmn=np.where(is_pole, 0, survey.abmn))
    lengths = np.nan_to_num(survey.distances).max(axis=(1, 2))
    return float((lengths * _DEPTH_SHARES[(survey.abmn == 0).sum(axis=1)]).max())


def further_for(survey: Survey) -> float:
    """Return how many times further than usual the model must hold.

    A reading with two remote electrodes is a potential against infinity. Nothing cancels in it, so
    it feels how far a conductive layer carries the current.
    """
    return _POLE_REACH if ((survey.abmn == 0).sum(axis=1) == 2).any() else 1.0


def _serial(points: Array, cells: Array, element: object) -> tuple[Mesh, Array]:
    """Return a mesh on this rank alone, and the row of `cells` that each of its cells has."""
    mesh = create_mesh(MPI.COMM_SELF, cells.astype(np.int64), ufl.Mesh(element), points)
    return mesh, cell_labels(mesh)


def built_ground(
    survey: Survey,
    comm: MPI.Comm,
    *,
    depth: float | None = None,
    interfaces: Sequence[float] = (),
    refine: int = 0,
) -> Ground:
    """Mesh the ground around the survey's electrodes. See `Resistivity` for the arguments."""
    electrodes, dimension = survey.electrodes, survey.electrodes.shape[1]
    refine = require_count("refine", refine, minimum=0)
    if survey.is_body:
        if depth is not None or len(interfaces):
            raise InputError("depth and interfaces do not apply to a body such as a trunk.")
        if not is_ring(electrodes):
            raise InputError("The electrodes do not go once around the body. Give its mesh.")
        domain = distribute(on_root(comm, lambda: mesh_trunk(electrodes, refine)), comm)
        return replace(given_ground(survey, domain.mesh), domain=domain)
    terrain = Terrain(electrodes, survey.surface)
    if depth is None:
        below = depth_of_investigation(survey)
        depth = max(below, terrain.depths.max() + below / 2)
    depth = require_number("depth", depth)
    levels = sorted({require_number("An interface's depth", level) for level in interfaces})
    build = partial(mesh_ground, electrodes, terrain, depth, interfaces=levels, refine=refine)
    made = from_root(comm, lambda: build(further=further_for(survey)))
    domain = distribute(made.region if comm.rank == 0 else None, comm)
    element = basix.ufl.element("Lagrange", made.region.shape.name, 1, shape=(dimension,))
    whole, rows = _serial(made.points, made.cells, element)
    ground = Ground(
        domain.mesh, whole, made.owners[rows], made.is_inner[rows], made.electrodes, terrain, domain
    )
    if dimension == 2 or terrain.is_level:
        return ground
    flat = _serial(np.column_stack([made.points[:, :2], -made.depths]), made.cells, element)[0]
    places = np.column_stack([electrodes[:, :2], -terrain.depths])
    return replace(ground, levelled=replace(ground, whole=flat, electrodes=places))


def given_ground(survey: Survey, mesh: Mesh) -> Ground:
    """Use one mesh for the unknown and for the potentials."""
    dimension, geometry = survey.electrodes.shape[1], mesh.geometry
    if (mesh.topology.dim, geometry.dim) != (dimension, dimension):
        raise InputError(
            f"The mesh is {mesh.topology.dim}-D and the survey is {dimension}-D. Give another "
            "mesh, or set dimension when reading the survey."
        )
    owned = mesh.topology.index_map(dimension).size_local
    names = np.asarray(geometry.input_global_indices)
    own = cell_labels(mesh)[:owned], names[cell_nodes(mesh)[:owned]], names, geometry.x
    labels, cells, names, points = map(np.concatenate, zip(*mesh.comm.allgather(own), strict=True))
    names, first = np.unique(names, return_index=True)
    order = np.argsort(labels)
    whole, rows = _serial(
        np.ascontiguousarray(points[first, :dimension]),
        np.searchsorted(names, cells[order]),
        mesh.ufl_domain().ufl_coordinate_element(),
    )
    return Ground(mesh, whole, labels[order][rows], np.ones(len(rows), bool), survey.electrodes)
