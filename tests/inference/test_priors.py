"""Priors are what they say, and learn what is left out."""

import pickle

import pdeland as pl

import numpy as np
import pytest
import scipy.sparse as sp
import ufl
from dense import conductivity, error, hill, noisy, posterior, source_problem
from dolfinx import fem
from problems import field, sensors, unit_mesh
from scipy.sparse.linalg import aslinearoperator
from scipy.special import gamma, kv


def pointwise(V, points):
    """F reads the unknown itself at points."""
    u, x, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    return pl.PDEOperator((u - x) * v * ufl.dx, u, x, observation=pl.PointObservation(V, points))


def correlation(distance, nu):
    scaled = np.sqrt(2 * nu) * np.maximum(distance, 1e-12)
    return 2 ** (1 - nu) / gamma(nu) * scaled**nu * kv(nu, scaled)


@pytest.mark.parametrize(
    ("order", "stretch", "angle"), [(2, 1, None), (1.5, 1, None), (3, 1, None), (4, 3, 30)]
)
def test_one_exact_reading_draws_the_matern_covariance(order, stretch, angle):
    V = fem.functionspace(pl.box_mesh([[0, 0], [300, 300]], 30).mesh, ("P", 1))
    given = pl.Matern(5, 2, 30, order, stretch, angle)
    result = pl.invert(pointwise(V, [[150, 150]]), [6.0], prior=given, noise=pl.Noise(1e-3))
    turn, offsets = np.radians(angle or 0), V.tabulate_dof_coordinates()[:, :2] - 150
    along, across = offsets @ [np.cos(turn), np.sin(turn)], offsets @ [-np.sin(turn), np.cos(turn)]
    expected = correlation(np.hypot(along / stretch, across) / 30, order - 1)
    assert np.abs(result.x.x.array - 5 - expected).max() < 0.08
    std = result.uncertainty().std.x.array
    np.testing.assert_allclose(std, 2 * np.sqrt(1 - (result.x.x.array - 5) ** 2), atol=0.01)
    assert (result.prior.std, result.prior.length, result.prior.order) == (2, 30, order)


def test_what_is_left_out_of_a_field_and_its_noise_is_learnt():
    V, generator = fem.functionspace(unit_mesh(24), ("P", 1)), np.random.default_rng(0)
    # The truth is drawn on the mesh, since detail between its nodes would count as noise.
    offsets = (nodes := V.tabulate_dof_coordinates()[:, :2])[:, None] - nodes
    along, across = offsets @ [0.8, -0.6], offsets @ [0.6, 0.8]
    covariance = 9 * correlation(np.hypot(along / 4, across) / 0.15, 1.5)
    F, truth = pointwise(V, sensors(300)), fem.Function(V)
    truth.x.array[:] = 100 + np.linalg.cholesky(covariance) @ generator.normal(size=len(nodes))
    data = F(truth) + 0.1 * generator.normal(size=300)
    result = pl.invert(F, data, prior=pl.Matern())
    found = result.prior
    assert found.angle == pytest.approx(-37, abs=10) and found.stretch > 2
    assert found.order == pytest.approx(2.5, abs=0.5)
    assert result.noise.std == pytest.approx(0.1, rel=0.25)
    told = pl.invert(F, data, prior=pl.Matern(100, 3, 0.15, 2.5, 4, -37), noise_std=0.1)
    assert F.domain.distance(result.x, truth) < 1.1 * F.domain.distance(told.x, truth)
    assert "Matérn field" in str(found) and "stretched" in str(found)


def test_a_learnt_prior_and_noise_give_the_same_posterior_again_also_when_pickled():
    p = source_problem()
    data, std = noisy(p, hill(p.points))
    first = pl.invert(p.F, data, noise_std=std, lower=0)
    prior, noise = pickle.loads(pickle.dumps([first.prior, first.noise]))
    second = pl.invert(p.F, data, prior=prior, noise=noise, lower=0)
    deviations = first.uncertainty().std.x.array
    assert np.abs((second.x.x.array - first.x.x.array) / deviations).max() < 0.05
    np.testing.assert_allclose(second.uncertainty().std.x.array, deviations, rtol=0.02)
    assert str(second.prior) == str(first.prior) and second.prior.weights == first.prior.weights


def test_a_restart_the_readings_order_and_their_unit_change_next_to_nothing():
    F, _, data = conductivity()
    first = pl.invert(F, data, noise_std=1e-3, x0=0.0)
    order, std = np.random.default_rng(0).permutation(len(data)), first.uncertainty().std.x.array
    shuffled = pl.Combined(F, 1e6 * np.eye(len(data))[order])
    for other in (
        pl.invert(F, data, noise_std=1e-3, x0=first.x),
        pl.invert(F, data, noise_std=1e-3, x0=-9.0),
        pl.invert(F, data, noise_std=1e-3, x0=9.0),
        pl.invert(shuffled, 1e6 * data[order], noise_std=1e3, x0=0.0),
    ):
        assert other.grade == first.grade
        assert F.domain.norm((other.x.x.array - first.x.x.array) / std) < 0.05
        assert F.domain.norm(other.uncertainty().std.x.array / std - 1) < 0.05


class Gaussian(pl.Prior):
    mean = 0.2

    def covariance(self, rows, grid):
        return rows @ self.matrix(grid.points)

    @staticmethod
    def matrix(points):
        return np.exp(-np.sum((points[:, None] - points) ** 2, axis=2) / 0.05)


def test_a_prior_of_your_own_and_each_form_of_a_covariance_match_dense_algebra():
    p = source_problem()
    (data, std), matrix = noisy(p, hill(p.points)), Gaussian.matrix(p.points)
    mean, after, _ = posterior(p, matrix, data - 0.2 * p.J.sum(axis=1), std)
    forms = matrix, sp.csr_array(matrix), aslinearoperator(matrix)
    for given in Gaussian(), *(pl.Normal(0.2, covariance=form) for form in forms):
        result = pl.invert(p.F, data, prior=given, noise=pl.Noise(std))
        assert error(p, result.x, mean + 0.2) < 1e-3
        np.testing.assert_allclose(result.uncertainty().std.x.array, np.diag(after) ** 0.5, 0.01)


def test_an_average_with_given_weights_is_the_mixture_of_its_members():
    p = source_problem()
    data, std = noisy(p, hill(p.points))
    members = [pl.Matern(0, 1, 0.1, 2, 1), pl.Matern(0, 0.3, 0.5, 4, 1)]
    *each, both = (
        pl.invert(p.F, data, prior=own, noise=pl.Noise(std))
        for own in (*members, pl.Average(members, [1, 3]))
    )
    x, weights = np.array([own.x.x.array for own in each]), np.array([0.25, 0.75])
    variances = np.array([own.uncertainty().std.x.array ** 2 for own in each])
    expected = np.sqrt(weights @ (variances + (x - weights @ x) ** 2))
    assert np.abs((both.x.x.array - weights @ x) / expected).max() < 0.02
    np.testing.assert_allclose(both.uncertainty().std.x.array, expected, rtol=0.02)


def test_the_mode_within_bounds_is_that_of_a_dense_solver():
    from scipy.optimize import lsq_linear

    generator = np.random.default_rng(0)
    A, data = generator.normal(size=(30, 8)), generator.normal(size=30)
    given = {"prior": pl.Normal(0.0, 2.0), "noise": pl.Noise(1), "lower": -0.1, "upper": 0.2}
    expected = lsq_linear(np.vstack([A, np.eye(8) / 2]), [*data, *np.zeros(8)], (-0.1, 0.2), "bvls")
    result = pl.invert(pl.MatrixOperator(A), data, **given)
    np.testing.assert_allclose(result.x, expected.x, atol=1e-6)
    assert expected.active_mask.any() and "has ended at" in result.concerns[0]


def test_a_level_that_no_reading_sees_stays_at_the_start_and_stays_uncertain():
    domain = pl.box_mesh([[0, 0], [1, 1]], 8)
    V = fem.functionspace(domain.mesh, ("P", 1))
    u, a, v = fem.Function(V), field(V, 1.0), ufl.TestFunction(V)
    bcs = [
        fem.dirichletbc(value, fem.locate_dofs_topological(V, 1, domain.facets(side)), V)
        for value, side in ((0.0, "left"), (1.0, "right"))
    ]
    form, observation = pl.diffusion_residual(u, v, a=a), pl.PointObservation(V, sensors(40))
    F = pl.LogScale(pl.PDEOperator(form, u, a, bcs=bcs, observation=observation))
    data = F(field(V, lambda x: 2 + np.sin(4 * x[0]))) + 1e-3 * np.cos(np.arange(40) ** 2)
    result = pl.invert(F, data, noise_std=1e-3)
    assert abs(F.domain.integral(result.x.x.array)) < 1e-3
    assert result.uncertainty().std.x.array.min() > 2
    assert result.grade == "doubtful" and "hardly fix the level" in result.concerns[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda: {"prior": pl.Matern(length=-1)}, "greater than 0"),
        (lambda: {"prior": pl.Matern(order=9)}, "from 1 to 8"),
        (lambda: {"prior": pl.Matern(stretch=0.5)}, "at least 1"),
        (lambda: {"prior": pl.Matern(stretch=1, angle=3)}, "no effect"),
        (lambda: {"prior": pl.Matern(angle=(10, 20))}, "two angles a solid"),
        (lambda: {"prior": pl.Matern(mean=np.nan)}, "NaN"),
        (lambda: {"prior": pl.Normal(0, 0)}, "above 0"),
        (lambda: {"prior": pl.Normal(0, 1, np.eye(3))}, "not both"),
        (lambda: {"prior": pl.Normal(0, covariance=np.eye(3))}, "has 3 rows"),
        (lambda: {"prior": pl.Normal(0, covariance=np.tri(3))}, "symmetric"),
        (lambda: {"prior": pl.Normal(0, covariance=1 - np.eye(3))}, "negative eigenvalue"),
        (lambda: {"prior": pl.Average([pl.Edges()], [1, 2])}, "needs 1 weights"),
        (lambda: {"prior": pl.Prior()}, "needs the method covariance"),
        (lambda: {"prior": "matern"}, "must be a Prior"),
        (lambda: {"prior": pl.Matern(), "penalty": "tv"}, "not both"),
        (lambda: {"noise": 0.1}, "must be a Noise"),
        (lambda: {"noise": pl.Noise(1), "noise_std": 1}, "not both"),
        (lambda: {"noise": pl.Noise(-1)}, "above 0"),
        (lambda: {"noise": pl.Noise(confidence=3)}, "nothing is learnt"),
        (lambda: {"noise": pl.Noise(covariance=np.eye(3))}, "there are 120 readings"),
        (lambda: {"noise": pl.Noise(covariance=np.ones((120, 120)))}, "singular"),
        (lambda: {"noise": pl.Noise(covariance=np.eye(120)), "robust": True}, "independent"),
    ],
)
def test_a_bad_prior_or_noise_is_refused(options, message):
    p = source_problem()
    with pytest.raises(pl.InputError, match=message):
        pl.invert(p.F, noisy(p, hill(p.points))[0], **options())


def test_an_outlier_leaves_its_neighbours_trusted_also_if_the_sketch_holds_all_readings():
    p = source_problem(count=40)
    data, std = noisy(p, hill(p.points), share=0.005)
    data[[5, 20]] += std * np.array([150, -2500])
    assert pl.invert(p.F, data, noise=pl.Noise(std, robust=True)).distrusted == (5, 20)


def test_each_component_of_a_vector_has_its_own_size():
    V = fem.functionspace(unit_mesh(8), ("P", 1, (2,)))
    u, x, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    observation = pl.PointObservation(V, sensors(30))
    F = pl.PDEOperator(ufl.inner(u - x, v) * ufl.dx, u, x, observation=observation)
    truth = field(V, lambda x: np.array([100 * np.sin(5 * x[0] * x[1]), np.cos(4 * x[0] + x[1])]))
    data = F(truth) + 0.01 * np.random.default_rng(0).normal(size=(30, 2))
    result = pl.invert(F, data, noise_std=0.01, prior=pl.Matern())
    errors, std = result.x.x.array - truth.x.array, result.uncertainty().std.x.array
    ratios = [np.linalg.norm(std[i::2]) / np.linalg.norm(errors[i::2]) for i in range(2)]
    assert min(ratios) > 0.5 and max(ratios) < 5


def test_a_pattern_that_was_learnt_on_one_mesh_is_refused_on_another():
    p, other = source_problem(), source_problem(cells=8)
    data, std = noisy(p, hill(p.points))
    learnt = pl.invert(p.F, data, noise_std=std, prior=pl.Edges()).prior
    with pytest.raises(pl.InputError, match="another mesh"):
        pl.invert(other.F, data, noise_std=std, prior=learnt)
