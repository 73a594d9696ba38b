"""A user's residual as one form for each block of the state."""

from collections.abc import Sequence

from pdeland.errors import InputError
from pdeland.solvers.forms import terms
from pdeland.solvers.forms.state import State
from pdeland.spaces.fields import same_element

import ufl


def residual_forms(residual: ufl.Form | Sequence[ufl.Form]) -> list[ufl.Form]:
    """Return the user's residual as a list of forms, or refuse it."""
    forms = list(residual) if isinstance(residual, list | tuple) else [residual]
    for form in forms:
        if not isinstance(form, ufl.Form) or {a.number() for a in form.arguments()} != {0}:
            raise InputError(
                "The residual must be a UFL form with a test function and no trial function, "
                "such as (inner(grad(u), grad(v)) - f * v) * dx with u a Function."
            )
    return forms


def rows_of(forms: Sequence[ufl.Form], state: State) -> list[ufl.Form]:
    """Return one lowered form a block of the state, each in that block's plain test function."""
    pieces = [
        (form, test)
        for form in map(terms.lowered, forms)
        for test in sorted(form.arguments(), key=lambda argument: argument.part() or 0)
    ]
    spaces = [function.function_space for function in state.functions]
    if len(pieces) != len(spaces) or not all(
        same_element(test.ufl_function_space(), space)
        for (_, test), space in zip(pieces, spaces, strict=True)
    ):
        raise InputError(
            "The residual needs one test function for each Function of the state, "
            "in the same space and in the same order."
        )
    rows = []
    for (form, test), space in zip(pieces, spaces, strict=True):
        alone = terms.at_zero(form, [a for a in form.arguments() if a != test])
        rows.append(terms.substituted(alone, {test: ufl.TestFunction(space)}))
    return rows
