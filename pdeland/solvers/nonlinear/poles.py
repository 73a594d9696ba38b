"""Noticing that a state has crossed a place where the form is singular.

Beyond a zero of a denominator, or with its cells turned inside out, a form has roots that nobody
means. A Newton step can leap there, and the residual does not show it.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property, reduce

from pdeland.solvers.assembly.cached_forms import compile_parts
from pdeland.solvers.forms import terms
from pdeland.solvers.forms.measures import with_tags
from pdeland.solvers.forms.snapshots import Values, installed, spare_function
from pdeland.solvers.nonlinear.residual import Residual
from pdeland.spaces.base import Array
from pdeland.spaces.collective import on_any_rank

import ufl
from dolfinx import fem
from ufl import classes
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

# An integral, for its region and its rule, and expressions to evaluate there.
type _Watched = tuple[ufl.Integral, list[Expr]]

_MIDPOINTS = {"quadrature_degree": 1}
_VERTICES = {"quadrature_degree": 1, "quadrature_rule": "vertex"}
_GRADIENTS = classes.Grad, classes.NablaGrad, classes.ListTensor
_NOT_POLYNOMIAL = classes.MathFunction, classes.Abs, classes.MinValue, classes.MaxValue


def _is_deformation_gradient(node: Expr) -> bool:
    return isinstance(node, classes.Sum) and all(
        any(isinstance(part, kind) for part in node.ufl_operands)
        for kind in (classes.Identity, _GRADIENTS)
    )


def deformation_gradients(
    forms: Sequence[ufl.Form], prepared: Callable[[Expr], Expr]
) -> list[_Watched]:
    """Return each I + ∇u of the user's own forms, since lowering takes it apart. Collective.

    It is watched at the cells' midpoints alone, because a true solution may fold near a corner.
    """

    def within(integral: ufl.Integral) -> list[Expr]:
        return list(filter(_is_deformation_gradient, unique_pre_traversal(integral.integrand())))

    return [
        (integral.reconstruct(metadata=_MIDPOINTS), list(map(prepared, found)))
        for form in forms
        if any(map(within, form.integrals()))
        for integral in with_tags(form).integrals_by_type("cell")
        if (found := within(integral))
    ]


def _whole_exponent(node: Expr) -> int:
    """Return 0 for other nodes. Other powers of a negative number are NaN, which no step takes."""
    if isinstance(node, classes.Power) and isinstance(node.ufl_operands[1], classes.RealValue):
        exponent = float(node.ufl_operands[1])
        return int(exponent) if exponent.is_integer() else 0
    return 0


def _denominators(integrand: Expr) -> Iterator[Expr]:
    """Yield those that no condition guards, without their exponents."""
    pending, seen = [integrand], set()
    while pending:
        node = pending.pop()
        if node in seen or isinstance(node, classes.Conditional):
            continue
        seen.add(node)
        pending.extend(node.ufl_operands)
        if isinstance(node, classes.Division) or _whole_exponent(node) < 0:
            below = node.ufl_operands[isinstance(node, classes.Division)]
            yield below.ufl_operands[0] if _whole_exponent(below) > 0 else below


def _along(before: Expr, after: Expr) -> list[Expr]:
    """Return numbers that are all positive only if the straight way between the two is regular.

    For matrices they are the Bernstein coefficients of the determinant, times its first value.
    """
    coefficients = [ufl.det(after)]
    if before.ufl_shape > (1, 1):
        coefficients += [ufl.inner(ufl.cofac(a), b) for a, b in [(before, after), (after, before)]]
    return [ufl.det(before) * coefficient for coefficient in coefficients]


class _AnyNegative:
    """Tells whether any of some numbers is negative at a point of its rule. Collective."""

    def __init__(self, watched: Iterable[_Watched], residual: Residual) -> None:
        form = ufl.Form(
            [
                integral.reconstruct(ufl.conditional(reduce(ufl.min_value, numbers) < 0, 1.0, 0.0))
                for integral, numbers in watched
            ]
        )
        self._inputs, self._comm = terms.inputs_of(form), residual.state.comm
        self._compiled = compile_parts(terms.lowered(form), residual.compiler)

    def __call__(self, values: Values) -> bool:
        with installed(self._inputs, values):
            return on_any_rank(self._comm, any(list(map(fem.assemble_scalar, self._compiled))))


class _Crossing:
    """Tells whether any of some expressions may be singular between two states. Collective."""

    def __init__(self, watched: Iterable[_Watched], residual: Residual) -> None:
        self._state = residual.state
        self._earlier = {
            f: spare_function(f.function_space, ("left", i))
            for i, f in enumerate(self._state.functions)
        }
        numbers = [
            (integral, [n for now in found for n in _along(ufl.replace(now, self._earlier), now)])
            for integral, found in watched
        ]
        self._any_negative = _AnyNegative(numbers, residual)

    def __call__(self, values: Values, start: Array, end: Array) -> bool:
        before = {self._earlier[f]: block for f, block in self._state.values(start).items()}
        return self._any_negative({**values, **before, **self._state.values(end)})


class Poles:
    """The zeros of a residual's denominators, and of a solid's det(I + ∇u). Collective."""

    def __init__(self, residual: Residual, deformations: Sequence[_Watched]) -> None:
        self._residual, self._state = residual, residual.state
        rows = [] if residual.is_linear else map(terms.with_fixed_quadrature, residual.rows)
        fractions = [
            (integral, list(_denominators(integral.integrand())))
            for row in rows
            for integral in row.integrals()
            if integral.integral_type() in ("cell", "exterior_facet")
        ]
        self._solids = self._polynomial(deformations if self._state.vector_fields.any() else [])
        self._fractions = self._polynomial(fractions)
        self._watched = self._solids + self._fractions

    def _polynomial(self, watched: Sequence[_Watched]) -> list[_Watched]:
        """Keep polynomials in the state. Other zeros, as that in u / (eᵘ − 1), are seldom poles."""

        def varies(node: Expr) -> bool:
            return terms.degree_in(node, self._state.functions) > 0

        def is_kept(expression: Expr) -> bool:
            nodes = unique_pre_traversal(expression)
            return varies(expression) and not any(
                varies(node) for node in nodes if isinstance(node, _NOT_POLYNOMIAL)
            )

        kept = ((i, list(filter(is_kept, dict.fromkeys(found)))) for i, found in watched)
        return [(integral, found) for integral, found in kept if found]

    def __bool__(self) -> bool:
        return bool(self._watched)

    @cached_property
    def _crossing(self) -> _Crossing:
        return _Crossing(self._watched, self._residual)

    def lie_between(self, values: Values, start: Array, end: Array) -> bool:
        """Tell whether the straight way may meet one. So may a turn by more than a right angle."""
        return bool(self) and self._crossing(values, start, end)

    @cached_property
    def _crossing_at_vertices(self) -> _Crossing:
        def lacks_gradients(expression: Expr) -> bool:
            return not any(isinstance(n, classes.Grad) for n in unique_pre_traversal(expression))

        watched = [
            (integral.reconstruct(metadata=_VERTICES), kept)
            for integral, found in self._fractions
            if integral.metadata().get("quadrature_rule") != "custom"
            and (kept := list(filter(lacks_gradients, found)))
        ]
        return _Crossing(watched, self._residual)

    def lie_between_at_a_vertex(self, values: Values, start: Array, end: Array) -> bool:
        """The same for the poles in the state's own value, and where Dirichlet values are set."""
        return bool(self) and self._crossing_at_vertices(values, start, end)

    @cached_property
    def _inversion(self) -> _AnyNegative:
        volumes = [(integral, list(map(ufl.det, found))) for integral, found in self._solids]
        return _AnyNegative(volumes, self._residual)

    def has_inverted_cells(self, values: Values, u: Array) -> bool:
        return bool(self._solids) and self._inversion({**values, **self._state.values(u)})
