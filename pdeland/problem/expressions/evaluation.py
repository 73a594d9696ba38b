"""A parsed expression as UFL or as values."""

import contextlib
import functools
import math
import numbers
from collections.abc import Collection, Mapping

from pdeland.errors import InputError
from pdeland.problem.expressions.operations import COMPARISONS, OPERATIONS, as_number
from pdeland.problem.expressions.parser import Call, Tree, parse

import numpy as np
import ufl
from numpy.typing import ArrayLike
from ufl.classes import Expr, RealValue, Zero

# A whole exponent multiplies UFL's estimate of the degree, which sets the quadrature. The same
# exponent as a float has the same values, for a negative base too, and adds only 2.
MAX_EXACT_DEGREE = 12
MAX_DEGREE = 100
_KEEPING_DEGREE = {"+", "-", "negative", "abs", "min", "max", "where"}
_PIECEWISE_CONSTANT = {"and", "or", "not", "sign", *COMPARISONS}


def parse_expression(
    text_or_number: str | float, variables: Mapping[str, Expr], *, where: str = "expression"
) -> Expr:
    """Turn a formula into a scalar UFL expression.

    Args:
        text_or_number: The formula, such as `"10*u + u**3"`, or a number.
        variables: The scalar UFL expression that each name stands for.
        where: What messages call the formula, such as `"model.g"`.

    Returns:
        The expression. A constant formula gives a UFL literal, which belongs to no mesh.

    Raises:
        InputError: The formula is malformed or past a limit, or a constant part is not finite.
    """

    # The middle of a chained comparison occurs twice in the tree, but is built once.
    @functools.cache
    def build(tree: Tree) -> tuple[Expr, int]:
        if isinstance(tree, float):
            return tree, 0
        if isinstance(tree, str):
            value = _literal_as_float(variables[tree])
            return value, 0 if isinstance(value, float) else 1
        arguments, degrees = zip(*map(build, tree.arguments), strict=True)
        return _apply(tree.operation, arguments, degrees, where)

    expression, degree = build(_tree(text_or_number, variables, where))
    if degree > MAX_DEGREE:
        raise InputError(
            f"{where} would need quadrature of degree {degree}, and the limit is {MAX_DEGREE}. "
            "Write repeated factors as powers, or simplify it."
        )
    return as_number(expression)


def evaluate_expression(
    text_or_number: str | float, variables: Mapping[str, ArrayLike], *, where: str = "expression"
) -> np.ndarray:
    """Evaluate a formula on arrays.

    Args:
        text_or_number: The formula, or a number.
        variables: The values of each name. They must broadcast against each other.
        where: What messages call the formula.

    Returns:
        A new float array with the variables' common shape, for a constant formula too.

    Raises:
        InputError: As for `parse_expression`, or a resulting value is not finite.

    Example:
        >>> evaluate_expression("2^x * (x > 0)", {"x": [0, 3]})
        array([0., 8.])
    """
    arrays = {name: np.asarray(values, dtype=float) for name, values in variables.items()}
    shape = np.broadcast_shapes(*(values.shape for values in arrays.values()))
    compared: dict[Tree, ArrayLike] = {}

    def evaluate(tree: Tree) -> ArrayLike:
        if not isinstance(tree, Call):
            return arrays[tree] if isinstance(tree, str) else tree
        arguments = [
            compared[part] if part in compared else evaluate(part) for part in tree.arguments
        ]
        if tree.operation in COMPARISONS:
            # A chain uses this side again. Keeping every part would cost an array for each.
            compared[tree.arguments[1]] = arguments[1]
        return OPERATIONS[tree.operation].on_arrays(*arguments)

    result = np.array(np.broadcast_to(evaluate(_tree(text_or_number, arrays, where)), shape))
    undefined = np.flatnonzero(~np.isfinite(result))
    if undefined.size:
        place = ", ".join(
            f"{name} = {np.broadcast_to(values, shape).flat[undefined[0]]:g}"
            for name, values in arrays.items()
        )
        raise InputError(
            f"{where} is {result.flat[undefined[0]]} at {place}. It must be finite everywhere: "
            "guard that part with where(condition, a, b)."
        )
    return result


def _tree(source: object, variables: Collection[str], where: str) -> Tree:
    if isinstance(source, str):
        return parse(source, variables, where)
    if not isinstance(source, numbers.Real) or isinstance(source, bool):
        raise InputError(f"{where} must be a number or a formula in quotes, but it is {source!r}.")
    with contextlib.suppress(OverflowError):
        if math.isfinite(source):
            return float(source)
    raise InputError(f"{where} is NaN, infinite or too large. Give a finite number.")


def _literal_as_float(value: Expr | float) -> Expr | float:
    return float(value) if isinstance(value, numbers.Real | RealValue | Zero) else value


def _apply(name: str, arguments: tuple, degrees: tuple[int, ...], where: str) -> tuple[Expr, int]:
    """Return the operation's UFL expression, and its degree if each variable has degree 1."""
    operation, last = OPERATIONS[name], arguments[-1]
    undefined = InputError(f'{where}: a "{name}" in it is never a finite real number. Correct it.')
    # UFL simplifies as it goes, so that 0*x and the like become constants only here.
    if all(isinstance(argument, float) for argument in arguments):
        value = float(operation.on_arrays(*arguments))
        if not math.isfinite(value):
            raise undefined
        return value, 0
    if name == "/" and isinstance(last, float) and last == 0:
        raise undefined
    if name == "where" and isinstance(arguments[0], float):
        chosen = 1 if arguments[0] else 2
        return arguments[chosen], degrees[chosen]
    if name == "**" and isinstance(arguments[0], float) and arguments[0] == 0:
        # UFL takes 0**x for 0, even where x is 0.
        return ufl.eq(as_number(last), 0.0), 0

    if name in _PIECEWISE_CONSTANT:
        degree = 0
    elif name in _KEEPING_DEGREE:
        degree = max(degrees[operation.conditions :])
    elif name in ("*", "/"):
        degree = sum(degrees)
    elif name == "**" and _is_exact_power(degrees[0], last):
        arguments, degree = (arguments[0], int(last)), degrees[0] * int(last)
    else:
        degree = max(degrees) + 2
    return _literal_as_float(operation.on_ufl(*arguments)), degree


def _is_exact_power(base_degree: int, exponent: Expr | float) -> bool:
    return (
        isinstance(exponent, float)
        and exponent.is_integer()
        and 0 <= exponent * max(base_degree, 1) <= MAX_EXACT_DEGREE
    )
