"""From a problem's unknowns to the Functions and Constants that one experiment's forms hold."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from pdeland.operators.base import Accuracy, ArrayOperator, Tangent, by_row
from pdeland.operators.composite.wrapper import Wrapper
from pdeland.spaces.base import Array, DiagonalSpace, Space

import numpy as np
from dolfinx import fem


@dataclass(frozen=True, eq=False)
class Link:
    """How a Function or Constant of the forms takes its entries from an unknown.

    Attributes:
        holder: The Function or Constant.
        sources: For each of its own entries, the position of the unknown's entry that it copies,
            or −1. None means that the two have the same entries.
        elsewhere: Its values where `sources` is −1.
    """

    holder: fem.Function | fem.Constant
    sources: Array | None = None
    elsewhere: Array | float = 0.0

    def copied[X](self, space: Space[X], x: Array, elsewhere: Array | float = 0.0) -> Array:
        if self.sources is None:
            return x
        return np.where(self.sources < 0, elsewhere, space.whole(x)[self.sources])

    def transposed[X](self, space: Space[X], dual: Array) -> Array:
        if self.sources is None:
            return dual
        sums = np.bincount(self.sources + 1, dual, minlength=int(space.total(space.size)) + 1)
        return space.total(sums[1:])[space.positions]


class ParameterMap[X, Y](Wrapper[X, Y]):
    """An operator of some holders, as an operator of all the problem's unknowns.

    Args:
        operator: It has the list of the links' holders as its parameter.
        domain: The space of all unknowns.
        links: Each with the place of its unknown in `domain`.
    """

    domain: DiagonalSpace[X]
    _keeps_equations = _keeps_unknowns = False

    def __init__(
        self,
        operator: ArrayOperator[Any, Y],
        domain: DiagonalSpace[X],
        links: Sequence[tuple[int, Link]],
    ) -> None:
        super().__init__(operator)
        self.domain, self._links = domain, links

    def physical(self, x: X | Array) -> X:
        return self.domain.element(self.domain.array(x))

    def inner_argument(self, x: Array, *, is_change: bool = False) -> Array:
        """Return the inner operator's argument, or its change."""
        spaces, shares = self.domain.parts, self.domain.split(x)
        return np.concatenate(
            [
                link.copied(spaces[i], shares[i], 0.0 if is_change else link.elsewhere)
                for i, link in self._links
            ]
        )

    def _pulled_back(self, gradient: Array) -> Array:
        inner = self.inner.domain
        total, duals = np.zeros(self.domain.size), inner.split(inner.weights * gradient)
        spaces, shares = self.domain.parts, self.domain.split(total)
        for (i, link), dual in zip(self._links, duals, strict=True):
            shares[i][:] += link.transposed(spaces[i], dual)
        return total / self.domain.weights

    def tangent(self, x: Array, accuracy: Accuracy | None = None) -> Tangent:
        maps = by_row(lambda h: self.inner_argument(h, is_change=True)), by_row(self._pulled_back)
        return self.inner.tangent(self.inner_argument(x), accuracy).chained(
            unknown=maps, matrix=None
        )
