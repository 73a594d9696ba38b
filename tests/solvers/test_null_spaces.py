"""With `nullspace`, a free state is the one without a mean part along its free modes."""

import pdeland as pl
from pdeland._compat import real_space

import numpy as np
import pytest
import ufl
from bodies import body, cavity, clamp, gap, neumann, pivot, rollers, two_squares
from dolfinx import fem
from problems import bump, field, jittered, sensors, unit_mesh
from ufl import dx, grad, inner


def uneven(p):
    return field(p.a.function_space, lambda x: 1 + x[0] * x[1])


@pytest.mark.parametrize(("cells", "amount"), [(1, 0), (36, 0), (36, 0.03)])
def test_a_neumann_problem_has_zero_mean(cells, amount):
    p = neumann(jittered(unit_mesh(cells), amount), nullspace="auto")
    assert gap(p.F(p.a), lambda x: x[0] - 0.5) < 1e-11
    assert pl.check_derivative(p.F, uneven(p))


@pytest.mark.parametrize("cells", [6, 42])
def test_each_loose_piece_has_zero_mean(cells):
    p = neumann(two_squares(cells), nullspace="auto")
    assert gap(p.F(p.a), lambda x: x[0] - np.where(x[0] < 0.5, 1 / 6, 5 / 6)) < 1e-11
    p = body(two_squares(min(cells, 30)), bcs=clamp, nullspace="auto")
    x, moved = p.u.function_space.tabulate_dof_coordinates()[:, :2], p.F(p.a).x.array.reshape(-1, 2)
    loose = x[:, 0] > 0.5
    np.testing.assert_allclose(moved[loose], (x[loose] - [5 / 6, 0.5]) / 2, atol=1e-10)


@pytest.mark.parametrize(
    ("cells", "cell", "bcs", "centre"),
    [
        (4, "triangle", None, [0.5, 0.5]),
        (24, "triangle", None, [0.5, 0.5]),
        (24, "triangle", rollers, [0, 0.5]),
        (24, "triangle", pivot, [0, 0]),
        (7, "tetrahedron", None, [0.5, 0.5, 0.5]),
    ],
)
def test_a_free_body_has_no_mean_rigid_motion(cells, cell, bcs, centre):
    p = body(unit_mesh(cells, cell), nullspace="auto", **({"bcs": bcs} if bcs else {}))
    assert gap(p.F(p.a), lambda x: (x[: len(centre)].T - centre).T / 2) < 1e-10
    if cell == "triangle":
        assert pl.check_derivative(p.F, uneven(p))


def test_a_free_body_in_any_units_and_far_from_the_origin():
    domain = unit_mesh(5)
    domain.geometry.x[:, :2] = 30 * domain.geometry.x[:, :2] + [4e5, 6e6]
    p = body(domain, nullspace="auto")
    p.a.x.array[:] = 2e11
    assert gap(p.F(p.a), lambda x: (x[:2].T - [4e5 + 15, 6e6 + 15]).T / 2e11) < 1e-8 * 15 / 2e11


@pytest.mark.parametrize("blocked", [False, True])
def test_a_pressure_has_zero_mean(blocked):
    p = cavity(unit_mesh(4), blocked=blocked, nullspace="auto")
    for viscosity in (1.0, 1e-9, 1e18):
        assert gap(p.F(field(p.a.function_space, viscosity)), lambda x: x[0] - 0.5) < 1e-10
    p.swirl.value = 5.0
    assert pl.check_derivative(p.F, uneven(p))


@pytest.mark.parametrize("cells", [5, 36])
def test_a_net_load_is_an_error_or_is_balanced_as_by_a_multiplier(cells):
    domain = unit_mesh(cells)
    p = neumann(domain, nullspace="auto")
    p.f.value = 1.0
    with pytest.raises(pl.InputError, match=r"incompatible.*balance"):
        p.F(p.a)
    p.f.value = 1e-3
    with pytest.warns(UserWarning, match="slightly incompatible"):
        assert gap(p.F(p.a), lambda x: x[0] - 0.5) < 1e-11

    p.f.value, p.wind.value = 1.0, (2.0, -1.0)  # The adjoint's null vector is then no constant.
    reals = real_space(domain)
    multiplier, space = fem.Function(reals), p.u.function_space
    forms = [
        p.form + multiplier * ufl.TestFunction(space) * dx,
        p.u * ufl.TestFunction(reals) * dx,
    ]
    bordered = pl.PDEOperator(forms, [p.u, multiplier], p.a, observation=pl.FieldObservation(space))
    F = pl.PDEOperator(p.form, p.u, p.a, nullspace="balance")
    np.testing.assert_allclose(F(uneven(p)).x.array, bordered(uneven(p)).x.array, atol=1e-10)
    assert pl.check_derivative(F, uneven(p))


def test_a_falling_body_is_an_error():
    p = body(unit_mesh(4), nullspace="auto")
    p.gravity.value = 0.0, -1.0
    with pytest.raises(pl.InputError, match="incompatible"):
        p.F(p.a)


@pytest.mark.parametrize("cells", [5, 36])
def test_a_nonlinear_problem_whose_solutions_differ_by_no_constant(cells):
    """With the flux (1 + u²) u′ = 1, u + u³/3 is x₀ − ½ in the solution that has zero mean."""
    space = fem.functionspace(unit_mesh(cells, "quadrilateral"), ("P", 1))
    u, v, a = field(space, 0.3), ufl.TestFunction(space), field(space, 1.0)
    form = ((a + u**2) * inner(grad(u), grad(v)) - v.dx(0)) * dx
    F = pl.PDEOperator(form, u, a, nullspace="auto")
    solution = F(a)
    assert abs(F.codomain.inner(solution, a)) < 1e-12
    solution.x.array[:] += solution.x.array**3 / 3
    assert gap(solution, lambda x: x[0] - 0.5) < 1e-10
    assert pl.check_derivative(F)


def test_modes_given_as_functions():
    domain = unit_mesh(5)
    p = neumann(domain)
    one, slope = (field(p.u.function_space, f) for f in (1.0, lambda x: x[0]))
    F = pl.PDEOperator(p.form, p.u, p.a, nullspace=[one])
    assert gap(F(p.a), lambda x: x[0] - 0.5) < 1e-11
    with pytest.raises(pl.InputError, match="not free modes"):
        pl.PDEOperator(p.form, p.u, p.a, nullspace=[one, slope])(p.a)
    other = fem.Function(fem.functionspace(domain, ("DG", 0)))
    for bad, message in [
        ("rigid", "must be"),
        ([], "must be"),
        ([other], "state's space"),
        ([one, one], "independent"),
    ]:
        with pytest.raises(pl.InputError, match=message):
            pl.PDEOperator(p.form, p.u, p.a, nullspace=bad)


def test_a_system_shares_a_matrix_only_under_the_same_null_space():
    p = neumann(unit_mesh(5))
    operators = [
        pl.PDEOperator(p.form, p.u, p.a, nullspace=n) for n in ("balance", "balance", "auto")
    ]
    system = pl.System(operators)
    assert all(gap(u, lambda x: x[0] - 0.5) < 1e-11 for u in system(p.a))
    assert len({id(F.residual.jacobian) for F in operators}) == 2
    p.f.value = 1.0
    with pytest.raises(pl.InputError, match="incompatible"):
        system(p.a)


def test_recovers_a_conductivity_with_inexact_solves():
    p = neumann(unit_mesh(100))
    observation = pl.PointObservation(p.u.function_space, sensors(200))
    F = pl.PDEOperator(p.form, p.u, p.a, observation=observation, nullspace="auto")
    truth = field(p.a.function_space, lambda x: 1 + bump(x))
    level = 0.05 * F.codomain.distance(F(truth), F(p.a))
    data = pl.add_noise(F.codomain, F(truth), level)
    result = pl.landweber(F, data, noise_level=level, penalty=pl.Smoothness())
    assert result.status == "converged"
    assert F.domain.distance(result.x, truth) < 0.6 * F.domain.distance(p.a, truth)
