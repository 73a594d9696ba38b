"""An operator in terms of another unknown."""

from pdeland.errors import InputError
from pdeland.operators.base import Accuracy, Operator, Tangent, by_row
from pdeland.operators.composite.transforms import Transformed
from pdeland.solvers.petsc_arrays import interpolation
from pdeland.spaces.base import Array, ArrayMap, DiagonalSpace
from pdeland.spaces.fields import FieldSpace

import numpy as np
from dolfinx import fem


class ChangeOfVariable[X, Y](Transformed[X, Y]):
    """x ↦ F(function(x)), entry by entry. The iteration does best if the data is linear in x.

    The start is x = 0. `x0`, the penalty and `result.x` are in terms of x; `physical` converts.

    Args:
        operator: F.
        function: From an array of x's values to those of F's own unknown.
        slope: Its derivative.
        space: A P1, Q1 or DG0 space for x, which is interpolated to F's space before the
            function acts. By default x lies in F's space.
    """

    def __init__(
        self,
        operator: Operator[X, Y],
        function: ArrayMap,
        slope: ArrayMap,
        *,
        space: fem.FunctionSpace | None = None,
    ) -> None:
        super().__init__(operator)
        own = self.inner.domain
        if not (callable(function) and callable(slope) and isinstance(own, DiagonalSpace)):
            raise InputError("A change of variable needs two functions, and F with one unknown.")
        self._function, self._slope, self._interpolation = function, slope, None
        domain: DiagonalSpace[X] = own
        if space is not None:
            if not (isinstance(own, FieldSpace) and own.function_space.mesh is space.mesh):
                raise InputError("The new unknown's space must be on the mesh of F's unknown.")
            domain, self.fixed = FieldSpace(space), False
            self._interpolation = interpolation(space, own.function_space)
        self.domain, self.is_linear = domain.with_origin(lambda: np.zeros(domain.size)), False
        self._weight_ratio = own.weights, domain.weights

    def _map(self, x: Array) -> tuple[Array, Array]:
        x = self._interpolation(x) if self._interpolation else x
        value, slope = (np.broadcast_to(f(x), x.shape) for f in (self._function, self._slope))
        return value.astype(float), slope

    def tangent(self, x: Array, accuracy: Accuracy | None = None) -> Tangent:
        mapped, slope = self._map(x)
        at, (inner_weights, weights) = self.inner.tangent(mapped, accuracy), self._weight_ratio

        def pushed(h: Array) -> Array:
            return slope * (self._interpolation(h) if self._interpolation else h)

        def pulled_back(dual: Array) -> Array:
            dual = slope * dual
            return self._interpolation.transpose(dual) if self._interpolation else dual

        adjoint = by_row(lambda g: pulled_back(inner_weights * g) / weights)
        return at.chained(unknown=(by_row(pushed), adjoint), matrix=by_row(pulled_back))
