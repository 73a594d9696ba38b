"""The potential of a unit current at each electrode, and how it depends on each cell.

The potential u solves −div(σ grad u) = δ with no current through the surface. Far away it falls as
it would in uniform ground, which a Robin condition imposes.
"""

from pdeland.errors import InputError, SolverError
from pdeland.meshes.generators.terrain import spacings
from pdeland.models.resistivity.cells import Sides, exterior_sides, places, stiffness_and_mass
from pdeland.models.resistivity.ground import Ground
from pdeland.models.resistivity.wavenumbers import wavenumbers_for
from pdeland.operators.observation.point_location import PointsOutsideError, locate
from pdeland.solvers.linear.direct.factorisation import Factorisation
from pdeland.solvers.petsc_arrays import petsc_matrix
from pdeland.spaces.base import Array
from pdeland.spaces.collective import shared_errors

import numpy as np
import scipy.sparse as sp
from dolfinx import fem
from mpi4py import MPI
from scipy.spatial import ConvexHull, KDTree
from scipy.special import k0e, k1e

# An electrode may lie this share of its spacing outside the mesh, and is then moved onto it.
_FURTHEST_OUTSIDE = 0.25
# A facet whose normal points up by more than this is part of the surface.
_UPWARD = 1e-3
# Layers act like sources this many times further away than the furthest electrode.
_IMAGE_REACH = 2.0
_FAILURE = (
    "The ground's matrix could not be factorised. The resistivity may span too many orders of "
    "magnitude: check the readings' errors, or give bounds."
)


class Potentials:
    """Solves for all electrodes at once. Every rank must make it, and call `solve`.

    Args:
        ground: The meshes.
        used: The electrodes to solve for, as rows of `ground.electrodes`.
        distances: The least and the greatest at which the potentials must hold.
        degree: That of the Lagrange elements.

    Attributes:
        is_closed: Whether the mesh is a body that no current leaves, such as a tank. That is so
            if a mesh of the user's has electrodes at its sides or its bottom.
        level: The elevation of the mesh's surface, if that is a horizontal plane.
        wavenumbers: Those of the 2.5-D model, or 0 alone in 3-D.
    """

    def __init__(
        self, ground: Ground, used: Array, distances: tuple[float, float], degree: int
    ) -> None:
        self._comm, electrodes = ground.mesh.comm, ground.electrodes[used]
        space = fem.functionspace(ground.whole, ("P", degree))
        self._dofs = space.dofmap.list.astype(np.int64)
        self.size = space.dofmap.index_map.size_local
        self._sources, holders = self._point_sources(space, electrodes, used)
        sides = exterior_sides(space)
        is_far = _far_sides(sides)
        heights = sides.centres[~is_far, -1]
        is_level = len(heights) and np.ptp(heights) <= _UPWARD * np.median(spacings(electrodes))
        self.level = float(heights.max()) if is_level else None
        self.is_closed = ground.terrain is None and _touches(sides, is_far, electrodes, holders)
        stiffness, mass = stiffness_and_mass(space)
        self.wavenumbers, self._weights = np.zeros(1), np.ones(1)
        if electrodes.shape[1] == 2:
            depth = np.ptp(electrodes[:, 1]) if ground.terrain is None else ground.terrain.depths
            longest = _IMAGE_REACH * np.hypot(distances[1], 2 * np.max(depth))
            self.wavenumbers, weights = wavenumbers_for(distances[0], longest)
            self._weights = weights / 2
        # By cell, wavenumber, row and column.
        self._cells = stiffness[:, None] + self.wavenumbers[:, None, None] ** 2 * mass[:, None]
        if not self.is_closed:
            self._let_current_out(sides, is_far, electrodes)
        elif electrodes.shape[1] == 3:
            # A lead to earth fixes the potential's constant. Dipoles send no current through it.
            self._cells[0, 0, 0, 0] *= 2
        keys = self._dofs[:, :, None] * self.size + self._dofs[:, None, :]
        keys, slots = np.unique(keys, return_inverse=True)
        self._slots, pairs = slots.ravel(), np.divmod(keys, self.size)
        # One matrix takes all entries in turn, so that its pattern is analysed once.
        pattern = sp.csr_array((np.ones(len(keys)), pairs))
        self._matrix = petsc_matrix(pattern, self.size, MPI.COMM_SELF)
        self._pattern = self._matrix.getValuesCSR()[:2]
        self._factors = Factorisation(self._matrix, "definite", _FAILURE)

    def _point_sources(
        self, space: fem.FunctionSpace, electrodes: Array, used: Array
    ) -> tuple[sp.csr_array, Array]:
        """Return each electrode's load, which also reads its potential, and the cell it is in."""
        try:
            found = locate(space.mesh, electrodes)
            gaps = np.linalg.norm(
                places(space.mesh, found.cells, found.reference) - electrodes, axis=1
            )
            outside = np.flatnonzero(gaps > _FURTHEST_OUTSIDE * spacings(electrodes))
        except PointsOutsideError as error:
            outside = error.rows
        if len(outside):
            raise InputError(
                f"{len(outside)} electrodes are outside the mesh, the first being number "
                f"{used[outside[0]] + 1} at {tuple(electrodes[outside[0]].tolist())}. The mesh "
                "must be in metres, with the elevation as its last coordinate."
            )
        values = space.ufl_element().basix_element.tabulate(0, found.reference)[0, ..., 0]
        rows = np.repeat(found.rows, values.shape[1])
        entries = values.ravel(), (rows, self._dofs[found.cells].ravel())
        return sp.csr_array(entries, shape=(len(electrodes), self.size)), found.cells

    def _let_current_out(self, sides: Sides, is_far: Array, electrodes: Array) -> None:
        centre = (electrodes.min(axis=0) + electrodes.max(axis=0)) / 2
        rays = sides.centres[is_far] - centre
        r = np.linalg.norm(rays, axis=1, keepdims=True)
        cosines = np.maximum((rays * sides.normals[is_far]).sum(axis=1, keepdims=True) / r, 0)
        k = self.wavenumbers
        rates = cosines * (k * k1e(k * r) / k0e(k * r) if k.any() else 1 / r)
        np.add.at(
            self._cells, sides.cells[is_far], rates[..., None, None] * sides.mass[is_far, None]
        )

    def solve(self, conductivity: Array) -> Array:
        """Return the fields for each cell's conductivity, by entry, wavenumber and electrode."""
        count, comm = self._sources.shape[0], self._comm
        fields = np.zeros((len(self.wavenumbers) * count, self.size))
        ends = np.arange(comm.size + 1) * len(fields) // comm.size
        own = np.arange(ends[comm.rank], ends[comm.rank + 1])
        with shared_errors(comm):
            for k in np.unique(own // count):
                rows = own[own // count == k]
                entries = conductivity[:, None, None] * self._cells[:, k]
                self._matrix.setValuesCSR(*self._pattern, np.bincount(self._slots, entries.ravel()))
                self._matrix.assemble()
                self._factors.set_up()
                fields[rows] = found = self._factors.solve_many(self._sources[rows % count])
                if not np.isfinite(found).all():
                    raise SolverError(_FAILURE)
        if comm.size > 1:
            comm.Allgatherv(MPI.IN_PLACE, (fields, np.diff(ends) * self.size))
        return np.ascontiguousarray(fields.T).reshape(self.size, -1, count)

    def at_electrodes(self, fields: Array) -> Array:
        """Return the potential at each electrode for a unit current at each."""
        values = (self._sources @ fields.reshape(self.size, -1)).reshape(-1, *fields.shape[1:])
        return self._weights @ values

    def in_cells(self, fields: Array, cells: Array) -> tuple[Array, Array]:
        """Return the fields and the currents in these cells, by cell, entry and electrode.

        By reciprocity, the product of one electrode's field with another's current is −∂/∂σ of the
        potential between the two.
        """
        values = fields[self._dofs[cells]].swapaxes(1, 2)
        currents = (self._weights[:, None, None] * self._cells[cells]) @ values
        shape = len(cells), -1, fields.shape[-1]
        return values.reshape(shape), currents.reshape(shape)


def _far_sides(sides: Sides) -> Array:
    """Tell which facets close the mesh at its sides and bottom, unlike a cliff or a tunnel."""
    centres = sides.centres - sides.centres.mean(axis=0)
    hull = centres[ConvexHull(centres).vertices]
    beyond = np.array([(hull @ normal).max() for normal in sides.normals])
    is_outermost = beyond - (centres * sides.normals).sum(axis=1) <= 0.01 * np.ptp(centres)
    return is_outermost & (sides.normals[:, -1] <= _UPWARD)


def _touches(sides: Sides, is_far: Array, electrodes: Array, holders: Array) -> bool:
    """Tell whether an electrode is in a cell of the sides, or nearer to them than its spacing."""
    gaps = KDTree(sides.centres[is_far]).query(electrodes)[0]
    return bool(np.isin(holders, sides.cells[is_far]).any() or (gaps < spacings(electrodes)).any())
