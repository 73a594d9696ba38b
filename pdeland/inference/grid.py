"""The grid on which one unknown's prior lives.

Readings hold a few hundred numbers' worth of a field, however fine its mesh. So a large field is
sought on a coarser level and interpolated, and only the PDE is solved on the whole mesh. Every rank
holds all of the grid, in an order that no partition changes.
"""

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any

from pdeland._compat import is_real
from pdeland.errors import InputError, warn
from pdeland.inference.sketch import SEED
from pdeland.penalties.gradient_geometry import GradientGeometry
from pdeland.solvers.linear.multigrid.levels import MultigridLevel
from pdeland.spaces.arrays import ArraySpace
from pdeland.spaces.base import Array, DiagonalSpace
from pdeland.spaces.fields import FieldSpace
from pdeland.spaces.joint import ConstantSpace
from pdeland.spaces.nodes import NodeSpace

import numpy as np
import scipy.sparse as sp

# A plain array with at most so many entries is taken for unrelated numbers.
_MOST_NUMBERS = 12
# Couplings below this share of the diagonal are rounding, which differs between partitions.
_ROUNDING = 1e-10


def _geometry(space: DiagonalSpace[Any]) -> GradientGeometry | None:
    """Return None for an unknown without neighbouring entries."""
    is_field = isinstance(space, FieldSpace) and not is_real(space.function_space)
    if not (is_field or isinstance(space, ArraySpace)) or space.dimension == 1:
        return None
    try:
        return GradientGeometry.of(space, "The smoothing of invert and of error bars")
    except InputError as error:
        if is_field:
            raise
        warn(f"{error} Its entries are taken as unrelated.")
        return None


def _boundary(space: DiagonalSpace[Any], geometry: GradientGeometry, points: Array) -> Array:
    """Return the share of the boundary that each of this rank's entries stands for.

    A submesh takes the border between two ranks for boundary, so its own facets cannot tell.
    """
    stiffness = geometry.level(emphasised=False).stiffness
    if geometry.dimension == 1:  # The ends have one neighbour.
        return 1.0 * (np.diff(stiffness.indptr) == 2)
    if points.shape[1] > geometry.dimension:  # A curved surface does without.
        return np.zeros(space.size)
    if isinstance(space, FieldSpace) and not space.function_space.ufl_element().degree:
        return space.boundary_measures()
    # A linear function has a flux only through the boundary.
    return np.linalg.norm(stiffness @ np.concatenate(space.comm.allgather(points)), axis=1)


class Grid:
    """The entries of one unknown, as a prior sees them.

    Attributes:
        size: How many there are.
        order: Each one's place when the ranks' own entries stand one after another.
        weights: The length, area or volume that each stands for.
        points: A row of coordinates for each, or None if they have no neighbours.
        stiffness: The sparse matrix of ∫ |∇x|².
        boundary: The share of the boundary that each entry stands for, as a length or an area.
        components: A row for each component of a vector field, which is 1 at its entries.
        dimension: That of the domain.
        extent: The domain's size, or that of its fine core.
        is_numbers: Whether the entries are a few numbers, which may each have their own unit.
        may_be_unordered: Whether neighbours need not be alike, as in a plain array.
    """

    # The largest level that is used, by dimension. Levels that no refinement made interpolate less
    # well, so they must be finer.
    LARGEST, _LARGEST_ALGEBRAIC = (20_000, 20_000, 30_000), (100_000, 100_000, 50_000)

    points: Array | None = None
    stiffness: sp.csr_array
    boundary: Array
    dimension, extent = 0, 0.0

    def __init__(self, space: DiagonalSpace[Any]) -> None:
        self.space, self._finer = space, list[MultigridLevel]()
        self._made: dict[Hashable, Any] = {}
        geometry, self._own_weights, keys = _geometry(space), space.weights, space.positions
        if geometry:
            level = geometry.level(emphasised=True)
            while self._is_large(level) and level.coarser:
                self._finer.append(level)
                level = level.coarser
            self._own_weights = level.space.weights
        if self._finer:  # Averages of random numbers tell a coarse level's entries apart.
            keys = self._coarsened(space.random(np.random.default_rng(SEED)))
        each = space.comm.allgather(keys)
        order, first = np.argsort(np.concatenate(each)), sum(map(len, each[: space.comm.rank]))
        self.order = order
        self.size, self._own = len(order), np.argsort(order)[first : first + len(keys)]
        self.weights, self.components = self._gathered(self._own_weights), np.ones((1, self.size))
        self.may_be_unordered = type(space) is ArraySpace
        is_few = self.may_be_unordered and self.size <= _MOST_NUMBERS
        self.is_numbers = is_few or self.size == 1 or isinstance(space, ConstantSpace)
        if geometry:
            rows = sp.vstack(space.comm.allgather(level.stiffness), format="csr")
            self._describe(geometry, sp.csr_array(rows[order][:, order]))

    def _is_large(self, level: MultigridLevel) -> bool:
        limits = self.LARGEST if level.is_geometric else self._LARGEST_ALGEBRAIC
        return level.space.whole_size > limits[min(level.dimension, 3) - 1]

    def _describe(self, geometry: GradientGeometry, stiffness: sp.csr_array) -> None:
        self.dimension, self.extent, space = geometry.dimension, geometry.extent, self.space
        self.stiffness = sp.csr_array((stiffness + stiffness.T) / 2)
        if layout := geometry.layout:
            points = np.repeat(layout.coordinates, layout.block_size, axis=0)
            own = np.tile(np.eye(layout.block_size), len(layout.coordinates))
            self.components = np.array([*map(self.restrict, own)]).round()
        elif isinstance(space, NodeSpace):
            points = space.nodes
        else:
            assert isinstance(space, ArraySpace)
            spacing = space.weights.mean() ** (1 / len(space.shape))
            points = spacing * np.indices(space.shape).reshape(len(space.shape), -1).T
        self.points = np.column_stack([*map(self.restrict, points.T)])
        self.boundary = self.restrict(_boundary(space, geometry, points) / space.volumes)
        self.boundary *= self.weights

    @property
    def is_coarse(self) -> bool:
        return bool(self._finer)

    def _coarsened(self, values: Array) -> Array:
        for level in self._finer:
            values = level.restrict(np.ascontiguousarray(values))
        return values

    def _gathered(self, own: Array) -> Array:
        whole = np.zeros((*own.shape[:-1], self.size))
        whole[..., self._own] = own
        return self.space.total(whole)

    def restrict(self, values: Array) -> Array:
        """Average an array form onto the grid. Collective."""
        return self._gathered(self._coarsened(values))

    def prolong(self, values: Array) -> Array:
        """Interpolate from the grid to an array form. Collective."""
        values = values[self._own]
        for level in reversed(self._finer):
            values = level.prolong(values)
        return values

    def functionals(self, rows: Array) -> Array:
        """Return, for each array form g, the row whose product with z is ⟨g, prolong(z)⟩."""
        own = np.array([*map(self._coarsened, rows)]) if self._finer else rows
        return self._gathered(own * self._own_weights)

    def kept[T](self, key: Hashable, make: Callable[[], T]) -> T:
        """Make something once for this grid."""
        if key not in self._made:
            self._made[key] = make()
        return self._made[key]

    @cached_property
    def links(self) -> tuple[sp.csr_array, Array]:
        """The differences along the links between neighbours, and their weights in ∫ |∇x|²."""
        upper = sp.coo_array(sp.triu(self.stiffness, 1, format="csr"))
        upper.sum_duplicates()
        kept = -upper.data > _ROUNDING * self.stiffness.diagonal()[upper.row]
        unit = sp.eye_array(self.size, format="csr")
        return sp.csr_array(unit[upper.col[kept]] - unit[upper.row[kept]]), -upper.data[kept]

    @cached_property
    def spacing(self) -> float:
        """The distance between neighbours where the grid is fine."""
        assert self.points is not None
        lengths = np.linalg.norm(self.links[0] @ self.points, axis=1)
        return float(np.quantile(lengths, 0.1)) if len(lengths) else self.extent

    @cached_property
    def gradient(self) -> list[sp.csr_array]:
        """For each axis, the slope at each entry, fitted to its neighbours by least squares."""
        assert self.points is not None
        differences, weights = self.links
        offsets, touches = differences @ self.points, abs(differences).T
        outer = weights[:, None, None] * offsets[:, :, None] * offsets[:, None, :]
        moments = (touches @ outer.reshape(len(weights), -1)).reshape(-1, *outer.shape[1:])
        inverse = np.linalg.pinv(moments, rcond=1e-6, hermitian=True)
        sums = [touches @ sp.diags_array(weights * along) @ differences for along in offsets.T]
        return [
            sp.csr_array(sum(sp.diags_array(row[:, i]) @ own for i, own in enumerate(sums)))
            for row in inverse.swapaxes(0, 1)
        ]
