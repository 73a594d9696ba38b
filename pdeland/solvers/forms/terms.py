"""UFL analysis: splitting a form into terms, and telling how each depends on a coefficient."""

import functools
from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping

from pdeland._compat import is_real
from pdeland.solvers.forms.measures import region_key
from pdeland.solvers.forms.snapshots import Input

import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import (
    estimate_total_polynomial_degree,
    expand_derivatives,
    extract_coefficients,
)
from ufl.algorithms.analysis import extract_constants
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.core.expr import Expr
from ufl.corealg.multifunction import MultiFunction
from ufl.corealg.traversal import unique_post_traversal
from ufl.sorting import sorted_expr

NONLINEAR = 2
_HIGHEST_PRODUCT = 5

_LINEAR_OPERATORS = (
    classes.Sum,
    classes.Grad,
    classes.Indexed,
    classes.IndexSum,
    classes.ComponentTensor,
    classes.ListTensor,
    classes.Restricted,
    classes.Variable,
)


def degree_in(expression: Expr, coefficients: Collection[Input]) -> int:
    """Return 0 if a lowered expression lacks the coefficients, 1 if affine in them, else 2."""
    wanted = {id(coefficient) for coefficient in coefficients}
    degrees: dict[Expr, int] = {}
    for node in unique_post_traversal(expression):
        operands = [degrees[operand] for operand in node.ufl_operands]
        if not any(operands):
            degree = int(id(node) in wanted)
        elif isinstance(node, classes.Product):
            degree = min(sum(operands), NONLINEAR)
        elif (
            isinstance(node, _LINEAR_OPERATORS)
            or (isinstance(node, classes.Division) and operands[1] == 0)
            or (isinstance(node, classes.Conditional) and operands[0] == 0)
        ):
            degree = max(operands)
        else:
            degree = NONLINEAR
        degrees[node] = degree
    return degrees[expression]


class _PowersAsProducts(MultiFunction):
    """Writes u**3 as u*u*u, since the compiled kernels would call `pow` at every point."""

    expr = MultiFunction.reuse_if_untouched

    def power(self, node: Expr, base: Expr, exponent: Expr) -> Expr:
        if isinstance(exponent, classes.IntValue) and 2 < int(exponent) <= _HIGHEST_PRODUCT:
            return functools.reduce(classes.Product, [base] * int(exponent))
        return self.reuse_if_untouched(node, base, exponent)


class _SortedProducts(MultiFunction):
    """Puts the factors of nested products in one order."""

    expr = MultiFunction.reuse_if_untouched

    def product(self, node: Expr, *operands: Expr) -> Expr:
        factors, pending = [], list(operands)
        while pending:
            factor = pending.pop()
            if isinstance(factor, classes.Product):
                pending.extend(factor.ufl_operands)
            else:
                factors.append(factor)
        return functools.reduce(classes.Product, sorted_expr(factors))


class _OnOneSide(MultiFunction):
    """A global number has one value on a facet, but UFL wants a side for its variation."""

    expr = MultiFunction.reuse_if_untouched

    def __init__(self, direction: ufl.Argument) -> None:
        super().__init__()
        self._direction = direction

    def restricted(self, node: Expr) -> Expr:
        return node

    def argument(self, node: Expr) -> Expr:
        return node("+") if node == self._direction else node


def joined(integrals: Iterable[ufl.Integral]) -> ufl.Form:
    """Return the sum of the integrals, without those that vanish. It may be empty."""
    return ufl.Form([i for i in integrals if not isinstance(i.integrand(), classes.Zero)])


def lowered(form: ufl.Form) -> ufl.Form:
    """Apply derivatives and write tensor algebra with indices."""
    if form.empty():
        return form
    form = remove_complex_nodes(expand_derivatives(form))
    return joined(map_integrand_dags(_PowersAsProducts(), form).integrals())


def is_symmetric(form: ufl.Form) -> bool:
    """Tell whether a bilinear form is plainly symmetric. Some symmetric ones are missed."""
    if form.empty():
        return True
    test, trial = form.arguments()
    if test.ufl_function_space() != trial.ufl_function_space():
        return False
    both = form, substituted(form, {test: trial, trial: test})
    return len({map_integrand_dags(_SortedProducts(), f).signature() for f in both}) == 1


def substituted(form: ufl.Form, mapping: Mapping[Expr, Expr]) -> ufl.Form:
    """Replace terminals, and drop what then vanishes."""
    return form if form.empty() else joined(ufl.replace(form, dict(mapping)).integrals())


def at_zero(form: ufl.Form, coefficients: Iterable[Expr]) -> ufl.Form:
    """Set the coefficients to zero."""
    return substituted(form, {c: ufl.zero(c.ufl_shape) for c in coefficients})


def differentiated(form: ufl.Form, coefficient: fem.Function, direction: Expr) -> ufl.Form:
    """Return the Gateaux derivative, which is empty if the form lacks the coefficient."""
    if not contains([form], [coefficient]):
        return ufl.Form([])
    derivative = lowered(ufl.derivative(form, coefficient, direction))
    if not (isinstance(direction, classes.Argument) and is_real(direction.ufl_function_space())):
        return derivative
    return map_integrand_dags(_OnOneSide(direction), derivative, ["interior_facet"])


def _summands(expression: Expr, kind: Callable[[Expr], bool]) -> list[Expr]:
    """Split a scalar expression into a few summands, each of one kind where possible."""
    if isinstance(expression, classes.Sum):
        parts, pending = [], [expression]
        while pending:  # A long sum is a deep tree.
            node = pending.pop()
            if isinstance(node, classes.Sum):
                pending.extend(node.ufl_operands)
            else:
                parts.extend(_summands(node, kind))
    elif isinstance(expression, classes.Product):
        left, right = (_summands(factor, kind) for factor in expression.ufl_operands)
        parts = [classes.Product(a, b) for a in left for b in right]
    elif isinstance(expression, classes.Division):
        numerator, denominator = expression.ufl_operands
        parts = [part / denominator for part in _summands(numerator, kind)]
    else:
        return [expression]
    groups = defaultdict(list)
    for part in parts:
        groups[kind(part)].append(part)
    return [expression] if len(groups) == 1 else [sum(g[1:], g[0]) for g in groups.values()]


def partition(form: ufl.Form, test: Callable[[Expr], bool]) -> tuple[ufl.Form, ufl.Form]:
    """Return the terms of a lowered form whose integrand passes the test, and the others."""
    chosen: dict[bool, list[ufl.Integral]] = {True: [], False: []}
    for integral in form.integrals():
        for term in _summands(integral.integrand(), test):
            chosen[test(term)].append(integral.reconstruct(integrand=term))
    return joined(chosen[True]), joined(chosen[False])


def with_fixed_quadrature(form: ufl.Form) -> ufl.Form:
    """Write into each integral the quadrature degree that FFCx would choose for this form.

    Parts and derivatives of the form then use the same rule, so the adjoint stays exact.
    """

    def group(integral: ufl.Integral) -> Hashable:
        return region_key(integral), str(sorted(integral.metadata().items()))

    degrees: dict[Hashable, int] = defaultdict(int)
    rules: dict[Hashable, dict[str, object]] = {}
    for integral in form.integrals():
        estimate = estimate_total_polynomial_degree(integral.integrand())
        estimate += compute_integrand_scaling_factor(integral)[1]
        degrees[group(integral)] = max(degrees[group(integral)], estimate)
        for coefficient in extract_coefficients(integral.integrand()):
            if coefficient.ufl_element().has_custom_quadrature:
                rules[group(integral)] = _own_rule(coefficient.ufl_element())

    def fixed(integral: ufl.Integral) -> ufl.Integral:
        metadata = dict(integral.metadata())
        if metadata.get("quadrature_degree", -1) < 0:
            metadata["quadrature_degree"] = degrees[group(integral)]
        return integral.reconstruct(metadata=metadata | rules.get(group(integral), {}))

    return ufl.Form([fixed(integral) for integral in form.integrals()])


def kernels_of(form: ufl.Form) -> list[ufl.Form]:
    """Split a form into the fewest that DOLFINx compiles and assembles rightly.

    It takes one mesh at a time. And FFCx 0.11 treats all values at a one-point rule as constant in
    the cell, and then reuses them for the other rules of the same integral.
    """
    integrals, rules = form.integrals(), defaultdict(set)
    for integral in integrals:
        rules[region_key(integral)].add(str(integral.metadata()))
    mixes_rules = any(len(found) > 1 for found in rules.values())
    groups = defaultdict(list)
    fixed = with_fixed_quadrature(form).integrals() if mixes_rules else integrals
    for integral, metadata in zip(integrals, (i.metadata() for i in fixed), strict=True):
        is_midpoint = mixes_rules and metadata["quadrature_degree"] <= 1
        points = str(metadata.get("quadrature_points")) if mixes_rules else None
        groups[integral.ufl_domain(), is_midpoint, points].append(integral)
    return [form] if len(groups) == 1 else [ufl.Form(group) for group in groups.values()]


def _own_rule(element: ufl.AbstractFiniteElement) -> dict[str, object]:
    """A quadrature element imposes its points on all the terms of its integral."""
    points, weights = element.custom_quadrature()
    return {
        "quadrature_rule": "custom",
        "quadrature_points": tuple(map(tuple, points.tolist())),
        "quadrature_weights": tuple(weights.tolist()),
    }


def inputs_of(*forms: ufl.Form | Expr) -> list[Input]:
    """Return the Functions and Constants in the forms or expressions, each once."""
    return list({id(i): i for form in forms for i in _inputs(form)}.values())


def _inputs(form: ufl.Form | Expr) -> tuple[Input, ...]:
    if isinstance(form, ufl.Form):
        return *form.coefficients(), *form.constants()
    return *extract_coefficients(form), *extract_constants(form)


def contains(forms: Iterable[ufl.Form], inputs: Collection[Input]) -> bool:
    """Tell whether any of the forms has any of these Functions or Constants."""
    return any(found is wanted for found in inputs_of(*forms) for wanted in inputs)
