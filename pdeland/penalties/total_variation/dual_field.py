"""The dual field of total variation, and one sweep of its ascent."""

from functools import cached_property

from pdeland.penalties.gradient_geometry import GradientGeometry
from pdeland.penalties.smoothness.sobolev import Sobolev
from pdeland.penalties.total_variation.fused_sweep import FusedSweep
from pdeland.solvers.discrete_gradient import DiscreteGradient
from pdeland.solvers.petsc_arrays import SparseMap, petsc_matrix
from pdeland.spaces.base import Array, ArrayMap, DiagonalSpace

import numpy as np
import scipy.sparse as sp


def lengths(field: Array) -> Array:
    """Return the length at each place of a field whose components run along the first axis."""
    return np.sqrt(np.einsum("ij,ij->j", field, field))


class DualField:
    """A vector p at each place where the gradient is sampled.

    Attributes:
        kept: The p from which solves start, one row a component.
    """

    # From this many entries on, compiling the sweep pays, and from that many, multigrid does.
    _LEAST_FUSED, _LEAST_SPREAD = 10_000, 10_000
    # `spread` takes so many steps, each of which reaches over this share of the domain's size.
    _SPREADING_STEPS, _REACH = 10, 0.3

    def __init__(
        self, gradient: DiscreteGradient, space: DiagonalSpace, geometry: GradientGeometry
    ) -> None:
        self._geometry = geometry
        self.space, self.measures, self.keys = space, gradient.measures, gradient.keys
        self._shape = gradient.components, len(self.measures)
        self._gradient, sizes = (
            SparseMap(petsc_matrix(sp.csr_array(rows), space.size, space.comm))
            for rows in (gradient.rows, abs(gradient.rows))
        )
        # Gershgorin's bound gives each place its own step, which suits graded meshes.
        spread = sizes.transpose(np.tile(self.measures, gradient.components)) / space.weights
        bounds = sizes(spread).reshape(self._shape).max(axis=0)
        self._steps = 1 / np.where(bounds > 0, bounds, np.inf)
        self._metric = self.measures * bounds
        self.kept = np.zeros(self._shape)
        self.can_spread = geometry.entries.whole_size >= self._LEAST_SPREAD
        self._fused = None
        if geometry.entries.whole_size >= self._LEAST_FUSED:
            fused = FusedSweep(gradient, self._steps, space)
            self._fused = fused if fused.is_available else None

    def gradient(self, x: Array) -> Array:
        return self._gradient(x).reshape(self._shape)

    def adjoint(self, dual: Array) -> Array:
        return self._gradient.transpose((dual * self.measures).ravel()) / self.space.weights

    def overshoot(self, before: Array, ahead: Array, after: Array) -> float:
        """Return how far a sweep went against its momentum."""
        along = np.einsum("ij,ij->j", ahead - after, after - before)
        return float(self.space.total(along @ self._metric))

    def sweep(self, x: Array, dual: Array, ahead: Array, beta: float, momentum: float) -> Array:
        """Step from `ahead` along ∇x, within |p| ≤ β. Update both fields, and return ∇*p."""
        if self._fused:
            return self._fused(x, dual, ahead, beta, momentum)
        new = self.gradient(x)
        new *= self._steps
        new += ahead
        new *= beta / np.maximum(lengths(new), beta)
        np.subtract(new, dual, out=ahead)
        ahead *= momentum
        ahead += new
        dual[:] = new
        return self.adjoint(new)

    @cached_property
    def _cycle(self) -> ArrayMap:
        geometry = self._geometry
        level = geometry.level_of(np.tile(self.measures, self._shape[0]))
        operator = Sobolev(level, (self._REACH * geometry.size) ** 2, 1)
        return operator.cycle(np.ones(self.space.size, dtype=bool))

    def spread(self, xi: Array, dual: Array, beta: float, pointwise: ArrayMap) -> Array:
        """Return a dual field that has carried the excess of x across the flat pieces.

        Sweeps carry it one cell at a time. These are steps of the alternating direction method,
        with a multigrid cycle for its linear solve.
        """
        step, pull = (self._REACH * self._geometry.size) ** 2, self.adjoint(dual)
        x = self._cycle(pointwise(xi - pull))
        for _ in range(self._SPREADING_STEPS):
            dual = dual + step * self.gradient(x)
            dual *= beta / np.maximum(lengths(dual), beta)
            pull, earlier = self.adjoint(dual), pull
            x += self._cycle(pointwise(xi - pull) + earlier - pull - x)
        return dual
