"""Functions that share their values with another, as `u.sub(0)` and `u.split()` do.

UFL takes such a view for an unrelated coefficient, so it is rewritten as a part of its parent.
"""

import math

from pdeland._compat import value_holder
from pdeland.errors import InputError
from pdeland.solvers.forms.snapshots import Input

import numpy as np
import ufl
from dolfinx import fem


def shares_values(a: Input, b: Input) -> bool:
    """Tell whether two Functions or Constants, wrapped or not, are stored in the same place."""
    return value_holder(a) is value_holder(b)


def is_view(function: fem.Function) -> bool:
    """Tell whether a Function is a part of another."""
    return len(function.function_space.component()) > 0


def part_of(function: fem.Function, space: fem.FunctionSpace) -> ufl.core.expr.Expr:
    """Return the UFL expression of a Function's part in a subspace, or in its whole space."""
    whole, first = function.function_space, 0
    for i in space.component():
        element = whole.ufl_element()
        if element.is_symmetric:  # Its parts are the entries of the lower triangle, row by row.
            first += int(np.flatnonzero(np.tri(whole.value_shape[0]))[i])
        else:
            first += sum(math.prod(whole.sub(k).value_shape) for k in range(i))
        whole = whole.sub(i)
    if whole.ufl_element() != space.ufl_element():
        raise InputError(
            f"A Function in the form shares its values with {function.name}, but has another "
            "element. Use the Function itself, or ufl.split of it."
        )
    if whole is function.function_space:
        return function
    components = iter([function[index] for index in np.ndindex(function.ufl_shape)][first:])

    def nested(shape: tuple[int, ...]) -> ufl.core.expr.Expr | list[object]:
        return [nested(shape[1:]) for _ in range(shape[0])] if shape else next(components)

    return ufl.as_tensor(nested(space.value_shape)) if space.value_shape else next(components)
