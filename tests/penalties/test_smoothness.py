import functools

import pdeland as pl
from pdeland.penalties.half_spaces import HalfSpaces
from pdeland.penalties.smoothness.multilevel import MultilevelActiveSet
from pdeland.penalties.smoothness.sobolev import Sobolev
from pdeland.solvers.linear.direct.substitution import BlockFactor
from pdeland.spaces.fields import FieldSpace

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from dolfinx import fem, mesh
from launch import ROOT, last_json, run_python
from problems import field, jittered, unit_mesh


def space_on(domain, element=("P", 1)):
    return FieldSpace(fem.functionspace(domain, element))


@functools.cache
def graded_space():
    domain = jittered(unit_mesh(7), 0.02)
    domain.geometry.x[:] = domain.geometry.x**2
    return space_on(domain)


def line(nodes):
    return pl.IntegralOperator(lambda s, t: 1 + 0 * s * t, nodes, [0, 1]).domain


def damping(space, mode, **options):
    """Return the factor by which the mirror map scales a mode of the Laplacian."""
    return space.dot(pl.Smoothness(0.1, **options).bind(space).mirror(mode), mode) / space.dot(
        mode, mode
    )


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("beta", [1e-3, 0.2])
def test_the_mirror_map_is_the_bounded_least_squares_solution(order, beta):
    space, generator = graded_space(), np.random.default_rng(order)
    upper = np.where(np.arange(space.size) == 7, 0.0, 0.4)
    R = pl.Smoothness(beta, order=order, lower=0, upper=upper).bind(space)
    first = pl.Smoothness(beta).bind(space)
    root = np.sqrt(space.weights)
    symmetric = root * np.array([first.subgradient(e) for e in np.diag(1 / root)])
    values, vectors = np.linalg.eigh(symmetric)
    for size in (1, 30, 1000):
        xi = size * space.random(generator)
        factor = (vectors * values ** (order / 2)).T * root
        target = (vectors / values ** (order / 2)).T @ (root * xi)
        best = np.zeros(space.size)
        best[upper > 0] = scipy.optimize.lsq_linear(
            factor[:, upper > 0], target, (0, 0.4), "bvls", tol=1e-15, max_iter=9999
        ).x
        np.testing.assert_allclose(R.mirror(xi), best, atol=1e-6)
        np.testing.assert_allclose(R.follow(xi), best, atol=1e-4)


@pytest.mark.parametrize("order", [1, 2])
def test_the_projection_meets_its_optimality_conditions(order):
    space, generator = graded_space(), np.random.default_rng(0)
    R = pl.Smoothness(0.02, order=order, lower=0).bind(space)
    xi, known = 5 * space.random(generator), HalfSpaces(space, 4)
    x = R.mirror(xi)  # The penalty has not seen this pair, as after loading a checkpoint.
    for row in space.random(generator) + np.array([space.random(generator) for _ in range(4)]):
        violations = known.add(row, R.dual_norm(row), x, 0.05)
    point = R.project(xi, x, known, violations)
    left = space.dots(known.rows, point.x) - known.limits
    np.testing.assert_allclose(point.x, R.mirror(xi - point.multipliers @ known.rows), atol=1e-6)
    np.testing.assert_allclose(np.minimum(-left, point.multipliers), 0, atol=1e-6)


@pytest.mark.parametrize(
    ("cell", "element"),
    [(cell, ("DG", 0)) for cell in ("interval", "triangle", "quadrilateral", "tetrahedron")]
    + [("triangle", ("P", 1))],
)
def test_modes_are_damped_as_in_the_continuum(cell, element):
    space = space_on(unit_mesh(8 if cell == "tetrahedron" else 16, cell), element)
    waves = 1 if cell == "interval" else 2
    mode = space.array(field(space.function_space, lambda x: np.cos(np.pi * x[:2]).prod(axis=0)))
    for order in (1, 2):
        expected = (1 + 0.1 * waves * np.pi**2) ** -order
        assert damping(space, mode, order=order) == pytest.approx(expected, rel=0.04)


def test_a_field_on_a_boundary_is_smoothed_along_it():
    domain = unit_mesh(16)
    wall = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[0], 1))
    for element in [("P", 1), ("DG", 0)]:
        space = space_on(mesh.create_submesh(domain, 1, wall)[0], element)
        mode = np.cos(np.pi * space.layout.coordinates[:, 1])
        assert damping(space, mode, order=2) == pytest.approx((1 + 0.1 * np.pi**2) ** -2, rel=0.01)


@pytest.mark.parametrize("element", [("P", 1, (2,)), ("DG", 0, (2, 2), True)])
def test_vectors_and_tensors_are_smoothed_by_component(element):
    domain = graded_space().function_space.mesh
    space, scalar = space_on(domain, element), space_on(domain, element[:2])
    xi = 9 * space.random(np.random.default_rng(0)).reshape(scalar.size, -1)
    for order in (1, 2):
        R = pl.Smoothness(0.01, order=order, lower=0)
        expected = np.column_stack([R.bind(scalar).mirror(column) for column in xi.T])
        np.testing.assert_allclose(R.bind(space).mirror(xi.ravel()), expected.ravel(), atol=1e-9)


def test_thousands_of_cells_across_the_length_lose_no_digits():
    nodes = np.linspace(0, 1, 2001)
    space = line(nodes)
    expected = (1 + 0.1 * np.pi**2) ** -2
    assert damping(space, np.cos(np.pi * nodes), order=4) == pytest.approx(expected**2, rel=4e-6)
    assert damping(space, np.cos(np.pi * nodes), order=2) == pytest.approx(expected, rel=2e-6)
    # A beam that leaves the floor at ½ without a kink, and has a natural end at 1.
    s = np.maximum(nodes - 0.5, 0)
    ends = [[np.polynomial.Polynomial.basis(k).deriv(d)(0.5) for k in (4, 5, 6)] for d in (1, 3, 0)]
    beam = np.polynomial.Polynomial([0, 0, 0, 0, *np.linalg.solve(ends, [0, 0, 1])])
    xi = np.where(s > 0, (beam - 0.2 * beam.deriv(2) + 0.01 * beam.deriv(4))(s), -5)
    x = pl.Smoothness(0.1, order=2, lower=0).bind(space).mirror(xi)
    np.testing.assert_allclose(x, beam(s), atol=2e-3)


def test_nodes_of_an_integral_operator_are_differenced_by_their_distances():
    uneven = np.linspace(0, 1, 200) ** 2
    expected = 1 / (1 + 0.1 * np.pi**2)
    assert damping(line(uneven), np.cos(np.pi * uneven)) == pytest.approx(expected, rel=1e-3)

    axes = np.linspace(0, 1, 7) ** 2, np.linspace(0, 2, 5)
    nodes = np.random.default_rng(0).permutation(np.dstack(np.meshgrid(*axes)).reshape(-1, 2))

    def plane(nodes):
        return pl.IntegralOperator(lambda s, t: (s * t).sum(-1), nodes, weights=2 / 35).domain

    ramp, space = nodes @ [3, 4], plane(nodes)
    variation = pl.TotalVariation(1).bind(space).value(ramp) - space.norm(ramp) ** 2 / 2
    assert variation == pytest.approx(5 * 2)
    for penalty in (pl.TotalVariation(), pl.Smoothness()):
        with pytest.raises(pl.InputError, match="which nodes are neighbours"):
            penalty.bind(plane(np.random.default_rng(0).random((35, 2))))


def test_the_default_length_ignores_padding():
    padded = unit_mesh(30)
    offsets = 2 * padded.geometry.x[:, :2] - 1
    padded.geometry.x[:, :2] = offsets / 2 * 50 ** np.maximum(5 * np.abs(offsets) - 4, 0)
    assert pl.Smoothness(order=2).bind(space_on(padded)).beta == pytest.approx(0.2**2, rel=0.2)
    assert pl.Smoothness(order=2).bind(graded_space()).extent == pytest.approx(1, rel=0.05)


def test_smooth_inverts_the_operator_in_a_weighted_space():
    plain, generator = graded_space(), np.random.default_rng(0)
    space = plain.with_weights(plain.weights * np.exp(plain.random(generator)))
    R = pl.Smoothness(0.05, order=2, lower=0).bind(space)
    a, b = rows = np.array([space.random(generator), space.random(generator)])
    covariance, root = R.smooth(rows, 2), R.smooth(rows, 1)
    np.testing.assert_allclose(R.subgradient(covariance[0]), a, atol=1e-6)
    assert space.dot(covariance[0], b) == pytest.approx(space.dot(*root))
    assert space.dot(a, R.steepest(a)) == pytest.approx(R.dual_norm(a))
    assert R.value(np.abs(R.steepest(a * a))) == pytest.approx(0.5)


@pytest.mark.parametrize(("order", "factorable"), [(1, True), (2, True), (2, False)])
@pytest.mark.parametrize("element", [("P", 1), ("DG", 0)])
def test_multigrid_agrees_with_exact_steps(element, order, factorable, monkeypatch):
    space = space_on(unit_mesh(32 if element[1] else 24), element)
    a, b = space.layout.coordinates.T
    xi = np.cos(5 * a) * np.cos(4 * b) + space.random(np.random.default_rng(0))

    def solved():
        R = pl.Smoothness(0.02, order=order, lower=0, upper=0.25 + a).bind(space)
        x, known = R.follow(xi), HalfSpaces(space, 3)
        for row in (np.cos(7 * a), np.sin(9 * a * b), b):
            violations = known.add(row, R.dual_norm(row), x, 0.01)
        moved, projected, _ = R.project(xi, x, known, violations)
        return x, projected, R.mirror(xi), R.mirror(moved), R.smooth(xi[None], 1)[0]

    x, projected, _, _, smoothed = solved()
    monkeypatch.setattr(MultilevelActiveSet, "_LARGEST_EXACT", 0)
    monkeypatch.setattr(Sobolev, "_LARGEST_FACTORED", (0, 10**6 if factorable else 500, 0))
    found = solved()
    assert space.distance(found[0], x) < 1e-2 * space.norm(x)
    assert space.distance(found[1], projected) < 0.1 * space.distance(projected, x)
    assert space.distance(found[1], found[3]) < 1e-2 * space.distance(projected, x)
    np.testing.assert_allclose([found[2], found[4]], [x, smoothed], atol=1e-7)


def test_results_do_not_depend_on_the_ranks():
    program = ROOT / "tests" / "programs" / "penalty_runs.py"
    serial, parallel = (last_json(run_python(program, ranks=ranks)) for ranks in (1, 2))
    for name, marks in serial.items():
        np.testing.assert_allclose(parallel[name], marks, atol=1e-7, err_msg=name)


@pytest.mark.parametrize("count", [1, 16, 37])
def test_substituting_side_by_side_solves_each_row(count):
    generator = np.random.default_rng(count)
    root = sp.random_array((60, 60), density=0.05, rng=generator)
    matrix, rows = root @ root.T + sp.eye_array(60), generator.normal(size=(count, 60))
    factor = BlockFactor(matrix)
    assert factor.is_available
    np.testing.assert_allclose(
        factor(rows), np.linalg.solve(matrix.toarray(), rows.T).T, atol=1e-12
    )
