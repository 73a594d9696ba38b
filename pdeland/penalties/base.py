"""The penalty protocol."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Protocol, Self

from pdeland.penalties.bregman_projection import Projection, project_by_newton
from pdeland.penalties.half_spaces import HalfSpaces
from pdeland.spaces.base import Array, ArrayMap, Space
from pdeland.spaces.overridable import overridable
from pdeland.spaces.saved import Saved

import numpy as np

# A linear map of array forms, applied to each row of a stack.
type RowMap = ArrayMap


class LinearisedMisfit(Protocol):
    """The misfit at one x, with its derivative."""

    @property
    def space(self) -> Space:
        """The data's space."""

    @property
    def norm(self) -> float:
        """‖F(x) − yᵟ‖."""

    @property
    def gradient(self) -> Array:
        """F′(x)* (F(x) − yᵟ)."""

    def derivative(self, h: Array) -> Array: ...

    def adjoint(self, w: Array) -> Array: ...


class MisfitFunction(Protocol):
    """An operator with its data."""

    def evaluate(self, x: Array) -> LinearisedMisfit: ...


class Penalty(ABC):
    """A function R that is small for the preferred unknowns. R(x) − ½‖x‖² must be convex.

    A penalty of your own needs `value` and `mirror`, and `subgradient` if it is to start exactly
    at `x0`. They work on array forms; `self.space` has the inner product.

    Attributes:
        space: The unknown's space, once the penalty is bound.
        steps_leap: Whether one step of the run can cross a range of ξ that leaves x unchanged.
        places_features: Whether it chooses where edges or spots lie, which also fits noise.
    """

    space: Space
    steps_leap = True
    places_features = False

    # The step of finite differences, relative to ξ: far above rounding, and far below its kinks.
    _DIFFERENCE = 1e-6
    _ROUNDING = 64 * math.ulp(1.0)

    @overridable
    def lower(self) -> Array | float:
        """The bound below x: once the penalty is bound, a number or an array form."""
        return -np.inf

    @overridable
    def upper(self) -> Array | float:
        return np.inf

    @overridable
    def beta(self) -> float | None:
        """β, if R has a term with such a weight."""
        return None

    def bind(self, space: Space) -> Self:
        """Return a copy for use in `space`. `landweber` does this itself."""
        bound = copy.copy(self)
        bound.space = space
        return bound

    @abstractmethod
    def value(self, x: Array) -> float:
        """Return R(x)."""

    @abstractmethod
    def mirror(self, xi: Array) -> Array:
        """Return the x that minimises R(x) − ⟨ξ, x⟩."""

    def subgradient(self, x: Array) -> Array:
        """Return a ξ whose mirror image is x."""
        return x.copy()

    def image(self, xi: Array) -> Array:
        """Call a `mirror` that may write into its argument, or return the same buffer each time."""
        return np.array(self.space.array(self.mirror(xi.copy())), dtype=float)

    def _differ(self, x: Array, other: Array) -> bool:
        """Tell whether two arrays differ by more than the rounding of an interpolation."""
        gap = self.space.largest(np.abs(x - other))
        return math.isinf(gap) or gap > self._ROUNDING * self.space.largest(np.abs(x))

    def bregman(self, x: object, xi: object) -> float:
        """Return the Bregman distance R(x) − R(z) − ⟨ξ, x − z⟩ from z = mirror(ξ) to x."""
        target, slope = self.space.array(x).copy(), self.space.array(xi).copy()
        z = self.image(slope)
        return self.value(target) - self.value(z) - self.space.dot(slope, target - z)

    def dual_norm(self, g: Array) -> float:
        """Return the norm that is dual to the one in which R is strongly convex."""
        return self.space.norm(g)

    def steepest(self, g: Array) -> Array:
        """Return an h of norm 1 with ⟨g, h⟩ = dual_norm(g)."""
        return g / self.space.norm(g)

    def calibrate(self, x0: Array, misfit: MisfitFunction) -> None:  # noqa: B027
        """Learn the problem's scales, just before `start`."""

    def start(self, x0: Array, typical_change: Callable[[Array], float]) -> tuple[Array, Array]:
        """Return the first x and ξ. `typical_change(x)` tells how far the data wants x to move."""
        xi = np.array(self.subgradient(x0.copy()), dtype=float)
        return self.image(xi), xi

    def follow(self, xi: Array) -> Array:
        """The mirror map within the loop, where it may be inexact and keep a warm start."""
        return self.image(xi)

    def linearized(self, xi: Array, x: Array) -> RowMap:
        """Return the derivative of the mirror map at ξ, whose image is x, for a stack of rows."""
        reach, x = self._DIFFERENCE * (self.dual_norm(xi) or 1.0), self.image(xi)

        def derivative(rows: Array) -> Array:
            images = np.empty(rows.shape)
            for image, row in zip(images, rows, strict=True):
                step = reach / (self.dual_norm(row) or 1.0)
                image[:] = (self.image(xi + step * row) - x) / step
            return images

        return derivative

    def unconstrained(self, rows: Array) -> Array:
        """Apply the mirror map's derivative, where no bound or threshold holds, to each row."""
        return rows

    def curvature(self, xi: Array, x: Array, half_spaces: HalfSpaces) -> Array:
        """Return the matrix of ⟨rowᵢ, mirror′(ξ) rowⱼ⟩."""
        rows = half_spaces.rows
        matrix = np.array([self.space.dots(rows, image) for image in self.linearized(xi, x)(rows)])
        return (matrix + matrix.T) / 2

    def project(
        self, xi: Array, x: Array, half_spaces: HalfSpaces, violations: Array
    ) -> Projection | None:
        """Bregman-project x on half-spaces that it violates by these amounts, if they meet."""
        return project_by_newton(self, xi, x, half_spaces, violations)

    def memory(self) -> dict[str, Saved]:
        """Return the arrays that `follow` keeps, for a checkpoint."""
        return {}

    def identity(self) -> dict[str, object]:
        """Return the settings by which a checkpoint knows this penalty, once it has started."""
        return {
            name: value
            for name, value in vars(self).items()
            if not name.startswith("_") and name not in ("space", "steps_leap")
        }
