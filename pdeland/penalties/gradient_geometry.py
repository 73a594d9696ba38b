"""What the penalties on the gradient need to know of a space. They share it."""

from functools import cached_property
from weakref import WeakKeyDictionary

from pdeland.errors import InputError
from pdeland.solvers.discrete_gradient import grid_differences, mesh_differences, node_differences
from pdeland.solvers.linear.multigrid.hierarchy import prolongations
from pdeland.solvers.linear.multigrid.levels import Entries, MultigridLevel
from pdeland.solvers.petsc_arrays import SparseMap, petsc_matrix, rows_of
from pdeland.spaces.arrays import ArraySpace
from pdeland.spaces.base import Array, Space
from pdeland.spaces.fields import FieldSpace
from pdeland.spaces.nodes import NodeSpace

import numpy as np
import scipy.sparse as sp

_GEOMETRIES: WeakKeyDictionary[Space, "GradientGeometry"] = WeakKeyDictionary()


class GradientGeometry:
    """The discrete gradient of a space, and the size of its domain.

    Attributes:
        differences: The gradient.
        entries: The space's array forms and inner product.
        layout: The function space's layout, if there is a mesh.
        dimension: The domain's dimension d.
        size: The domain's volume to the power 1/d.
        extent: The same, unless the mesh is mostly coarse padding around a fine core. Then it is
            twice the width of the core.
        emphasis: The weight that `Weighted` has put on each entry, or ones.
    """

    # The core holds all but this share of the nodes at either end of each axis. A uniform mesh is
    # wider than its size, and the factor leaves ordinary grading alone too.
    _OUTSIDE_CORE, _CORE_FACTOR = 0.1, 2.0

    def __init__(self, space: Space, name: str) -> None:
        self.layout, self._comm, self._is_cellwise = None, space.comm, False
        if isinstance(space, FieldSpace):
            element = space.function_space.ufl_element()
            if element.is_quadrature or (
                element.degree and (element.discontinuous or element.family_name != "P")
            ):
                is_dg = element.discontinuous and element.family_name == "P"
                own = f"{'DG' if is_dg else element.family_name}{element.degree}"
                raise InputError(
                    f"{name} needs an unknown in P1, Q1 or DG0, but it is in {own}. Seek it in "
                    "one of those. For an initial state, pass such a Function with "
                    "unknown_initial=True."
                )
            self.layout, volumes = space.layout, FieldSpace(space.function_space).weights
            self._is_cellwise = element.degree == 0
            self.dimension = space.function_space.mesh.topology.dim
            totals = space.total(volumes.reshape(-1, space.layout.block_size).sum(axis=0))
            # A symmetric tensor stores one entry for the two that mirror each other.
            volume, counts = totals.min(), np.round(totals / totals.min())
            self.differences = mesh_differences(space.layout).of_components(counts)
        elif isinstance(space, NodeSpace):
            self.differences, volumes = node_differences(space.nodes, name), space.volumes
            self.dimension, volume = self.differences.components, volumes.sum()
        elif isinstance(space, ArraySpace) and space.counted.all():
            self.differences = grid_differences(space.weights, space.shape)
            volumes = np.full(space.size, space.weights.mean())
            self.dimension, volume = len(space.shape), volumes.sum()
        else:
            raise InputError(
                f"{name} needs an unknown on a mesh, or in an ArraySpace with weights above zero."
            )
        self.emphasis = space.weights / volumes
        self.size = float(volume ** (1 / self.dimension))
        self.entries = Entries(space.weights, space.comm)
        self._levels: dict[bool, MultigridLevel] = {}

    @staticmethod
    def of(space: Space, name: str) -> "GradientGeometry":
        """Return the space's one geometry. `name` is the penalty to blame if it has none."""
        if space not in _GEOMETRIES:
            _GEOMETRIES[space] = GradientGeometry(space, name)
        return _GEOMETRIES[space]

    @cached_property
    def extent(self) -> float:
        # A curve or a surface may be folded into less room than its size.
        if self.layout is None or self.layout.coordinates.shape[1] > self.dimension:
            return self.size
        points = np.concatenate(self._comm.allgather(self.layout.coordinates))
        low, high = np.quantile(points, [self._OUTSIDE_CORE, 1 - self._OUTSIDE_CORE], axis=0)
        width = np.max(high - low) / (1 - 2 * self._OUTSIDE_CORE)
        return min(self.size, float(self._CORE_FACTOR * width) or self.size)

    def means(self, values: Array, groups: int = 1) -> Array:
        """Average over each place's stencil, for each of several equal groups of components."""
        differences = self.differences
        stencils = SparseMap(petsc_matrix(abs(differences.rows), len(values), self._comm))
        shape = groups, differences.components // groups, len(differences.measures)
        weighted, plain = (
            stencils(v).reshape(shape).sum(axis=1) for v in (values, np.ones(len(values)))
        )
        return np.divide(weighted, plain, out=np.ones(plain.shape), where=plain > 0)

    def sandwich(self, middle: sp.sparray) -> sp.csr_array:
        """Return this rank's rows of Dᵀ·middle·D, where D is the gradient."""
        rows = self.differences.rows
        if self._comm.size == 1:
            return sp.csr_array(rows.T @ (middle @ rows))
        left, right = (
            petsc_matrix(sp.csr_array(part), len(self.emphasis), self._comm)
            for part in (rows, middle @ rows)
        )
        return rows_of(left.transposeMatMult(right))

    def level(self, emphasised: bool) -> MultigridLevel:
        """Return the finest level, with the matrix of ∫ |∇x|², or of ∫ emphasis · |∇x|²."""
        if emphasised not in self._levels:
            differences, groups = self.differences, self.layout.block_size if self.layout else 1
            factors = np.tile(differences.measures * differences.stretch, (groups, 1))
            if emphasised:
                factors *= self.means(self.emphasis, groups)
            middle = np.repeat(factors, differences.components // groups, axis=0).ravel()
            self._levels[emphasised] = self.level_of(middle)
        return self._levels[emphasised]

    def level_of(self, measures: Array) -> MultigridLevel:
        """Return the finest level, with the matrix of Σ measure · (row of the gradient · x)²."""
        stiffness = self.sandwich(sp.diags_array(measures))
        stiffness.eliminate_zeros()
        known = prolongations(self.layout, np.zeros(0, dtype=int)) if self.layout else []
        order = self.layout.positions if self.layout and not known else None
        return MultigridLevel(
            self.entries, stiffness, self.dimension, known, order, self._is_cellwise
        )
