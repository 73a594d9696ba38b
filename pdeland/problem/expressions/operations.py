"""The fixed table of what an expression can do, in NumPy and in UFL."""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import ufl
from numpy.typing import ArrayLike
from ufl.classes import Abs, Condition, Expr


@dataclass(frozen=True)
class Operation:
    """One operation in both of its forms.

    Attributes:
        numeric: Takes arrays, in which truth is 0 or 1.
        symbolic: Takes UFL expressions.
        arity: The number of arguments.
        conditions: How many of the first arguments are truths rather than numbers.
    """

    numeric: Callable[..., ArrayLike]
    symbolic: Callable[..., Expr]
    arity: int = 1
    conditions: int = 0

    def on_arrays(self, *arguments: object) -> np.ndarray:
        """Apply it to numbers. Undefined results are NaN or infinite, without a warning."""
        with np.errstate(all="ignore"):
            return np.asarray(self.numeric(*arguments), dtype=float)

    def on_ufl(self, *arguments: Expr | float) -> Expr:
        """Apply it to UFL expressions, which keep truths and numbers apart."""
        truths = map(_as_condition, arguments[: self.conditions])
        return self.symbolic(*truths, *map(as_number, arguments[self.conditions :]))


def as_number(value: Expr | float) -> Expr:
    """Return a UFL expression, with a truth as 0 or 1."""
    return ufl.conditional(value, 1.0, 0.0) if isinstance(value, Condition) else ufl.as_ufl(value)


def _as_condition(value: Expr | float) -> Expr:
    return value if isinstance(value, Condition) else ufl.ne(value, 0.0)


CONSTANTS = {"pi": math.pi, "π": math.pi, "e": math.e}

COMPARISONS = {
    "<": Operation(np.less, ufl.lt, 2),
    "<=": Operation(np.less_equal, ufl.le, 2),
    ">": Operation(np.greater, ufl.gt, 2),
    ">=": Operation(np.greater_equal, ufl.ge, 2),
    "==": Operation(np.equal, ufl.eq, 2),
    "!=": Operation(np.not_equal, ufl.ne, 2),
}

FUNCTIONS = {
    "sin": Operation(np.sin, ufl.sin),
    "cos": Operation(np.cos, ufl.cos),
    "tan": Operation(np.tan, ufl.tan),
    "asin": Operation(np.arcsin, ufl.asin),
    "acos": Operation(np.arccos, ufl.acos),
    "atan": Operation(np.arctan, ufl.atan),
    "atan2": Operation(np.arctan2, ufl.atan2, 2),
    "sinh": Operation(np.sinh, ufl.sinh),
    "cosh": Operation(np.cosh, ufl.cosh),
    "tanh": Operation(np.tanh, ufl.tanh),
    "exp": Operation(np.exp, ufl.exp),
    "log": Operation(np.log, ufl.ln),
    "log10": Operation(np.log10, lambda value: ufl.ln(value) / math.log(10)),
    "sqrt": Operation(np.sqrt, ufl.sqrt),
    # UFL makes abs(abs(x)) its own operand, and then recurses without end.
    "abs": Operation(np.abs, lambda value: value if isinstance(value, Abs) else abs(value)),
    "sign": Operation(np.sign, ufl.sign),
    "min": Operation(np.minimum, ufl.min_value, 2),
    "max": Operation(np.maximum, ufl.max_value, 2),
    "where": Operation(np.where, ufl.conditional, 3, conditions=1),
}

OPERATIONS = {
    "+": Operation(np.add, operator.add, 2),
    "-": Operation(np.subtract, operator.sub, 2),
    "*": Operation(np.multiply, operator.mul, 2),
    "/": Operation(np.divide, operator.truediv, 2),
    "**": Operation(np.power, operator.pow, 2),
    "negative": Operation(np.negative, operator.neg),
    "and": Operation(np.logical_and, ufl.And, 2, conditions=2),
    "or": Operation(np.logical_or, ufl.Or, 2, conditions=2),
    "not": Operation(np.logical_not, ufl.Not, conditions=1),
    **COMPARISONS,
    **FUNCTIONS,
}
