"""Linear combinations of an operator's readings, for errors that are correlated."""

from pdeland.errors import InputError
from pdeland.operators.base import Accuracy, ArrayOperator, Operator, Tangent, as_array_operator
from pdeland.spaces.arrays import ArraySpace, real_array
from pdeland.spaces.base import Array

import numpy as np
import numpy.typing as npt


class Combined(ArrayOperator):
    """x ↦ matrix @ F(x), with the Euclidean norm. Its data is the matrix times F's data.

    The inverse of a covariance's Cholesky factor whitens the noise. Rows that are orthogonal to
    the effect of a drift make the fit blind to that drift.

    Args:
        operator: F, whose readings are an array and have no weights.
        matrix: A column for each reading of F, in the order of `ravel`.
    """

    def __init__(self, operator: Operator, matrix: npt.ArrayLike) -> None:
        self._inner, self._matrix = as_array_operator(operator), real_array(matrix, "The matrix")
        readings = self._inner.codomain
        if not isinstance(readings, ArraySpace) or (readings.weights != 1).any():
            raise InputError(
                "Combined needs an operator whose data is one array without weights. "
                "Put the weights into the matrix."
            )
        if self._matrix.shape[1:] != (readings.size,) or not np.isfinite(self._matrix).all():
            raise InputError(f"The matrix needs finite entries in {readings.size} columns.")
        self.domain, self.codomain = self._inner.domain, ArraySpace(len(self._matrix))
        self.is_linear = self._inner.is_linear
        self._gain = float(np.linalg.norm(self._matrix)) or 1.0

    def start(self) -> Array:
        return self._inner.start()

    def tangent(self, x: Array, accuracy: Accuracy | None = None) -> Tangent:
        if accuracy is not None:
            accuracy = Accuracy(accuracy.data / self._gain, accuracy.gradient)
        at, matrix = self._inner.tangent(x, accuracy), self._matrix
        return Tangent(
            matrix @ at.value,
            lambda h: matrix @ at.derivative(h),
            lambda w: at.adjoint(w @ matrix),
            at.tight,
        )
