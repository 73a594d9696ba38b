"""The operator protocol, and the array-level form of it that the loop uses."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

from pdeland.errors import InputError
from pdeland.spaces.base import Array, ArrayMap, Space
from pdeland.spaces.collective import on_any_rank
from pdeland.spaces.foreign import InnerProduct, as_space
from pdeland.spaces.overridable import overridable

import numpy as np
from mpi4py import MPI


class Linearization[X, Y](Protocol):
    """F and its derivative at one point."""

    @property
    def value(self) -> Y:
        """F(x)."""

    def derivative(self, h: X, /) -> Y:
        """Return F′(x) h."""

    def adjoint(self, w: Y, /) -> X:
        """Return F′(x)* w, with respect to the inner products of the two spaces."""


class Operator[X, Y](Protocol):
    """A forward map from unknowns of type X to data of type Y."""

    @property
    def domain(self) -> InnerProduct[X]:
        """The space of the unknown."""

    @property
    def codomain(self) -> InnerProduct[Y]:
        """The space of the data."""

    def __call__(self, x: X, /) -> Y:
        """Return F(x)."""

    def linearize(self, x: X, /) -> Linearization[X, Y]:
        """Return F and its derivative at x."""


@dataclass(frozen=True)
class Accuracy:
    """How inexact a solve may be: the error of the data, and the relative error of the adjoint."""

    data: float
    gradient: float

    def before(self, gain: float) -> "Accuracy":
        """Return what to ask of data whose error is then multiplied by `gain`."""
        return Accuracy(self.data / gain, self.gradient)


def by_row(function: ArrayMap) -> ArrayMap:
    """Let a map of one array form also take a stack of them."""
    return lambda a: function(a) if np.ndim(a) == 1 else np.array([*map(function, a)])


@dataclass(frozen=True)
class Tangent:
    """A `Linearization` that takes and gives array forms.

    Attributes:
        tight: False after inexact solves.
        matrix: Returns F′(x) as a dense matrix, with a row for each reading and a column for each
            of this rank's entries: `derivative(h)` is the ranks' sum of `matrix() @ h`. Only an
            operator that gets it much faster than by one adjoint for each reading offers it.
        block_derivative: The derivative for a stack of rows, if that is faster than one by one.
        block_adjoint: Likewise, the adjoint.
    """

    value: Array
    derivative: ArrayMap
    adjoint: ArrayMap
    tight: bool = True
    matrix: Callable[[], Array] | None = None
    block_derivative: ArrayMap | None = None
    block_adjoint: ArrayMap | None = None

    def derivatives(self, rows: Array) -> Array:
        """Apply the derivative to each row, at once if the operator can."""
        if self.block_derivative:
            return self.block_derivative(rows)
        return np.array([self.derivative(h) for h in rows])

    def adjoints(self, rows: Array) -> Array:
        """Apply the adjoint to each row, at once if the operator can."""
        if self.block_adjoint:
            return self.block_adjoint(rows)
        return np.array([self.adjoint(w) for w in rows])

    def chained(
        self,
        *,
        unknown: tuple[ArrayMap, ArrayMap] = (np.asarray, np.asarray),
        data: tuple[ArrayMap, ArrayMap] = (np.asarray, np.asarray),
        value: Array | None = None,
        matrix: ArrayMap | None,
    ) -> "Tangent":
        """Return the tangent of H ∘ F ∘ G by the chain rule, where this is that of F.

        Args:
            unknown: G′ and its adjoint, each for one array form or a stack of them.
            data: Likewise, H′ and its adjoint.
            value: That of H.
            matrix: From the dense F′ to the dense H′F′G′, or None to offer none.
        """
        (g, g_adjoint), (h, h_adjoint), dense = unknown, data, self.matrix
        return Tangent(
            self.value if value is None else value,
            lambda change: h(self.derivative(g(change))),
            lambda w: g_adjoint(self.adjoint(h_adjoint(w))),
            self.tight,
            (lambda: matrix(dense())) if matrix and dense else None,
            lambda rows: h(self.derivatives(g(rows))),
            lambda rows: g_adjoint(self.adjoints(h_adjoint(rows))),
        )


class _ElementLinearization[X, Y]:
    def __init__(self, operator: "ArrayOperator[X, Y]", tangent: Tangent) -> None:
        self._domain, self._codomain, self._tangent = operator.domain, operator.codomain, tangent

    @cached_property
    def value(self) -> Y:
        return self._codomain.element(self._tangent.value)

    def derivative(self, h: X, /) -> Y:
        return self._codomain.element(self._tangent.derivative(self._domain.array(h).copy()))

    def adjoint(self, w: Y, /) -> X:
        return self._domain.element(self._tangent.adjoint(self._codomain.array(w).copy()))


class ArrayOperator[X, Y](ABC):
    """An `Operator` that works on array forms, so that the loop allocates no Function.

    A setting that it is not given follows the operators that it is made of, if there are any.
    """

    domain: Space[X]
    codomain: Space[Y]
    is_linear = False

    @property
    def _made_of(self) -> Sequence["ArrayOperator[X, Any]"]:
        return []

    @overridable
    def smoothness_order(self) -> int | None:
        """That of `Smoothness`, if the physics says so. Otherwise `invert` chooses."""
        return min(filter(None, (own.smoothness_order for own in self._made_of)), default=None)

    @overridable
    def least_chi_squared(self) -> float:
        """`invert` fits no closer than this, in units of the stated variance."""
        return max((own.least_chi_squared for own in self._made_of), default=0.0)

    @overridable
    def fixed(self) -> Array | bool:
        """Which entries of the unknown F leaves at their start."""
        return next((own.fixed for own in self._made_of), False)

    @overridable
    def ranks(self) -> MPI.Comm | None:
        """Those that share out a system's experiments."""
        return next(filter(None, (own.ranks for own in self._made_of)), None)

    @abstractmethod
    def tangent(self, x: Array, accuracy: Accuracy | None = None) -> Tangent:
        """Linearize at an array form that will not be written to. No accuracy means tight."""

    def start(self) -> Array:
        """Return the default first iterate."""
        return self.domain.origin() if self.domain.origin else np.zeros(self.domain.size)

    def physical(self, x: X | Array) -> X:
        """Return the PDE's own parameter for the unknown x, undoing every transform."""
        return self.domain.element(self.domain.array(x))

    @property
    def equations(self) -> Sequence["ArrayOperator[X, Any]"]:
        """The Fᵢ of a system; one operator is a system of one."""
        return [self]

    def __call__(self, x: X, /) -> Y:
        """Return F(x)."""
        return self.linearize(x).value

    def linearize(self, x: X, /) -> Linearization[X, Y]:
        """Return F and its derivative at x. Later calls leave the result as it is."""
        return _ElementLinearization(self, self.tangent(finite_array(self.domain, x, "x")))


def finite_array[X](space: Space[X], element: X | Array, name: str) -> Array:
    """Return a copy of an element's array form, or refuse it unless it is finite."""
    array = space.array(element).astype(float)
    if on_any_rank(space.comm, not np.isfinite(array).all()):
        raise InputError(f"{name} has entries that are NaN or infinite.")
    return array


class _UserOperator[X, Y](ArrayOperator[X, Y]):
    """An object with `linearize`. Its other attributes are its own, unless it inherits ours."""

    def __init__(self, operator: Operator[X, Y], x: Any, data: object) -> None:
        self._operator = operator
        self.is_linear = getattr(operator, "is_linear", False)
        if x is None and not isinstance(operator.domain, Space):
            raise InputError("This operator does not say where to start. Pass x0.")
        self.domain = as_space(operator.domain, x)
        if data is None and not isinstance(operator.codomain, Space):
            data = operator(self.domain.element(self.start()) if x is None else x)
        self.codomain = as_space(operator.codomain, data)

    @property
    def _made_of(self) -> Sequence[ArrayOperator[X, Y]]:
        return [self._operator] if isinstance(self._operator, ArrayOperator) else []

    def start(self) -> Array:
        own = [operator for operator in self._made_of if operator.domain is self.domain]
        return self.domain.array(own[0].start()) if own else super().start()

    def physical(self, x: X | Array) -> X:
        transforms = [own for own in self._made_of if own._made_of]
        return transforms[0].physical(x) if transforms else super().physical(x)

    def tangent(self, x: Array, accuracy: Accuracy | None = None) -> Tangent:
        domain, codomain = self.domain, self.codomain
        at = self._operator.linearize(domain.element(x))
        return Tangent(
            codomain.array(at.value).copy(),
            lambda h: codomain.array(at.derivative(domain.element(h))).copy(),
            lambda w: domain.array(at.adjoint(codomain.element(w))).copy(),
        )


def as_array_operator[X, Y](
    operator: Operator[X, Y], x: X | Array | None = None, data: Y | Array | None = None
) -> ArrayOperator[X, Y]:
    """Adapt any operator. `x` and `data` show how the elements of a user's spaces are stored."""
    missing = [n for n in ("domain", "codomain", "linearize") if not hasattr(operator, n)]
    if missing:
        raise InputError(
            f"{type(operator).__name__} is not an operator: it lacks {' and '.join(missing)}. "
            "Wrap a matrix in MatrixOperator, and a list of operators in System."
        )
    # A subclass with its own `linearize` means it to be called.
    if (
        isinstance(operator, ArrayOperator)
        and getattr(operator.linearize, "__func__", None) is ArrayOperator.linearize
    ):
        return operator
    return _UserOperator(operator, x, data)
