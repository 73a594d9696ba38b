"""Text to a tree of operations, with Python's precedence and the constant parts worked out."""

import itertools
import math
import re
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from pdeland.errors import InputError, suggestion
from pdeland.problem.expressions.operations import COMPARISONS, CONSTANTS, FUNCTIONS, OPERATIONS

MAX_LENGTH = 10_000
MAX_NESTING = 32
# UFL differentiates by recursion, so the height of the tree needs a bound of its own.
MAX_HEIGHT = 64

_TYPOGRAPHY = str.maketrans(
    {"−": "-", "–": "-", "×": "*", "·": "*", "⋅": "*", "÷": "/", "^": "**"}
    | {"≤": "<=", "≥": ">=", "≠": "!=", "²": "**2 ", "³": "**3 "}
)
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>[^\W\d]\w*)"
    r"|\*\*|[<>=!]=|\S"
)
_OTHER_SPELLINGS = {"ln": "log", "if": "where", "conditional": "where"}
_HINTS = {
    "=": "Compare with ==.",
    "&": 'Write "and".',
    "|": 'Write "or", or abs(...).',
    "[": "Use round brackets, and write the coordinates as x, y and z.",
    ",": "Write decimals with a point.",
    "if": "Write where(condition, a, b).",
}


@dataclass(frozen=True, eq=False)
class Call:
    """An operation of the table, applied to arguments of which some vary."""

    operation: str
    arguments: tuple["Tree", ...]
    height: int


# A constant, a variable's name or a call.
type Tree = float | str | Call


def parse(text: str, variables: Collection[str], where: str) -> Tree:
    """Parse `text`, in which `variables` may occur. Messages begin with `where`."""
    if len(text) > MAX_LENGTH:
        raise InputError(
            f"{where} has {len(text):,} characters, and the limit is {MAX_LENGTH:,}. "
            "Shorten it, or give the field in a file."
        )
    return _Parser(text, variables, where).whole()


def words(text: str) -> set[str]:
    """Return the names in a formula."""
    return {token[0] for token in _TOKEN.finditer(text.translate(_TYPOGRAPHY)) if token["name"]}


class _Parser:
    """Recursive descent: one method for each level of precedence, loosest first."""

    def __init__(self, text: str, variables: Collection[str], where: str) -> None:
        self.text, self.variables, self.where = text, variables, where
        self.tokens = list(_TOKEN.finditer(text.translate(_TYPOGRAPHY)))
        self.position = 0
        self.nesting = 0

    def whole(self) -> Tree:
        if not self.tokens:
            raise self.error("it is empty. Give a number or a formula.")
        tree = self.disjunction()
        if self.position < len(self.tokens):
            raise self.unexpected("an operator")
        return tree

    def disjunction(self) -> Tree:
        return self.chain(self.conjunction, "or")

    def conjunction(self) -> Tree:
        return self.chain(self.negation, "and")

    def negation(self) -> Tree:
        if not self.accept("not"):
            return self.comparison()
        with self.nested():
            return self.call("not", self.negation())

    def comparison(self) -> Tree:
        left, links = self.sum(), []
        while symbol := self.accept(*COMPARISONS):
            right = self.sum()
            links.append((self.call(symbol, left, right), False))
            left = right
        return self.balanced(links, "and") if links else left

    def sum(self) -> Tree:
        return self.chain(self.product, "+", "-")

    def product(self) -> Tree:
        return self.chain(self.power, "*", "/")

    def power(self) -> Tree:
        negative = False
        while sign := self.accept("+", "-"):
            negative ^= sign == "-"
        tree = self.atom()
        if self.accept("**"):
            with self.nested():
                tree = self.call("**", tree, self.power())
        return self.call("negative", tree) if negative else tree

    def atom(self) -> Tree:
        if self.accept("("):
            with self.nested():
                tree = self.disjunction()
            self.close_bracket()
            return tree
        token = self.tokens[self.position] if self.position < len(self.tokens) else None
        if token is None or token.lastgroup is None or token[0] in ("and", "or", "not"):
            raise self.unexpected("a number, a name or a bracket")
        self.position += 1
        word = token[0]
        if token.lastgroup == "number":
            if math.isinf(float(word)):
                raise self.error(f"{word[:30]} is too large. Numbers end near 1e308.")
            return float(word)
        if word in self.variables:
            return word
        if word in CONSTANTS:
            return CONSTANTS[word]
        if word in FUNCTIONS:
            return self.function(word)
        raise self.unknown(word)

    def function(self, name: str) -> Tree:
        if not self.accept("("):
            raise self.error(f"{name} is a function. Write {name}(...).")
        with self.nested():
            arguments = [self.disjunction()]
            while self.accept(","):
                arguments.append(self.disjunction())
        self.close_bracket()
        arity, takes_more = FUNCTIONS[name].arity, name in ("min", "max")
        if takes_more and len(arguments) > arity:
            return self.balanced([(argument, False) for argument in arguments], name)
        if len(arguments) != arity:
            wanted = f"{arity}{' or more' * takes_more} argument{'s' * (arity > 1)}"
            raise self.error(f"{name} takes {wanted}, not {len(arguments)}.")
        return self.call(name, *arguments)

    def chain(self, operand: Callable[[], Tree], direct: str, inverse: str = "") -> Tree:
        terms = [(operand(), False)]
        while symbol := self.accept(direct, inverse):
            terms.append((operand(), symbol == inverse))
        return self.balanced(terms, direct, inverse)

    def balanced(self, terms: list[tuple[Tree, bool]], direct: str, inverse: str = "") -> Tree:
        """Join (term, is inverted) pairs two by two, so that a long chain makes a low tree."""
        if inverse == "/" and (0.0, True) in terms:
            raise self.error("it divides by zero. Correct the divisor.")
        while len(terms) > 1:
            joined = []
            for pair in itertools.batched(terms, 2):
                (left, left_inverted), (right, right_inverted) = pair[0], pair[-1]
                if len(pair) == 1:
                    joined.append(pair[0])
                elif left_inverted == right_inverted:
                    joined.append((self.call(direct, left, right), left_inverted))
                else:
                    ordered = (right, left) if left_inverted else (left, right)
                    joined.append((self.call(inverse, *ordered), False))
            terms = joined
        return terms[0][0]

    def call(self, operation: str, *arguments: Tree) -> Tree:
        if all(isinstance(argument, float) for argument in arguments):
            value = float(OPERATIONS[operation].on_arrays(*arguments))
            if not math.isfinite(value):
                shown = " and ".join(f"{argument:g}" for argument in arguments)
                raise self.error(
                    f'"{operation}" of {shown} is not a finite real number. Correct that part.'
                )
            return value
        heights = [argument.height for argument in arguments if isinstance(argument, Call)]
        height = 1 + max(heights, default=0)
        if height > MAX_HEIGHT:
            raise self.error(
                f"its operations are nested deeper than the limit of {MAX_HEIGHT}. Simplify it."
            )
        return Call(operation, arguments, height)

    @contextmanager
    def nested(self) -> Iterator[None]:
        self.nesting += 1
        if self.nesting > MAX_NESTING:
            raise self.error(f"it is nested deeper than the limit of {MAX_NESTING}. Simplify it.")
        yield
        self.nesting -= 1

    def accept(self, *symbols: str) -> str | None:
        if self.position < len(self.tokens) and self.tokens[self.position][0] in symbols:
            self.position += 1
            return self.tokens[self.position - 1][0]
        return None

    def close_bracket(self) -> None:
        if not self.accept(")"):
            raise self.unexpected("an operator or a closing bracket")

    def unexpected(self, wanted: str) -> InputError:
        if self.position == len(self.tokens):
            return self.error(f"it ends where {wanted} should follow.")
        token = self.tokens[self.position]
        before = token.string[: token.start()].strip()[-20:]
        place = f"after {before!r}" if before else "at the start"
        is_factor = "operator" in wanted and (token.lastgroup or token[0] == "(")
        hint = _HINTS.get(token[0], "Write products with *." if is_factor else "")
        return self.error(f"expected {wanted} {place}, but found {token[0][:30]!r}. {hint}".strip())

    def unknown(self, name: str) -> InputError:
        known = [*self.variables, *CONSTANTS, *FUNCTIONS]
        hint = suggestion(_OTHER_SPELLINGS.get(name.lower(), name), known)
        return self.error(
            f'"{name[:30]}" is unknown.{hint} Variables here: '
            f"{', '.join(self.variables) or 'none'}. Constants: pi, e. "
            f"Functions: {', '.join(FUNCTIONS)}."
        )

    def error(self, problem: str) -> InputError:
        shown = self.text if len(self.text) <= 60 else self.text[:57] + "..."
        return InputError(f"{self.where} = {shown!r}: {problem}")
