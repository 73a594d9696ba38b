"""The level on which one unknown's priors live.

Readings hold a few hundred numbers' worth of a field, however fine its mesh. So a large field is
sought on a coarser level and interpolated, and only the PDE is solved on the whole mesh.
"""

from collections.abc import Callable
from functools import cached_property

from pdeland._compat import is_real
from pdeland.errors import InputError, warn
from pdeland.penalties.base import RowMap
from pdeland.penalties.gradient_geometry import GradientGeometry
from pdeland.penalties.smoothness.sobolev import Sobolev
from pdeland.solvers.linear.direct.definite import Factoriser
from pdeland.solvers.linear.multigrid.levels import Entries, MultigridLevel
from pdeland.solvers.petsc_arrays import SparseMap, petsc_matrix
from pdeland.spaces.arrays import ArraySpace
from pdeland.spaces.base import Array, Law, Space
from pdeland.spaces.fields import FieldSpace

import numpy as np
import scipy.sparse as sp


class _CoarseSpace(Entries):
    """The entries of a coarser level. Its draws are the mesh's, which no partition changes."""

    def __init__(self, grid: "Grid") -> None:
        super().__init__(grid.level.space.weights, grid.level.space.comm)
        self._grid = grid

    def random(self, generator: np.random.Generator, law: Law = np.asarray) -> Array:
        grid = self._grid
        white = grid.whole.random(generator, law) / np.sqrt(grid.geometry.entries.weights)
        return grid.restrict(white) * np.sqrt(self.weights)


class Grid:
    """A field's geometry, on the mesh or on a coarser level.

    Attributes:
        whole: The field's own space.
        space: That of the level.
    """

    # The largest level that is used, by dimension. Levels that no refinement made interpolate less
    # well, so they must be finer.
    _LARGEST, _LARGEST_ALGEBRAIC = (20_000, 20_000, 30_000), 150_000

    def __init__(self, whole: Space, geometry: GradientGeometry) -> None:
        self.whole, self.geometry, self.extent = whole, geometry, geometry.extent
        self.level, self._finer = geometry.level(emphasised=True), list[MultigridLevel]()
        while self._is_large(self.level) and self.level.coarser:
            self._finer.append(self.level)
            self.level = self.level.coarser
        self.space = _CoarseSpace(self) if self._finer else whole
        self._smoothers: dict[float, Sobolev] = {}

    @staticmethod
    def of(space: Space) -> "Grid | None":
        """Return None for an unknown without neighbouring entries."""
        is_field = isinstance(space, FieldSpace) and not is_real(space.function_space)
        if not (is_field or isinstance(space, ArraySpace)) or space.dimension == 1:
            return None
        try:
            return Grid(
                space, GradientGeometry.of(space, "The smoothing of invert and of error bars")
            )
        except InputError as error:
            if is_field:
                raise
            warn(f"{error} Its entries are taken as unrelated.")
            return None

    def _is_large(self, level: MultigridLevel) -> bool:
        geometric = self._LARGEST[min(level.dimension, 3) - 1]
        limit = geometric if level.is_geometric else self._LARGEST_ALGEBRAIC
        return level.space.whole_size > limit

    def prolong(self, coarse: Array) -> Array:
        for level in reversed(self._finer):
            coarse = level.prolong(np.ascontiguousarray(coarse))
        return coarse

    def restrict(self, fine: Array) -> Array:
        for level in self._finer:
            fine = level.restrict(fine)
        return fine

    def smooth(self, rows: Array, reach: float, times: int) -> Array:
        """Apply (I − ℓ²Δ)^(−times) to each row, where ℓ is `reach` times the extent."""
        if reach not in self._smoothers:
            if self.level.space.whole_size > self._LARGEST[0]:  # Each holds a factorisation.
                self._smoothers.clear()
            self._smoothers[reach] = Sobolev(self.level, (reach * self.extent) ** 2, 1)
        return self._smoothers[reach].smooth(np.ascontiguousarray(rows), times)

    @cached_property
    def _gradient(self) -> SparseMap:
        rows = self.geometry.differences.rows
        return SparseMap(petsc_matrix(rows, self.whole.size, self.whole.comm))

    def variation(
        self, x: Array, least_slope: float, free: Array
    ) -> tuple[Callable[[Array], Array], RowMap]:
        """Return I − div(∇/|∇x|), and its inverse on the free entries for a stack of rows.

        Lengths count in extents and slopes in ranges of x, and `least_slope` is added to |∇x|.
        """
        geometry, differences, space = self.geometry, self.geometry.differences, self.level.space
        gradient = self._gradient(np.ascontiguousarray(self.prolong(x)))
        slopes = np.linalg.norm(gradient.reshape(differences.components, -1), axis=0)
        slopes *= self.extent / (space.largest(x) + space.largest(-x) or 1.0)
        middle = self.extent**2 / (slopes + least_slope) * differences.measures * self._emphasis
        rows = geometry.sandwich(sp.diags_array(np.tile(middle, differences.components)))
        for level in self._finer:
            rows = level.coarsened(rows)
        rows = sp.csr_array(rows + space.diagonal(space.weights))
        product, is_flat = SparseMap(space.matrix(rows)), self.level.dimension < 3
        solve = Factoriser(rows, space.weights, 1, space.comm)(free, lasting=is_flat)
        return (
            lambda h: product(np.ascontiguousarray(h)) / space.weights,
            lambda stack: solve(stack * space.weights),
        )

    @cached_property
    def _emphasis(self) -> Array:
        return self.geometry.means(self.geometry.emphasis)[0]
