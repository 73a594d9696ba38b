"""Newton's method returns a solution or an error, however steep the form is at the guess."""

import pdeland as pl

import numpy as np
import pytest
import ufl
from dolfinx import fem
from problems import dirichlet, field, left, unit_mesh
from ufl import dx, grad, inner


@pytest.mark.parametrize(
    ("cells", "rule", "power", "shift", "floor"),
    [
        (6, "default", 0.5, 0, 1e-30),
        (6, "vertex", 0.5, 0, 1e-30),
        (36, "vertex", 0.5, 0, 1e-100),
        (6, "vertex", 0.2, 0, 1e-30),
        (6, "vertex", 0.5, 1, 1e-80),
    ],
)
def test_a_steep_guess_is_not_taken_for_the_solution(cells, rule, power, shift, floor):
    """−Δu + (u − shift)^power = 1, with u = shift + 1 on the left, has the solution shift + 1."""
    space = fem.functionspace(unit_mesh(cells), ("P", 1))
    u, x, v = field(space, float(shift)), field(space, 1.0), ufl.TestFunction(space)
    p, s, f = (fem.Constant(space.mesh, float(number)) for number in (power, shift, floor))
    reaction = (ufl.max_value(u - s, -1) + f) ** p
    form = (inner(grad(u), grad(v)) + (reaction - x) * v) * dx(
        degree=1 if rule == "vertex" else 2, scheme=rule
    )
    F = pl.PDEOperator(form, u, x, bcs=[dirichlet(space, shift + 1.0, left)])
    try:
        solutions = [F(x).x.array, F(x).x.array]
    except pl.SolverError as error:
        # Steps may be lost in the rounding of u, or leave the root's domain at some points.
        may_fail, message = shift or rule == "default", str(error)
        assert may_fail, message
    else:
        np.testing.assert_allclose(solutions, shift + 1, rtol=1e-9)


def rod(reaction, ends, *, start=0.0, conductivity=lambda u: 1):
    """Return the nodes of −(conductivity · u′)′ + reaction = 0, and its solution there."""
    space = fem.functionspace(unit_mesh(400, "interval"), ("P", 1))
    u, v, one = field(space, start), ufl.TestFunction(space), fem.Constant(space.mesh, 1.0)
    form = (conductivity(u) * u.dx(0) * v.dx(0) + one * reaction(u) * v) * dx(degree=4)
    bcs = [dirichlet(space, ends[0], left), dirichlet(space, ends[1], lambda x: x[0] > 0.999)]
    solution = pl.PDEOperator(form, u, one, bcs=bcs)(1.0)
    return space.tabulate_dof_coordinates()[:, 0], solution.x.array


@pytest.mark.parametrize("wall", [2.0, 6.0, -6.0])
def test_the_double_layer_of_gouy_and_chapman(wall):
    x, u = rod(lambda u: 200 * ufl.sinh(u), (wall, 0.0))
    exact = 4 * np.arctanh(np.tanh(wall / 4) * np.exp(-np.sqrt(200) * x))
    np.testing.assert_allclose(u, exact, atol=5e-3)


def test_a_conductivity_that_spans_four_decades_has_kirchhoffs_solution():
    x, u = rod(lambda u: 1e-30 * u, (10.0, 0.0), conductivity=ufl.exp)
    inside = x < 0.9
    np.testing.assert_allclose(u[inside], np.log(np.exp(10) * (1 - x) + x)[inside], atol=0.05)


@pytest.mark.parametrize(
    ("reaction", "start", "highest"),
    [
        (lambda u: 1e3 * ufl.atan(u), 10.0, 1e-8),
        (lambda u: 20 * u / (u + 0.01) - 10, 0.0, 0.01),
        (lambda u: 20 * u / (u + 0.01) - 10, 1.0, 0.01),
        (lambda u: 200 * u * (u + 0.1) ** -1, 1.0, 1e-8),
    ],
)
def test_a_reaction_that_saturates_is_not_taken_for_linear(reaction, start, highest):
    """Full steps go far astray, or across the pole. The maximum principle bounds the solution."""
    u = rod(reaction, (0.0, 0.0), start=start)[1]
    assert u.min() > -1e-8 and u.max() <= highest


@pytest.mark.parametrize("level", [2.0, 1.05])
def test_a_solution_that_lies_across_a_pole_from_the_start_comes_with_a_warning(level):
    with pytest.warns(UserWarning, match="may be a false one"):
        u = rod(lambda u: 0.01 * (u - level) / (u - 1), (level, level))[1]
    np.testing.assert_allclose(u, level)


@pytest.mark.filterwarnings("error")
def test_a_denominators_zero_that_is_no_pole_is_crossed_in_silence():
    u = rod(lambda u: 2 / (np.e**2 - 1) - u / (ufl.exp(u) - 1), (2.0, 2.0), start=-1.0)[1]
    np.testing.assert_allclose(u, 2)


def test_a_guess_at_which_the_form_is_undefined_on_the_boundary_alone():
    space = fem.functionspace(unit_mesh(8), ("P", 1))
    u, x, v = field(space, lambda p: 1.0 * (p[0] > 0)), field(space, 1.0), ufl.TestFunction(space)
    form = (inner(grad(u), grad(v)) + (ufl.ln(u) + 1 - x) * v) * dx(degree=1, scheme="vertex")
    solution = pl.PDEOperator(form, u, x, bcs=[dirichlet(space, 1.0, left)])(x)
    np.testing.assert_allclose(solution.x.array, 1)
