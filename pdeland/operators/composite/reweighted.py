"""Operators whose readings are weighted by their precision, or whitened."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

from pdeland.errors import InputError
from pdeland.operators.base import Accuracy, ArrayOperator, Tangent, by_row
from pdeland.operators.composite.wrapper import Wrapper
from pdeland.spaces.arrays import ArraySpace
from pdeland.spaces.base import Array, DiagonalSpace, Space
from pdeland.spaces.fields import L2Space
from pdeland.spaces.foreign import StoredLike
from pdeland.spaces.product import ProductSpace, factors

import numpy as np
from scipy.linalg import solve_triangular


class _Readings[Y](StoredLike[Y], DiagonalSpace[Y]):
    """The elements of another space, with a weight for each entry."""

    def __init__(self, space: Space[Y], weights: Array) -> None:
        super().__init__(space)
        self.weights = weights


def has_entries[Y](space: Space[Y]) -> bool:
    """Tell whether the space's readings can be weighted one by one."""
    return all(isinstance(factor, DiagonalSpace | L2Space) for factor in factors(space))


def _reweighted[Y](space: Space[Y], weights: Array) -> Space[Any]:
    if isinstance(space, ProductSpace):
        return ProductSpace(list(map(_reweighted, space.parts, space.split(weights))))
    if not has_entries(space):
        raise InputError(
            "The readings of this operator have an inner product of your own, so they cannot be "
            "weighted one by one. Give one noise_std for all, or use an ArraySpace."
        )
    return _Readings(space, weights)


def _represented[Y](space: Space[Y], dual: Array) -> Array:
    """Return the w whose inner product with any v is Σ dualᵢ vᵢ."""
    if isinstance(space, ProductSpace):
        return np.concatenate(list(map(_represented, space.parts, space.split(dual))))
    if isinstance(space, DiagonalSpace):
        return dual / np.where(space.counted, space.weights, np.inf)
    assert isinstance(space, L2Space)
    return space.riesz(dual)


class Reweighted[X, Y](Wrapper[X, Y]):
    """F with the norm Σ wᵢ rᵢ² on its readings, in place of its own."""

    def __init__(self, operator: ArrayOperator[X, Y], weights: Array) -> None:
        super().__init__(operator)
        self._weights = np.where(operator.codomain.counted, weights, 0.0)
        self.codomain = _reweighted(operator.codomain, self._weights)
        ones = np.ones(self.codomain.size)
        self._gain = self.codomain.norm(ones) / (operator.codomain.norm(ones) or 1.0) or 1.0

    @cached_property
    def equations(self) -> Sequence[ArrayOperator[X, Any]]:
        if len(parts := self.inner.equations) == 1:
            return [self]
        pairs = zip(parts, self.codomain.split(self._weights), strict=True)
        return [Reweighted(*pair) for pair in pairs]

    def tangent(self, x: Array, accuracy: Accuracy | None = None) -> Tangent:
        at = self.inner.tangent(x, accuracy and accuracy.before(self._gain))
        adjoint = by_row(lambda w: _represented(self.inner.codomain, self._weights * w))
        return at.chained(data=(np.asarray, adjoint), matrix=np.asarray)


class Whitened[X](Wrapper[X, Array]):
    """L⁻¹F(x) for the readings that count, where their errors have the covariance L Lᵀ."""

    _keeps_equations = False

    def __init__(self, operator: Reweighted[X, Any], factor: Array) -> None:
        super().__init__(operator)
        self._factor, self._used = factor, operator.codomain.counted
        self.codomain = ArraySpace(len(factor))
        self._gain = 1 / float(factor.diagonal().min())

    def whiten(self, readings: Array) -> Array:
        """Convert F's readings, or each row of them."""
        return solve_triangular(
            self._factor, readings[..., self._used].T, lower=True, check_finite=False
        ).T

    def _transposed(self, w: Array) -> Array:
        found = np.zeros((*w.shape[:-1], len(self._used)))
        found[..., self._used] = solve_triangular(self._factor, w.T, lower=True, trans="T").T
        return found

    def tangent(self, x: Array, accuracy: Accuracy | None = None) -> Tangent:
        at = self.inner.tangent(x, accuracy and accuracy.before(self._gain))
        return at.chained(
            data=(self.whiten, self._transposed),
            value=self.whiten(at.value),
            matrix=lambda dense: self.whiten(dense.T).T,
        )
