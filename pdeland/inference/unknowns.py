"""The unknowns of a problem on their grids, with their starts and bounds."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from pdeland.errors import InputError
from pdeland.inference.grid import Grid
from pdeland.operators.base import ArrayOperator
from pdeland.spaces.base import Array, DiagonalSpace, Space
from pdeland.spaces.collective import on_any_rank
from pdeland.spaces.fields import FieldSpace, same_element

import numpy as np


@dataclass(frozen=True, eq=False)
class Unknown:
    """One unknown. Its arrays have a value for each entry of the grid.

    Attributes:
        is_log: Whether it is the logarithm of the PDE's own parameter.
    """

    grid: Grid
    start: Array
    lower: Array
    upper: Array
    is_log: bool

    @property
    def is_free(self) -> Array:
        return self.lower < self.upper

    def clip(self, values: Array) -> Array:
        return np.clip(values, self.lower, self.upper)

    @property
    def averages(self) -> Array:
        """A row for each component, which takes its mean over the entries that are not fixed."""
        weights = self.grid.components * self.grid.weights
        weights = np.where((weights @ self.is_free)[:, None] > 0, weights * self.is_free, weights)
        return weights / weights.sum(axis=1, keepdims=True)


def physical_space(operator: ArrayOperator, x: Array) -> Space[Any]:
    """Return the space of `physical(x)`. Only a change of variable can make it another."""
    space, own = operator.domain, getattr(operator.physical(x), "function_space", None)
    is_other = isinstance(space, FieldSpace) and own and not same_element(own, space.function_space)
    return FieldSpace(own) if is_other else space


def _logarithmic(operator: ArrayOperator, x: Array) -> list[bool]:
    """Tell of each unknown whether adding to it multiplies the PDE's parameter."""
    space, step = physical_space(operator, x), 1e-3
    with np.errstate(all="ignore"):
        before, after = (space.array(operator.physical(z)).copy() for z in (x, x + step))
        grows = np.isclose(after / before - 1, math.expm1(step), rtol=1e-6, atol=0)
    return [
        on_any_rank(space.comm, own.any()) and not on_any_rank(space.comm, other.any())
        for own, other in zip(*map(space.split, (grows, ~grows & (after != before))), strict=True)
    ]


class Unknowns:
    """All unknowns. Their values on the grids stand one after another. Every call is collective.

    Args:
        operator: F.
        start: The array form of the start.
        lower: That of the bound below. Entries that F keeps fixed are bounded at their values.
        upper: Likewise.
    """

    def __init__(self, operator: ArrayOperator, start: Array, lower: Array, upper: Array) -> None:
        self.space = space = operator.domain
        if not isinstance(space, DiagonalSpace):
            raise InputError(
                "Priors and error bars need an unknown on a mesh, or in an ArraySpace."
            )
        if on_any_rank(space.comm, np.any(operator.fixed)):
            with suppress(InputError):  # In log scale, F may have no start of its own.
                start = np.where(operator.fixed, operator.start(), start)
        self.bounds = tuple(np.where(operator.fixed, start, bound) for bound in (lower, upper))
        self.grids = [Grid(part) for part in space.parts]  # type: ignore[arg-type]
        ends = np.cumsum([0, *(grid.size for grid in self.grids)])
        self.spans, self.size = list(map(slice, ends[:-1], ends[1:])), int(ends[-1])
        self.lower, self.upper = (
            np.where(self.restrict(1.0 * np.isinf(own)) > 0, none, self._restrict_finite(own))
            for own, none in zip(self.bounds, (-np.inf, np.inf), strict=True)
        )
        arrays = map(self.split, (self.restrict(start), self.lower, self.upper))
        each = zip(self.grids, *arrays, _logarithmic(operator, start), strict=True)
        self.parts = [Unknown(*own) for own in each]
        self._detail: Array | float = 0.0

    def _restrict_finite(self, bound: Array) -> Array:
        return self.restrict(np.where(np.isinf(bound), 0, bound))

    def keep_detail(self, means: Sequence[Array | None]) -> None:
        """Let every x have the detail of these array forms that a coarse grid cannot hold."""
        self._detail = np.concatenate(
            [
                np.zeros(grid.space.size) if own is None else own - grid.prolong(grid.restrict(own))
                for grid, own in zip(self.grids, means, strict=True)
            ]
        )

    @property
    def is_coarse(self) -> bool:
        return any(grid.is_coarse for grid in self.grids)

    @property
    def are_numbers(self) -> bool:
        return all(grid.is_numbers for grid in self.grids)

    def split(self, values: Array) -> list[Array]:
        return [values[..., span] for span in self.spans]

    def clip(self, values: Array) -> Array:
        return np.clip(values, self.lower, self.upper)

    def restrict(self, x: Array) -> Array:
        pieces = zip(self.grids, self.space.split(x), strict=True)
        return np.concatenate([grid.restrict(own) for grid, own in pieces])

    def prolong(self, values: Array) -> Array:
        pieces = zip(self.grids, self.split(values), strict=True)
        return np.concatenate([grid.prolong(own) for grid, own in pieces])

    def array(self, values: Array) -> Array:
        """Return the array form of the x that has these values, within the bounds."""
        return np.clip(self.prolong(values) + self._detail, *self.bounds)

    def functionals(self, rows: Array) -> Array:
        """Return, for each array form g, the row whose product with a change h is ⟨g, h⟩."""
        pieces = zip(self.grids, self.space.split(rows), strict=True)
        found = np.hstack([grid.functionals(own) for grid, own in pieces])
        return found * (self.lower < self.upper)
