"""An operator's unknowns, and the local array that each gives to the forms."""

from collections.abc import Hashable, Sequence
from typing import Any

from pdeland._compat import real_space, value_holder
from pdeland._jit import Compiler
from pdeland.errors import InputError
from pdeland.operators.form_scope import require_real
from pdeland.operators.transient.history import History, HistorySpace
from pdeland.solvers.forms.snapshots import shared
from pdeland.solvers.forms.subfunctions import is_view, shares_values
from pdeland.spaces.base import Array, DiagonalSpace
from pdeland.spaces.fields import FieldSpace
from pdeland.spaces.joint import ConstantSpace

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

type Parameter = fem.Function | fem.Constant


class Unknown:
    """A Function that is unknown.

    Attributes:
        holder: What the user's forms and Dirichlet conditions name.
        function: The Function that stands for it in the operator's forms.
        space: The space of its values.
    """

    def __init__(self, given: fem.Function, compiler: Compiler) -> None:
        self.holder = given
        self.function = given.collapse() if is_view(given) else given
        self._field = field = FieldSpace(self.function.function_space, compiler)
        self.space: DiagonalSpace[Any] = field.with_origin(lambda: field.array(given).copy())

    @property
    def key(self) -> Hashable:
        """What is equal for two operators that seek the same Function, part of one or Constant."""
        is_function = isinstance(self.holder, fem.Function)
        part = self.holder.function_space.component() if is_function else ()
        return value_holder(self.holder), tuple(part)

    def spread(self, x: Array) -> Array:
        """Give each rank all that it needs of an array form. Collective."""
        return self._field.layout.with_ghosts(x)

    def collect(self, share: Array) -> Array:
        """Apply the transpose of `spread`. Collective."""
        return self._field.layout.accumulate(share)

    def at(self, spread: Array, time: float) -> Array:
        """Return the local array of `function` at a time."""
        return spread

    def at_transposed(self, share: Array, time: float) -> Array:
        """Apply the transpose of `at`."""
        return share


def _stand_in(constant: fem.Constant, mesh: Mesh) -> fem.Function:
    """UFL cannot differentiate in a Constant, so a Function with one global value replaces it."""

    def make() -> fem.Function:
        function = fem.Function(real_space(mesh, constant.ufl_shape))
        function.replaces = constant  # Keeps the key's id from being reused.
        return function

    return shared(mesh.comm, ("stand-in", id(constant), id(mesh)), make)


class _Number(Unknown):
    """A Constant that is unknown."""

    def __init__(self, given: fem.Constant, mesh: Mesh) -> None:
        self.holder, self.function = given, _stand_in(given, mesh)
        numbers = ConstantSpace(given.ufl_shape, mesh.comm)
        self.space = numbers.with_origin(lambda: numbers.array(given).copy())

    def spread(self, x: Array) -> Array:
        return self.space.whole(x)

    def collect(self, share: Array) -> Array:
        return self.space.total(share)[: self.space.size]


class _HistoryUnknown(Unknown):
    """A Constant that is an unknown function of time."""

    def __init__(self, given: History, mesh: Mesh, compiler: Compiler) -> None:
        self.holder, self.function = given.constant, _stand_in(given.constant, mesh)
        axis = HistorySpace(given, Compiler(compiler.jit_options))
        self.space, self._times = axis.with_origin(lambda: axis.array(given).copy()), given.times

    def spread(self, x: Array) -> Array:
        return self.space.whole(x)

    def collect(self, share: Array) -> Array:
        return self.space.total(share)[self.space.positions]

    def _hats(self, time: float) -> Array:
        """Return the share that the value at each of the history's times has in that at this."""
        numbers = np.arange(len(self._times))
        return np.maximum(1 - np.abs(numbers - np.interp(time, self._times, numbers)), 0)

    def at(self, spread: Array, time: float) -> Array:
        return self._hats(time) @ spread.reshape(len(self._times), -1)

    def at_transposed(self, share: Array, time: float) -> Array:
        return np.outer(self._hats(time), share).ravel()


def unknowns_of(given: Sequence[Parameter], mesh: Mesh, compiler: Compiler) -> list[Unknown]:
    """Check and describe the user's unknowns. `mesh` is the state's."""
    if not given or not all(isinstance(p, fem.Function | fem.Constant) for p in given):
        raise InputError(
            "The parameter must be a dolfinx Function or Constant, or a list of them. "
            "Make a number a fem.Constant, and write expressions such as exp(a) in the form."
        )
    unknowns: list[Unknown] = []
    for parameter in given:
        require_real(parameter)
        if isinstance(parameter, History):
            unknown: Unknown = _HistoryUnknown(parameter, mesh, compiler)
        elif isinstance(parameter, fem.Constant):
            unknown = _Number(parameter, mesh)
        else:
            unknown = Unknown(parameter, compiler)
        if any(_overlap(unknown.holder, other.holder) for other in unknowns):
            raise InputError("An unknown is listed twice. List each once.")
        unknowns.append(unknown)
    return unknowns


def _overlap(a: Parameter, b: Parameter) -> bool:
    paths = [p.function_space.component() for p in (a, b) if isinstance(p, fem.Function)]
    return shares_values(a, b) and all(i == j for i, j in zip(*paths, strict=False))
