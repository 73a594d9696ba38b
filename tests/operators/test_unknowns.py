"""Several unknowns, unknowns on a boundary or in time, and observed expressions."""

import pdeland as pl
from pdeland.operators.base import Tangent

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from problems import dirichlet, field, jittered, left, model, sensors, tagged, unit_mesh
from ufl import ds, dx, grad, inner


def right(x):
    return np.isclose(x[0], 1)


@pytest.fixture(scope="module")
def rod():
    """−(a u′)′ = 0 with u(0) = g and a u′(1) + h u(1) = 0, so that u = g (1 − h x/(a + h))."""
    space = fem.functionspace(unit_mesh(6, "interval"), ("P", 1))
    u, v, a = fem.Function(space), ufl.TestFunction(space), field(space, 1.0)
    h, g = fem.Constant(space.mesh, 1.0), fem.Constant(space.mesh, 1.0)
    end = ds(1, subdomain_data=tagged(space.mesh, 0, right))
    form = a * u.dx(0) * v.dx(0) * dx + h * u * v * end

    def operator(unknowns, observation):
        bcs = [dirichlet(space, g, left)]
        return pl.PDEOperator(form, u, unknowns, bcs=bcs, observation=observation)

    return operator, u, v, a, h, g, end


def test_a_field_a_number_and_a_dirichlet_value_together(rod):
    operator, u, _, a, h, g, _ = rod
    points, truth = np.array([0.1, 0.45, 0.8]), [field(a.function_space, 2.0), 3.0, 5.0]
    F = operator([a, h, g], pl.PointObservation(a * u**2, points))
    np.testing.assert_allclose(F(truth), 2 * (5 - 3 * points) ** 2)
    assert (F.domain.dimension, h.value, g.value) == (9, 1, 1)
    assert F.domain.norm(truth) ** 2 == pytest.approx(4 + 9 + 25)
    G = pl.Weighted(pl.Restricted(pl.LogScale(F, parts=[0, 1]), [a, 0, 1]), [a, 2.0, 3.0])
    assert G.physical([a, 7.0, -4.0])[1:] == [1.0, -4.0]
    assert pl.check_derivative(F, truth) and pl.check_derivative(G)
    at = pl.Combined(pl.Pointwise(G, np.log), sensors(2, 3)).tangent(G.start())
    gradients = at.adjoints(np.eye(2))
    np.testing.assert_allclose(gradients, [at.adjoint(w) for w in np.eye(2)], atol=1e-12)
    np.testing.assert_allclose(at.derivatives(gradients), [at.derivative(h) for h in gradients])


def test_a_reading_of_weight_zero_may_be_undefined(rod):
    operator, u, _, a, _, g, _ = rod
    logarithm = pl.PointObservation(ufl.ln(g - u), [0.0, 0.5], weights=[0, 1])
    assert pl.check_derivative(operator(a, logarithm))
    with pytest.raises(pl.SolverError, match="NaN or infinite"):
        operator(a, pl.PointObservation(ufl.ln(-u), [0.5]))(a)


def test_one_number_is_found(rod):
    operator, u, _, _, h, _, _ = rod
    F = operator(h, pl.PointObservation(u.function_space, [1.0]))
    assert pl.landweber(F, np.array([0.25]), noise_level=1e-9).x == pytest.approx(3)


def test_functionals_follow_the_unknowns_and_the_knowns(rod):
    operator, u, v, a, h, _, end = rod
    fluxes = [a * v.dx(0) * end, a * u.dx(0) * end, h * v * end, u**2 * dx]
    F, two = operator(a, pl.FunctionalObservation(fluxes)), field(a.function_space, 2.0)
    np.testing.assert_allclose(F(two), [-2 / 3, -2 / 3, 2 / 3, 19 / 27])
    h.value = 2
    np.testing.assert_allclose(F(two), [-1, -1, 1, 7 / 12])
    h.value = 1
    assert pl.check_derivative(F)


def test_a_symmetric_tensor_a_vector_and_a_dirichlet_field():
    domain = unit_mesh(4)
    space, element = fem.functionspace(domain, ("P", 1)), basix.ufl.element
    tensors = fem.functionspace(domain, element("DG", "triangle", 0, shape=(2, 2), symmetry=True))
    u, v, K = fem.Function(space), ufl.TestFunction(space), fem.Function(tensors)
    K.x.array.reshape(-1, 3)[:] = 2, 0.5, 1
    wind, edge = fem.Constant(domain, (3.0, 0.0)), field(space, lambda x: x[1])
    form = (inner(K * grad(u), grad(v)) + inner(wind, grad(u)) * v) * dx
    flux = pl.FieldObservation(K * grad(u))
    F = pl.PDEOperator(form, u, [K, wind, edge], bcs=[dirichlet(space, edge)], observation=flux)
    np.testing.assert_allclose(
        F([K, [3, 0], edge]).x.array.reshape(-1, 2) - [0.5, 1], 0, atol=1e-12
    )
    assert F.domain.parts[0].norm(K) ** 2 == pytest.approx(5.5)
    assert pl.check_derivative(F)


def test_a_robin_coefficient_on_a_mesh_of_facets():
    domain = unit_mesh(4)
    tags = tagged(domain, 1, right)
    side, facet_map = mesh.create_submesh(domain, 1, tags.indices)[:2]
    space, h = fem.functionspace(domain, ("P", 1)), field(fem.functionspace(side, ("P", 1)), 3.0)
    u, v, end = (
        fem.Function(space),
        ufl.TestFunction(space),
        ds(1, domain=domain, subdomain_data=tags),
    )
    flux = pl.FieldObservation(inner(grad(u), ufl.FacetNormal(domain)), end)
    F = pl.PDEOperator(
        inner(grad(u), grad(v)) * dx + h * u * v * end,
        u,
        h,
        bcs=[dirichlet(space, 1.0, left)],
        observation=flux,
        entity_maps=[facet_map],
    )
    np.testing.assert_allclose(F(h).x.array, -0.75)
    assert pl.check_derivative(F)


def test_histories_of_a_point_source_and_of_a_dirichlet_value():
    space = fem.functionspace(unit_mesh(6, "interval"), ("P", 1))
    u, before, v, a = (
        fem.Function(space),
        fem.Function(space),
        ufl.TestFunction(space),
        field(space, 1.0),
    )
    q, g, t = (fem.Constant(space.mesh, 1.0) for _ in range(3))
    form = ((u - before) * 4 * v + a * u.dx(0) * v.dx(0)) * dx - pl.point_load(v, 0.3, q)
    times, source = np.linspace(0, 1, 5), pl.History(q, [0, 0.5, 1])
    heat = pl.FunctionalObservation([u * dx, t * q * a * dx])
    options = {"times": times, "time": t, "observation": heat, "observation_times": times}
    F = pl.TimeDependentOperator(form, u, before, [source, a, before], **options)
    strengths = np.array([2, 3, 4, 2, 0])
    expected = [np.cumsum([0, *strengths[1:]]) / 4, times * strengths]
    np.testing.assert_allclose(F([[2, 4, 0], a, before]).T, expected, atol=1e-12)
    source.interpolate(lambda x: 1 + x[0])
    np.testing.assert_allclose(source.values(), [1, 1.5, 2])
    assert pl.check_derivative(F)
    rate = pl.PointObservation(4 * (u - before), [0.0, 0.5])
    bcs = [dirichlet(space, g, left)]
    G = pl.TimeDependentOperator(
        form, u, before, [pl.History(g, times), a], times=times, bcs=bcs, observation=rate
    )
    np.testing.assert_allclose(G([times**2, a])[:, 0], times[1:] + times[:-1])
    assert pl.check_derivative(G)


@pytest.mark.parametrize("cell", ["quadrilateral", "tetrahedron"])
def test_expressions_at_points_match_closed_forms(cell):
    domain = jittered(unit_mesh(3, cell), 0.05)
    dimension, at = domain.geometry.dim, ufl.SpatialCoordinate(domain)
    u = field(fem.functionspace(domain, ("P", 2)), lambda x: x[0] * x[1])
    w = field(fem.functionspace(domain, ("N1curl", 2)), lambda x: x[:dimension][::-1] * 0 + 2)
    points = sensors(20, dimension)
    x, y = points.T[:2]
    cases = [
        (grad(grad(u))[0, 1] + ufl.exp(u) * u.dx(1), 1 + np.exp(x * y) * x),
        (
            ufl.conditional(at[0] < 0.5, abs(w[1] * -u), ufl.sqrt(u)),
            np.where(x < 0.5, 2 * x * y, np.sqrt(x * y)),
        ),
    ]
    for expression, expected in cases:
        np.testing.assert_allclose(pl.PointObservation(expression, points)(), expected)


def test_point_forces_do_the_work_of_the_displacements_there():
    space = fem.functionspace(jittered(unit_mesh(3, "quadrilateral"), 0.08), ("P", 2, (2,)))
    u, points, forces = field(space, lambda x: np.sin(3 * x[:2])), sensors(3), sensors(3, seed=1)
    work = pl.FunctionalObservation([pl.point_load(ufl.TestFunction(space), points, forces)])(u)
    assert work == pytest.approx(np.sum(forces * pl.PointObservation(space, points)(u)), rel=1e-12)


@pytest.mark.parametrize("observation", ["points", "boundary"])
def test_the_logarithm_of_the_data(observation):
    p = model("diffusion", unit_mesh(6), observation=observation)
    F, counted = pl.Pointwise(pl.System([p.F, p.F]), np.log), p.F.codomain.counted
    logarithm, plain = (p.F.codomain.array(y)[counted] for y in (F(p.x)[1], p.F(p.x)))
    np.testing.assert_allclose(logarithm, np.log(plain))
    assert pl.check_derivative(F) and len(F.equations) == 2


def test_a_dense_jacobian_passes_through_every_wrapper():
    matrix, x = sensors(4, 3), np.array([0.1, 0.2, 0.3])
    inner_map = pl.MatrixOperator(matrix)
    inner_map.tangent = lambda x, accuracy=None: Tangent(
        matrix @ x, lambda h: matrix @ h, lambda w: w @ matrix, matrix=lambda: matrix
    )
    at = pl.Combined(pl.Pointwise(pl.LogScale(inner_map), np.log), sensors(2, 4)).tangent(x)
    np.testing.assert_allclose(at.matrix(), np.transpose([at.derivative(h) for h in np.eye(3)]))
    both = pl.Combined(pl.System([inner_map, inner_map]), np.hstack([np.eye(4), np.eye(4)]))
    np.testing.assert_allclose(both(x), 2 * matrix @ x)
