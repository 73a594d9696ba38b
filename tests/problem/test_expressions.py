import contextlib
import math

from pdeland import InputError
from pdeland.meshes import box_mesh
from pdeland.problem.expressions import evaluate_expression, parse_expression
from pdeland.problem.expressions.parser import MAX_LENGTH, MAX_NESTING

import numpy as np
import pytest
import ufl
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st
from ufl.algorithms import compute_form_data, estimate_total_polynomial_degree

CASES = {
    "-x^2": lambda x: -(x**2),
    "2^3^2 * x": lambda x: 512 * x,
    "2**-x": lambda x: 2**-x,
    "1 - x - 2 + x*3 - 4 - -x": lambda x: 3 * x - 5,
    "8 / x / 2 * 3 / 4 / x": lambda x: 3 / x**2,
    "−2 × x² + .5e1": lambda x: 5 - 2 * x * x,
    "x**3 + x**101 + x**-2": lambda x: x**3 + x**101 + x**-2,
    "sin(pi*x) + cos(x) + tan(x)": lambda x: math.sin(math.pi * x) + math.cos(x) + math.tan(x),
    "asin(x) + 2*acos(x) + atan(x)": lambda x: math.asin(x) + 2 * math.acos(x) + math.atan(x),
    "sinh(x) + 2*cosh(x) + tanh(x)": lambda x: math.sinh(x) + 2 * math.cosh(x) + math.tanh(x),
    "atan2(x, -2) + exp(x) + e": lambda x: math.atan2(x, -2) + math.exp(x) + math.e,
    "log(2 + x) + log10(2 - x)": lambda x: math.log(2 + x) + math.log10(2 - x),
    "sqrt(abs(abs(x))) * sign(x)": lambda x: math.copysign(abs(x) ** 0.5, x),
    "min(x, 0.3, -x) + max(x, 0)": lambda x: min(x, 0.3, -x) + max(x, 0),
    "3*(0 < x <= 0.5) + (x != 0.25)": lambda x: 3 * (0 < x <= 0.5) + (x != 0.25),
    "not x > 0 or x == 0.25 and 1": lambda x: float(not x > 0 or x == 0.25),
    "where(x > 0, sqrt(x), 7) + where(x, 1, 2)": lambda x: (x**0.5 if x > 0 else 7) + 1,
}
PLACES = [-0.75, 0.25, 0.875]


@pytest.fixture(scope="module")
def mesh():
    return box_mesh([-1, 1], 1).mesh


def test_both_forms_agree_with_python(mesh):
    expected = np.array([[truth(x) for truth in CASES.values()] for x in PLACES])
    values = [evaluate_expression(text, {"x": PLACES}) for text in CASES]
    assert np.allclose(np.transpose(values), expected, rtol=1e-13)
    x = ufl.SpatialCoordinate(mesh)[0]
    vector = ufl.as_vector([parse_expression(text, {"x": x}) for text in CASES])
    compiled = fem.Expression(vector, (np.array(PLACES)[:, None] + 1) / 2)
    assert np.allclose(compiled.eval(mesh, np.zeros(1, np.int32))[0], expected, rtol=1e-13)


def test_a_constant_takes_the_shape_of_the_variables():
    assert evaluate_expression(3, {"x": np.zeros(2)}).tolist() == [3, 3]
    assert float(parse_expression("2*pi", {})) == 2 * math.pi


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "empty"),
        ("2x", r"products with \*"),
        ("sinn(x)", 'Did you mean "sin"'),
        ("ln(x)", 'Did you mean "log"'),
        ("X", 'Did you mean "x"'),
        ("sin", "is a function"),
        ("atan2(x)", "takes 2 arguments"),
        ("(x + 1", "closing bracket"),
        ("1,5", "decimals with a point"),
        ("x[0]", "round brackets"),
        ("x.real", "expected an operator"),
        ("__import__('os')", "unknown"),
        ("9**9**9**9", "not a finite"),
        ("x + sqrt(-1)", "not a finite"),
        ("(-8)^(1/3)", "not a finite"),
        ("x / (1 - 1)", "divides by zero"),
        ("1e999", "too large"),
        pytest.param("x+" * MAX_LENGTH + "x", "limit", id="long"),
        pytest.param("(" * 4000 + "x" + ")" * 4000, "limit", id="brackets"),
        pytest.param("x^" * 4000 + "x", "limit", id="tower"),
        pytest.param("not " * 2000 + "x", "limit", id="negations"),
        pytest.param(10**400, "finite", id="huge"),
        (math.nan, "finite"),
        (True, "number or a formula"),
    ],
)
def test_a_bad_formula_names_its_place_and_cause(mesh, text, cause):
    for reader, x in (
        (evaluate_expression, 1.0),
        (parse_expression, ufl.SpatialCoordinate(mesh)[0]),
    ):
        with pytest.raises(InputError, match=rf"(?s)^model\.f.*{cause}"):
            reader(text, {"x": x}, where="model.f")


def test_a_value_that_is_not_finite_names_the_point():
    with pytest.raises(InputError, match="at x = 0"):
        evaluate_expression("1/x", {"x": [1, 0]})


def test_powers_keep_the_quadrature_degree_exact_or_small(mesh):
    u = fem.Function(fem.functionspace(mesh, ("P", 1)))
    for text, degree in {"u**3": 3, "u^(4/2)": 2, "u**1000000": 3, "((u^9)^9)^9": 13}.items():
        assert estimate_total_polynomial_degree(parse_expression(text, {"u": u})) == degree
    with pytest.raises(InputError, match="quadrature"):
        parse_expression("*".join("u" * 500), {"u": u})


def test_ufl_differentiates_the_longest_and_the_deepest_formula(mesh):
    space = fem.functionspace(mesh, ("P", 1))
    u = fem.Function(space)
    longest = "+".join("u" * (MAX_LENGTH // 2))
    deepest = "1+abs(" * MAX_NESTING + "u" + ")" * MAX_NESTING
    horner = "1+u*(" * MAX_NESTING + "u" + ")" * MAX_NESTING
    assert evaluate_expression(longest, {"u": 2}) == MAX_LENGTH
    for text in (longest, deepest, horner):
        form = parse_expression(text, {"u": u}) * ufl.TestFunction(space) * ufl.dx
        assert compute_form_data(ufl.derivative(form, u)).rank == 2


def _joined(parts):
    """Pair a formula with its value, computed by Python's own operators."""
    rules = {
        "({} + {} - {})": lambda a, b, c: a + b - c,
        "({} - {} * {})": lambda a, b, c: a - b * c,
        "(-{} / 4 * {} + {})": lambda a, b, c: -a / 4 * b + c,
        "({} < {} <= {})": lambda a, b, c: float(a < b <= c),
        "where({}, {}, {})": lambda a, b, c: b if a else c,
        "max({}, {}, {})": max,
    }
    return st.builds(
        lambda rule, three: (
            rule.format(*(text for text, _ in three)),
            rules[rule](*(value for _, value in three)),
        ),
        st.sampled_from(list(rules)),
        st.tuples(parts, parts, parts),
    )


@given(
    st.recursive(
        st.sampled_from([("x", -1.5), ("0", 0), ("2", 2), (".25", 0.25)]), _joined, max_leaves=12
    )
)
@settings(max_examples=100)
def test_random_formulas_have_pythons_value(mesh, formula):
    text, expected = formula
    assert evaluate_expression(text, {"x": -1.5}) == pytest.approx(expected)
    symbolic = parse_expression(text, {"x": ufl.SpatialCoordinate(mesh)[0]})
    assert float(symbolic((-1.5,))) == pytest.approx(expected)


WORDS = [*"x019e.+-*/^(),<=² ", "**", "0*x", "1e308", " not ", " or ", "log(", "min(", "where("]


@given(st.text(max_size=12) | st.lists(st.sampled_from(WORDS), max_size=12).map("".join))
@settings(max_examples=300)
def test_any_text_gives_a_result_or_an_input_error(mesh, text):
    with contextlib.suppress(InputError):
        assert np.isfinite(evaluate_expression(text, {"x": PLACES})).all()
    with contextlib.suppress(InputError):
        assert parse_expression(text, {"x": ufl.SpatialCoordinate(mesh)[0]}).ufl_shape == ()
