"""The penalty protocol."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Self

from pdeland.penalties.half_spaces import HalfSpaces
from pdeland.penalties.projection import Projection, project_by_newton
from pdeland.spaces.base import Array, Space
from pdeland.spaces.saved import Saved

import numpy as np


class Penalty(ABC):
    """A convex R with R − ½‖·‖² still convex, which is the paper's σ = ½.

    A penalty of your own needs `value` and `mirror`, and `subgradient` if it is to start exactly
    at `x0`. They work on array forms; `self.space` has the inner product.

    Attributes:
        space: The unknown's space, once the penalty is bound.
        steps_leap: Whether one step of the run can cross a range of ξ in which x rests.
    """

    space: Space
    steps_leap = True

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

    def bregman(self, x: Any, xi: Any) -> float:
        """Return the Bregman distance R(x) − R(z) − ⟨ξ, x − z⟩ from z = mirror(ξ) to x."""
        x, xi = self.space.array(x), self.space.array(xi)
        z = self.mirror(xi)
        return self.value(x) - self.value(z) - self.space.dot(xi, x - z)

    def dual_norm(self, g: Array) -> float:
        """Return the norm that is dual to the one in which R is strongly convex."""
        return self.space.norm(g)

    def steepest(self, g: Array) -> Array:
        """Return an h of norm 1 with ⟨g, h⟩ = dual_norm(g)."""
        return g / self.space.norm(g)

    def start(self, x0: Array, typical_change: Callable[[Array], float]) -> tuple[Array, Array]:
        """Return the first x and ξ. `typical_change(x)` tells how far the data wants x to move."""
        xi = self.subgradient(x0)
        return self.mirror(xi), xi

    def follow(self, xi: Array) -> Array:
        """The mirror map within the loop, where it may be inexact and keep a warm start."""
        return self.mirror(xi)

    def curvature(self, xi: Array, x: Array, half_spaces: HalfSpaces) -> Array:
        """Return the matrix of ⟨rowᵢ, mirror′(ξ) rowⱼ⟩."""
        rows, step = half_spaces.rows, 1e-6 * (self.dual_norm(xi) or 1.0)
        columns = [self.space.dots(rows, self.mirror(xi + step * row) - x) for row in rows]
        matrix = np.array(columns) / step
        return (matrix + matrix.T) / 2

    def project(
        self, xi: Array, x: Array, half_spaces: HalfSpaces, violations: Array
    ) -> Projection | None:
        """Bregman-project x on half-spaces that it violates by these amounts, if they meet."""
        return project_by_newton(self, xi, x, half_spaces, violations)

    def memory(self) -> dict[str, Saved]:
        """Return the arrays that `follow` keeps, for a checkpoint."""
        return {}
