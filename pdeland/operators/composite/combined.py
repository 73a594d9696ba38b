"""Operators whose data is made from another's: linear combinations, and pointwise maps."""

from functools import partial
from typing import Any

from pdeland.errors import InputError, SolverError
from pdeland.operators.base import Accuracy, Operator, Tangent, by_row
from pdeland.operators.composite.wrapper import Wrapper
from pdeland.spaces.arrays import ArraySpace, real_array
from pdeland.spaces.base import Array, ArrayMap, DiagonalSpace, Space
from pdeland.spaces.collective import on_any_rank
from pdeland.spaces.fields import L2Space, has_nodal_values
from pdeland.spaces.product import ProductSpace, factors

import numpy as np
import numpy.typing as npt

_DERIVATIVES: dict[object, ArrayMap] = {
    np.log: np.reciprocal,
    np.log10: lambda y: 1 / (np.log(10) * y),
    np.log1p: lambda y: 1 / (1 + y),
    np.exp: np.exp,
    np.sqrt: lambda y: 0.5 / np.sqrt(y),
    np.square: lambda y: 2 * y,
    np.abs: np.sign,
    np.arcsinh: lambda y: 1 / np.hypot(1, y),
}


class Combined[X](Wrapper[X, Array]):
    """x ↦ matrix @ F(x), with the Euclidean norm. Its data is the matrix times F's data.

    The inverse of a covariance's Cholesky factor whitens the noise. Rows that are orthogonal to
    the effect of a drift make the fit blind to that drift.

    Args:
        operator: F, whose readings are an array without weights, or a `System` of such.
        matrix: A column for each reading of F, in the order of `ravel`, equation by equation.
    """

    _keeps_equations = False

    def __init__(self, operator: Operator[X, Any], matrix: npt.ArrayLike) -> None:
        super().__init__(operator)
        self._matrix, readings = real_array(matrix, "The matrix"), self.inner.codomain
        if not all(
            isinstance(part, ArraySpace) and (part.weights == 1).all() for part in factors(readings)
        ):
            raise InputError(
                "Combined needs an operator whose data is one array without weights, "
                "or a System of such. Put the weights into the matrix."
            )
        if self._matrix.shape[1:] != (readings.size,) or not np.isfinite(self._matrix).all():
            raise InputError(f"The matrix needs finite entries in {readings.size} columns.")
        self.codomain = ArraySpace(len(self._matrix))
        self._gain = float(np.linalg.norm(self._matrix)) or 1.0

    def tangent(self, x: Array, accuracy: Accuracy | None = None) -> Tangent:
        at, matrix = self.inner.tangent(x, accuracy and accuracy.before(self._gain)), self._matrix
        return at.chained(
            data=(lambda change: change @ matrix.T, lambda w: w @ matrix),
            value=matrix @ at.value,
            matrix=lambda dense: matrix @ dense,
        )


def _scaling_adjoint[Y](space: Space[Y], slope: Array, w: Array) -> Array:
    """Apply the adjoint of the entrywise product with `slope`, in this space's inner product."""
    if isinstance(space, ProductSpace):
        pieces = zip(space.parts, space.split(slope), space.split(w), strict=True)
        return np.concatenate([_scaling_adjoint(*piece) for piece in pieces])
    if isinstance(space, L2Space):
        return space.riesz(slope * space.layout.accumulate(space.dual(w)))
    return slope * w


class Pointwise[X, Y](Wrapper[X, Y]):
    """x ↦ function(F(x)), reading by reading. Its data is the function of F's data.

    With `np.log`, errors that are a fraction of each reading all get the same size. The norm is
    that of F's data, so F's weights apply to the mapped readings.

    Args:
        operator: F, whose data is arrays or Lagrange Functions. It may be a `System`.
        function: Maps an array entry by entry.
        derivative: The function's derivative. It is known for NumPy's `log`, `log10`, `log1p`,
            `exp`, `sqrt`, `square`, `abs` and `arcsinh`.
    """

    def __init__(
        self, operator: Operator[X, Y], function: ArrayMap, derivative: ArrayMap | None = None
    ) -> None:
        super().__init__(operator)
        self.is_linear = False
        if not callable(function):
            raise InputError(f"Pointwise needs a function, such as np.log, not {function!r}.")
        slope = _DERIVATIVES.get(function) if derivative is None else derivative
        if not callable(slope):
            raise InputError("Pointwise needs this function's derivative, as its third argument.")
        if not all(
            isinstance(part, DiagonalSpace)
            or (isinstance(part, L2Space) and has_nodal_values(part.function_space))
            for part in factors(self.codomain)
        ):
            raise InputError("Pointwise needs data that is arrays or Lagrange Functions.")
        self._function, self._derivative = function, slope
        self._gain = np.inf  # The steepest slope of the last call. The first call solves tightly.

    def _mapped(self, function: ArrayMap, readings: Array) -> Array:
        with np.errstate(all="ignore"):
            values = function(readings.copy())
        values = np.where(self.codomain.counted | np.isfinite(values), values, 0.0)
        if on_any_rank(self.codomain.comm, not np.isfinite(values).all()):
            raise SolverError(
                "The pointwise map or its derivative is undefined at a computed reading, as the "
                "logarithm is at 0 and below. Give that reading weight 0, or start elsewhere."
            )
        return values

    def tangent(self, x: Array, accuracy: Accuracy | None = None) -> Tangent:
        at, space = self.inner.tangent(x, accuracy and accuracy.before(self._gain)), self.codomain
        value, slope = (self._mapped(f, at.value) for f in (self._function, self._derivative))
        self._gain = space.largest(np.abs(slope) * space.counted) or 1.0
        return at.chained(
            data=(lambda change: slope * change, by_row(partial(_scaling_adjoint, space, slope))),
            value=value,
            matrix=lambda dense: slope[:, None] * dense,
        )
