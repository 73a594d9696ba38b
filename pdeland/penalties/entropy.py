"""The entropy penalty, for densities."""

from collections.abc import Callable

from pdeland.errors import InputError, require_number
from pdeland.penalties.base import Penalty, RowMap
from pdeland.penalties.half_spaces import HalfSpaces
from pdeland.spaces.base import Array
from pdeland.spaces.collective import on_any_rank

import numpy as np
from scipy.special import xlogy

_LOWEST_EXPONENT = -700.0


class Entropy(Penalty):
    """R(x) = M ∫ x log(x / x̄) for x ≥ 0 with ∫ x = M, where x̄ is the uniform density.

    The factor M makes R equally convex, in L¹, for any mass. The start is scaled to the mass, and
    a start of zero means the uniform density. Where only a part of it is zero, x stays near zero.

    Args:
        mass: The total mass M.
    """

    def __init__(self, mass: float = 1.0) -> None:
        self.mass = require_number("mass", mass)

    def _uniform(self) -> float:
        return self.mass / self.space.integral(np.ones(self.space.size))

    def value(self, x: Array) -> float:
        x = self.space.array(x)
        density = np.maximum(x, 0)
        if self._differ(x, density) or abs(self.space.integral(x) - self.mass) > 1e-6 * self.mass:
            return np.inf
        return self.mass * self.space.integral(xlogy(density, density / self._uniform()))

    def mirror(self, xi: Array) -> Array:
        xi = self.space.array(xi)
        shape = np.exp(np.maximum((xi - self.space.largest(xi)) / self.mass, _LOWEST_EXPONENT))
        return shape * (self.mass / self.space.integral(shape))

    def subgradient(self, x: Array) -> Array:
        ratio = self.space.array(x) / self._uniform()
        return self.mass * np.log(np.maximum(ratio, np.exp(_LOWEST_EXPONENT)))

    def start(self, x0: Array, typical_change: Callable[[Array], float]) -> tuple[Array, Array]:
        if on_any_rank(self.space.comm, (x0 < 0).any()):
            raise InputError("The entropy penalty needs a start that is nowhere negative.")
        total = self.space.integral(x0)
        xi = self.subgradient(x0 * (self.mass / total)) if total else np.zeros_like(x0)
        return self.mirror(xi), xi

    def dual_norm(self, g: Array) -> float:
        return self.space.largest(np.abs(self.space.array(g)))

    def steepest(self, g: Array) -> Array:
        peak = np.abs(g) >= self.dual_norm(g) * (1 - 1e-12)
        return np.sign(g) * peak / self.space.integral(peak.astype(float))

    def linearized(self, xi: Array, x: Array) -> RowMap:
        density = x / self.mass
        return lambda rows: (rows - self.space.dots(rows, density)[:, None]) * density

    def curvature(self, xi: Array, x: Array, half_spaces: HalfSpaces) -> Array:
        rows, density = half_spaces.rows, x / self.mass
        return self.space.gram(rows - self.space.dots(rows, density)[:, None], density)
