"""Total variation plus sparsity, for a few compact objects in a background of zero."""

from dataclasses import replace
from typing import Any, ClassVar

from pdeland.errors import InputError, require_number
from pdeland.penalties.convex import Box, Field
from pdeland.penalties.total_variation.penalty import TotalVariation
from pdeland.solvers.discrete_gradient import DiscreteGradient
from pdeland.spaces.base import Array
from pdeland.spaces.collective import on_any_rank

import numpy as np


class Inclusions(TotalVariation):
    """R(x) = ½‖x‖² + β ∫ w |∇x| + α ∫|x|, for an unknown that is zero outside a few objects.

    Args:
        beta: β, as in `TotalVariation`.
        sparsity: α, in the unknown's units and well above the objects' height. The two terms are
            equal for a disc of radius 2β/α; smaller objects cost mostly their outline.
        weight: w > 0, a number or an element of the unknown's space. The other terms follow the
            space's inner product, so with `Weighted` pass its weight, scaled to a mean of 1.
        lower: As in `Box`.
        upper: As in `Box`.
        tolerance: As in `TotalVariation`.
    """

    _BY_UNKNOWN: ClassVar[dict[str, float]] = Box._BY_UNKNOWN | {"weight": 1.0}

    def __init__(
        self,
        beta: float,
        sparsity: float,
        *,
        weight: Field = 1.0,
        lower: Field | None = None,
        upper: Field | None = None,
        tolerance: float = 0.1,
    ) -> None:
        super().__init__(beta, lower=lower, upper=upper, tolerance=tolerance)
        self.sparsity = require_number("sparsity", sparsity)
        self.weight: Any = weight

    def _measured(self, gradient: DiscreteGradient) -> DiscreteGradient:
        space = self.space
        if on_any_rank(space.comm, np.any((self.weight <= 0) | np.isinf(self.weight))):
            raise InputError("The weight must be finite and above zero everywhere.")
        means = self._geometry.means(np.full(space.size, self.weight))[0]
        return replace(gradient, measures=gradient.measures * means)

    def _pointwise(self, xi: Array) -> Array:
        return self.clip(xi - np.clip(xi, -self.sparsity, self.sparsity))

    def _moving(self, xi: Array, x: Array) -> Array:
        return super()._moving(xi, x) & (x != 0)

    def value(self, x: Array) -> float:
        return super().value(x) + self.sparsity * self.space.integral(np.abs(self.space.array(x)))

    def subgradient(self, x: Array) -> Array:
        return super().subgradient(x) + self.sparsity * np.sign(self.space.array(x))
