from types import SimpleNamespace

import pdeland as pl

import numpy as np
import pytest
import scipy.sparse as sp
import ufl
from dolfinx import fem, mesh
from problems import (
    DIMENSIONS,
    FORMS,
    dirichlet,
    field,
    jittered,
    left,
    model,
    sensors,
    tagged,
    unit_mesh,
    zero_mean_problem,
)
from scipy.sparse.linalg import aslinearoperator
from ufl import ds, dx, grad, inner


def assert_second_order(operator):
    check = pl.check_derivative(operator)
    assert check.adjoint_error < 1e-9
    assert check.taylor_order == (np.inf if operator.is_linear else pytest.approx(2, abs=0.1))


@pytest.mark.parametrize("observation", ["field", "subdomain", "boundary", "points", "functionals"])
@pytest.mark.parametrize("name", FORMS)
def test_adjoint_and_taylor_for_every_form_and_observation(name, observation):
    assert_second_order(model(name, unit_mesh(6), observation=observation).F)


@pytest.mark.parametrize(("degree", "unknown"), [(1, ("P", 1)), (2, ("DG", 0))])
@pytest.mark.parametrize("cell", DIMENSIONS)
def test_adjoint_and_taylor_on_every_cell(cell, degree, unknown):
    domain = jittered(unit_mesh(3, cell), 0.05)
    assert_second_order(
        model("diffusion", domain, degree=degree, unknown=unknown, observation="points").F
    )


@pytest.mark.parametrize("name", ["reaction", "advection", "quasilinear"])
@pytest.mark.parametrize("shake", [0, 0.03], ids=["geometric", "algebraic"])
def test_adjoint_and_taylor_under_multigrid(name, shake):
    assert_second_order(model(name, jittered(unit_mesh(40), shake)).F)


def test_adjoint_and_taylor_of_transforms_and_blocks():
    problem = model("diffusion", unit_mesh(6), observation="points")
    inside = field(problem.x.function_space, lambda x: 1.0 * (x[0] > 0.4))
    assert_second_order(pl.LogScale(problem.F))
    assert_second_order(pl.Weighted(pl.Restricted(pl.LogScale(problem.F), inside), problem.x))
    assert_second_order(zero_mean_problem(unit_mesh(6)))


def test_parameter_on_a_submesh():
    domain = unit_mesh(6)
    tags = tagged(domain, 2, lambda x: x[0] > 0.49)
    part, cell_map, _, _ = mesh.create_submesh(domain, 2, tags.indices)
    space, c = fem.functionspace(domain, ("P", 1)), field(fem.functionspace(part, ("P", 1)), 2.0)
    u, v, measure = (
        fem.Function(space),
        ufl.TestFunction(space),
        ufl.Measure("dx", domain, subdomain_data=tags),
    )
    residual = (inner(grad(u), grad(v)) - v) * measure + c * u * v * measure(1)
    assert_second_order(pl.PDEOperator(residual, u, c, entity_maps=[cell_map]))


@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_mixed_boundary_conditions_give_the_closed_form(cell):
    # u = 1 + x² has −Δu + 2u = 2x², u = 1 on the left, and ∂u/∂n + 3u = 8 on the right.
    domain = unit_mesh(3, cell)
    space, c = fem.functionspace(domain, ("P", 2)), field(fem.functionspace(domain, ("DG", 0)), 2.0)
    u, v, x = fem.Function(space), ufl.TestFunction(space), ufl.SpatialCoordinate(domain)[0]
    right = ds(
        subdomain_data=tagged(domain, domain.topology.dim - 1, lambda p: np.isclose(p[0], 1))
    )(1)
    residual = (inner(grad(u), grad(v)) + c * u * v - 2 * x**2 * v) * dx + (3 * u - 8) * v * right
    points = sensors(20, domain.topology.dim)
    F = pl.PDEOperator(
        residual,
        u,
        c,
        bcs=[dirichlet(space, 1.0, left)],
        observation=pl.PointObservation(space, points),
    )
    np.testing.assert_allclose(F(c), 1 + points[:, 0] ** 2, rtol=1e-11)


def test_newton_needs_its_line_search_and_finds_the_closed_form():
    # From u = 30, full Newton steps on atan(u) = 1 diverge.
    space = fem.functionspace(unit_mesh(4), ("P", 1))
    u, x, v = field(space, 30.0), field(space, 1.0), ufl.TestFunction(space)
    F = pl.PDEOperator((inner(grad(u), grad(v)) + (ufl.atan(u) - x) * v) * dx, u, x)
    np.testing.assert_allclose(F(x).x.array, np.tan(1), rtol=1e-10)


def test_field_norms_are_integrals_over_the_observed_part():
    expected = {"field": 1 / 3, "subdomain": 7 / 24, "boundary": 1}
    for kind, square in expected.items():
        F = model("reaction", unit_mesh(6), observation=kind).F
        ramp = field(F.observation.function_space, lambda x: x[0])
        assert F.codomain.norm(ramp) ** 2 == pytest.approx(square)


@pytest.mark.parametrize("name", ["reaction", "source"])
def test_results_and_inputs_survive_later_calls(name):
    p = model(name, unit_mesh(6))
    before = p.u.x.array.copy(), p.x.x.array.copy()
    first, h = p.F.linearize(p.x), field(p.x.function_space, lambda x: x[1])
    outputs = [first.value, first.derivative(h), first.adjoint(h)]
    copies = [output.x.array.copy() for output in outputs]
    p.k.value = 3.0
    p.F.linearize(h).adjoint(h)
    for output, again, copy in zip(
        outputs, [first.value, first.derivative(h), first.adjoint(h)], copies, strict=True
    ):
        np.testing.assert_array_equal(output.x.array, copy)
        np.testing.assert_allclose(again.x.array, copy, atol=1e-12)
    np.testing.assert_array_equal(before, (p.u.x.array, p.x.x.array))
    assert p.k.value == 3.0


@pytest.mark.parametrize("cell", DIMENSIONS)
@pytest.mark.parametrize("length", [1e-6, 1e6])
def test_points_are_found_in_any_units(cell, length):
    domain = jittered(unit_mesh(4, cell), 0.05)
    domain.geometry.x[:] *= length
    space, dimension = fem.functionspace(domain, ("P", 1)), DIMENSIONS[cell]
    points = np.vstack([sensors(50, dimension), np.zeros(dimension), np.full(dimension, 1.002)])
    observation = pl.PointObservation(space, points * length)
    readings = observation(field(space, lambda x: x[0] / length))
    np.testing.assert_allclose(readings, np.minimum(points[:, 0], 1), atol=1e-10)
    assert observation.moved.tolist() == [51]
    with pytest.raises(pl.InputError, match=r"point 1 at .* same units"):
        pl.PointObservation(space, np.array([[0.5] * dimension, [1.5] * dimension]) * length)


def test_the_check_catches_a_wrong_adjoint_and_a_wrong_derivative():
    class Euclidean:
        inner, norm = staticmethod(np.dot), staticmethod(np.linalg.norm)

    class Squares:
        domain = codomain = Euclidean()

        def __init__(self, forward, backward):
            self.factors = forward, backward

        def __call__(self, x):
            return x**2

        def linearize(self, x):

            forward, backward = self.factors
            return SimpleNamespace(
                value=x**2, derivative=lambda h: forward * x * h, adjoint=lambda w: backward * x * w
            )

    x = np.linspace(1, 2, 5)
    assert pl.check_derivative(Squares(2, 2), x)
    assert pl.check_derivative(Squares(2, 2.001), x).adjoint_error > 1e-5
    assert pl.check_derivative(Squares(2.01, 2.01), x).taylor_order < 1.2
    result = pl.landweber(Squares(2, 2), x**2, noise_level=1e-8, x0=x + 0.05)
    np.testing.assert_allclose(result.x, x, atol=1e-8)


def test_mistakes_in_the_problem_are_named():
    p = model("reaction", unit_mesh(4))
    space, other = p.u.function_space, fem.functionspace(p.u.function_space.mesh, ("P", 2))
    trial = ufl.replace(p.form, {p.u: ufl.TrialFunction(space)})
    mistakes = {
        "no trial function": lambda: pl.PDEOperator(trial, p.u, p.x),
        "does not contain the parameter": lambda: pl.PDEOperator(p.form, p.u, fem.Function(space)),
        "does not depend on the state": lambda: pl.PDEOperator(p.form, fem.Function(space), p.x),
        "P1, Q1 or DG0": lambda: pl.PDEOperator(p.form, p.u, fem.Function(other)),
        "not the state's": lambda: pl.PDEOperator(p.form, p.u, p.x, bcs=[dirichlet(other, 0.0)]),
        "Dirichlet value": lambda: pl.PDEOperator(
            p.form, p.u, p.x, bcs=[dirichlet(p.x.function_space, p.x)]
        ),
        "Interpolate it first": lambda: p.F(fem.Function(other)),
        "NaN": lambda: p.F(field(space, np.nan)),
    }
    for message, mistake in mistakes.items():
        with pytest.raises(pl.InputError, match=message):
            mistake()
    space.mesh.geometry.x[:] *= 2
    with pytest.raises(pl.InputError, match="mesh has moved"):
        p.F(p.x)


def test_matrices_and_kernels():

    generator = np.random.default_rng(0)
    matrix, x = generator.normal(size=(7, 5)), generator.normal(size=5)
    for given in (matrix, sp.csr_array(matrix), aslinearoperator(matrix)):
        F = pl.MatrixOperator(given, domain_weights=1 + x**2, codomain_weights=np.arange(7.0))
        np.testing.assert_allclose(F(x), matrix @ x)
        assert pl.check_derivative(F, x)
    t, s = np.linspace(0, 1, 801), np.linspace(0, 2, 300)
    smooth = pl.IntegralOperator(lambda s, t: s * t + 1, t, s)
    np.testing.assert_allclose(smooth(t), s / 3 + 1 / 2, rtol=1e-6)
    rough = pl.IntegralOperator(lambda s, t: np.abs(s - t), t)
    np.testing.assert_allclose(rough(np.ones_like(t)), t**2 - t + 1 / 2, rtol=1e-12)
    assert pl.check_derivative(smooth, t)


@pytest.mark.parametrize("depth", [0, 1, 2])
def test_sensitivity_is_the_norm_of_each_column(depth):
    matrix = np.random.default_rng(0).normal(size=(30, 4)) * [1, 10, 100, 0]
    F = pl.MatrixOperator(matrix, codomain_weights=np.full(30, 4.0))
    for _ in range(depth):
        F = pl.System([F])
    estimate = pl.sensitivity(F, samples=2000)
    np.testing.assert_allclose(estimate, 2 * np.linalg.norm(matrix, axis=0), rtol=0.06)
