"""The base of the operators that are made from one other."""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Any

from pdeland.operators.base import ArrayOperator, Operator, as_array_operator
from pdeland.spaces.base import Array


class Wrapper[X, Y](ArrayOperator[X, Y]):
    """Passes on all that a subclass does not change. `Tangent` has the chain rule for the rest.

    A subclass with another unknown gives its domain another `origin`.
    """

    # Whether it acts on each of a system's equations alone, and keeps a list of unknowns in order.
    _keeps_equations = _keeps_unknowns = True

    def __init__(self, operator: Operator[X, Y]) -> None:
        self.inner = as_array_operator(operator)
        self.domain, self.codomain = self.inner.domain, self.inner.codomain
        self.is_linear = self.inner.is_linear

    @property
    def _made_of(self) -> Sequence[ArrayOperator[X, Y]]:
        return [self.inner]

    def start(self) -> Array:
        is_kept = self.domain.origin is self.inner.domain.origin
        return self.inner.start() if is_kept else super().start()

    def physical(self, x: X | Array) -> X:
        return self.inner.physical(self.domain.array(x))

    @cached_property
    def equations(self) -> Sequence[ArrayOperator[X, Any]]:
        if not self._keeps_equations or len(self.inner.equations) == 1:
            return [self]
        parts = [copy.copy(self) for _ in self.inner.equations]
        for part, equation in zip(parts, self.inner.equations, strict=True):
            part.inner, part.codomain = equation, equation.codomain
        return parts
