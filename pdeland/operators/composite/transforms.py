"""Operators made from another: a log scale, a region, a weighted unknown, difference data."""

from collections.abc import Sequence

from pdeland.errors import InputError
from pdeland.operators.base import Accuracy, Operator, Tangent, as_array_operator, finite_array
from pdeland.operators.composite.wrapper import Wrapper
from pdeland.spaces.base import Array, DiagonalSpace, Space
from pdeland.spaces.collective import on_any_rank
from pdeland.spaces.joint import JointSpace

import numpy as np


class Transformed[X, Y](Wrapper[X, Y]):
    """F composed with an entrywise map of the unknown."""

    def _map(self, x: Array) -> tuple[Array, Array | float]:
        """Return the inner operator's argument, and its entrywise derivative."""
        return x, 1.0

    def _adjoint_factor(self, slope: Array | float) -> Array | float:
        return slope

    def physical(self, x: X | Array) -> X:
        return self.inner.physical(self._map(self.domain.array(x))[0])

    def tangent(self, x: Array, accuracy: Accuracy | None = None) -> Tangent:
        mapped, slope = self._map(x)
        at, factor = self.inner.tangent(mapped, accuracy), self._adjoint_factor(slope)
        return at.chained(
            unknown=(lambda h: slope * h, lambda g: factor * g), matrix=lambda dense: dense * slope
        )


def _entries_of[X](space: Space[X], parts: Sequence[int]) -> Array:
    """Return which entries belong to the chosen unknowns of a list."""
    if not isinstance(space, JointSpace):
        raise InputError("parts chooses among several unknowns, but this operator has one.")
    count, chosen = len(space.parts), np.asarray(parts)
    if chosen.dtype == bool and chosen.shape == (count,):
        chosen = np.flatnonzero(chosen)
    elif chosen.ndim != 1 or chosen.dtype == bool or not np.isin(chosen, range(count)).all():
        raise InputError(f"parts must list places of unknowns, from 0 to {count - 1}: not {parts}.")
    return np.repeat(np.isin(range(count), chosen), [part.size for part in space.parts])


class LogScale[X, Y](Transformed[X, Y]):
    """x ↦ F(exp x), for a positive coefficient that spans orders of magnitude.

    The exponential is taken at the nodes, which is faster than writing exp(x) into the form.
    `x0`, the penalty and `result.x` are in log scale; `physical` converts back.

    Args:
        operator: F.
        parts: Of several unknowns, the places of those in log scale, such as `[0]`. By default all.
    """

    def __init__(self, operator: Operator[X, Y], *, parts: Sequence[int] | None = None) -> None:
        super().__init__(operator)
        self.is_linear = False
        self._chosen: Array | bool = True if parts is None else _entries_of(self.domain, parts)
        self.domain = self.domain.with_origin(self._logarithm_of_start)

    def _map(self, x: Array) -> tuple[Array, Array]:
        with np.errstate(over="ignore"):  # The solver reports an infinite coefficient.
            slope = np.exp(x, where=self._chosen, out=np.ones(len(x)))
        return (slope if self._chosen is True else np.where(self._chosen, slope, x)), slope

    def _logarithm_of_start(self) -> Array:
        coefficient = self.inner.start()
        if on_any_rank(self.domain.comm, ((coefficient <= 0) & self._chosen).any()):
            raise InputError(
                "In log scale the parameter must start above zero. Set it, or pass x0."
            )
        return np.log(coefficient, where=self._chosen, out=np.array(coefficient, dtype=float))


class Restricted[X, Y](Transformed[X, Y]):
    """F with the unknown confined to a region. Outside it the parameter keeps its present value.

    Args:
        operator: F.
        inside: An element of the domain that is non-zero where the parameter is unknown.
    """

    def __init__(self, operator: Operator[X, Y], inside: X | Array) -> None:
        super().__init__(operator)
        self.inside = finite_array(self.domain, inside, "inside") != 0
        if not on_any_rank(self.domain.comm, self.inside.any()):
            raise InputError("The region of the unknown is empty.")
        self._known, self.fixed = self.inner.start(), ~self.inside | self.inner.fixed

    def _map(self, x: Array) -> tuple[Array, Array]:
        return np.where(self.inside, x, self._known), self.inside


class Weighted[X, Y](Transformed[X, Y]):
    """F with the unknown's inner product weighted: ∫ w a b.

    A step moves the unknown less where w is large. `sensitivity(F)` as the weight keeps the
    change from gathering next to the sensors.

    Args:
        operator: F.
        weight: A positive element of the domain. Only its shape matters: its mean is scaled to 1.
    """

    def __init__(self, operator: Operator[X, Y], weight: X | Array) -> None:
        super().__init__(operator)
        plain = self.domain
        if not isinstance(plain, DiagonalSpace):
            raise InputError(
                "Only an unknown in an ArraySpace or a function space can be weighted."
            )
        weights = finite_array(plain, weight, "The weight")
        if on_any_rank(plain.comm, (weights <= 0).any()):
            raise InputError("The weight must be above zero everywhere. Add a small floor to it.")
        self._weights = weights * plain.integral(np.ones(plain.size)) / plain.integral(weights)
        self.domain = plain.with_weights(plain.weights * self._weights)

    def _adjoint_factor(self, slope: Array | float) -> Array:
        return slope / self._weights


def difference_data[X, Y](
    operator: Operator[X, Y], data: Y, reference_data: Y, *, reference: X | None = None
) -> Y:
    """Return `data − reference_data + F(reference)`, in which model errors common to both cancel.

    Args:
        operator: F.
        data: The measurement.
        reference_data: A measurement with the unknown at a known value.
        reference: That value; by default the operator's start.
    """
    flat = as_array_operator(operator, reference, data)
    x = flat.start() if reference is None else finite_array(flat.domain, reference, "reference")
    space = flat.codomain
    return space.element(space.array(data) - space.array(reference_data) + flat.tangent(x).value)
