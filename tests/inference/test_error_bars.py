"""The posterior against dense algebra, and its error bars against truths drawn from the prior."""

from types import SimpleNamespace

import pdeland as pl
from pdeland.inference.sketch import Sketch
from pdeland.spaces.arrays import ArraySpace

import numpy as np
import pytest
from dense import conductivity, hill, noisy, posterior, prior, source_problem


@pytest.fixture(scope="module")
def solved():
    p = source_problem(count=300)
    (data, std), before = noisy(p, hill(p.points)), 3 * prior(p, 0.15)
    result = pl.invert(p.F, data, prior=pl.Normal(0, covariance=before), noise=pl.Noise(std))
    return p, result, result.uncertainty(), before, *posterior(p, before, data, std)[:2]


def test_the_result_and_its_bars_are_those_of_the_dense_posterior(solved):
    p, result, bars, before, mean, after = solved
    std = np.sqrt(np.diag(after))
    assert np.abs((result.x.x.array - mean) / std).max() < 0.01
    np.testing.assert_allclose(bars.std.x.array, std, rtol=0.01)
    np.testing.assert_allclose(bars.upper.x.array - result.x.x.array, 1.96 * std, rtol=0.01)
    assert np.abs(bars.informed.x.array - (1 - np.diag(after) / np.diag(before))).max() < 0.01
    resolved = np.trace(p.J @ after @ p.J.T) / bars.noise_std**2
    assert bars.resolved == result.degrees_of_freedom == pytest.approx(resolved, rel=0.01)


def test_the_mean_of_a_region_and_samples_have_the_dense_deviation(solved):
    p, _, bars, _, mean, after = solved
    inside = 1.0 * (p.points[:, 0] < 0.3)
    weights = p.F.domain.weights * inside / p.F.domain.integral(inside)
    expected = weights @ mean, np.sqrt(weights @ after @ weights)
    assert bars.mean(inside) == pytest.approx(expected, rel=0.01)
    samples = np.array([bars.sample(seed).x.array for seed in range(100)])
    assert np.mean(samples.var(axis=0) / np.diag(after)) == pytest.approx(1, rel=0.1)
    assert np.array_equal(samples[3], bars.sample(3).x.array)


@pytest.mark.parametrize("seed", range(8))
def test_any_linear_problem_with_a_given_prior_and_noise_matches_dense_algebra(seed):
    generator = np.random.default_rng(seed)
    size, count = generator.choice([3, 10, 40, 150]), generator.choice([2, 30, 200])
    A, mean = (
        generator.normal(size=(count, size)) / (1 + np.arange(size)),
        generator.normal(size=size),
    )
    C, N = (np.cov(generator.normal(size=(n, 3 * n))) for n in (size, count))
    data = A @ generator.multivariate_normal(mean, C) + generator.multivariate_normal(
        0 * A[:, 0], N
    )
    result = pl.invert(
        pl.MatrixOperator(A),
        data,
        prior=pl.Normal(mean, covariance=C),
        noise=pl.Noise(covariance=N),
    )
    gain = np.linalg.solve(A @ C @ A.T + N, A @ C).T
    std = np.sqrt(np.diag(C - gain @ A @ C))
    assert np.abs((result.x - mean - gain @ (data - A @ mean)) / std).max() < 0.01
    np.testing.assert_allclose(result.uncertainty().std, std, rtol=0.01)


def test_samples_and_random_draws_give_nearly_the_exact_deviations(monkeypatch):
    p = source_problem()
    data, std = noisy(p, hill(p.points))
    exact = pl.invert(p.F, data, noise_std=std, penalty="smooth").uncertainty()
    samples = np.array([exact.sample(seed).x.array for seed in range(200)])
    assert np.mean(samples.var(axis=0) / exact.std.x.array**2) == pytest.approx(1, rel=0.15)
    monkeypatch.setattr("pdeland.inference.posterior.NormalPosterior.MOST_EXACT", (0, 0))
    ratios = (
        pl.invert(p.F, data, noise_std=std, penalty="smooth").uncertainty().std.x.array
        / exact.std.x.array
    )
    assert 0 < np.sqrt(np.mean((ratios - 1) ** 2)) < 0.05


def test_intervals_cover_truths_drawn_from_the_prior():
    p, generator, covered = source_problem(), np.random.default_rng(0), []
    for _ in range(12):
        truth = p.modes @ (generator.normal(size=len(p.values)) / (1 + 0.2**2 * p.values))
        data = p.J @ truth + 1e-3 * generator.normal(size=len(p.J))
        bars = pl.invert(p.F, data, noise_std=1e-3).uncertainty()
        covered.append((bars.lower.x.array <= truth) & (truth <= bars.upper.x.array))
    assert 0.9 <= np.mean(covered) <= 0.98


def test_intervals_are_physical_and_respect_the_bounds():
    F, truth, data = conductivity()
    result = pl.invert(F, data, noise_std=1e-3, lower=0, x0=0.0)
    bars, found, true = result.uncertainty(), np.exp(result.x.x.array), np.exp(truth.x.array)
    lower, upper = bars.lower.x.array, bars.upper.x.array
    assert (lower >= 1).all() and (lower <= found).all() and (found < upper).all()
    assert np.mean((lower <= true) & (true <= upper)) > 0.85
    assert 0.6 < F.domain.norm(bars.std) / F.domain.distance(result.x, truth) < 2
    assert bars.sample().x.array.min() >= 0


def test_fixed_entries_keep_their_values_in_the_result_the_bars_and_the_samples():
    p = source_problem()
    truth, inside = hill(p.points), p.points[:, 0] > 0.2
    data, std = noisy(p, truth * inside)
    held = np.where(inside, np.inf, 0)
    for result in (
        pl.invert(pl.Restricted(p.F, 1.0 * inside), data, noise_std=std),
        pl.invert(p.F, data, noise_std=std, lower=-held, upper=held, penalty="smooth"),
    ):
        bars = result.uncertainty()
        for field in result.x, bars.std, bars.lower, bars.upper, bars.informed, bars.sample():
            assert not field.x.array[~inside].any() and field.x.array[inside].all()
        assert bars.mean(1.0 * ~inside) == (0, 0)


def test_the_interval_of_a_square_holds_zero_if_its_root_may_have_either_sign():
    F = pl.ChangeOfVariable(pl.MatrixOperator(np.eye(2)), np.square, lambda x: 2 * x)
    result = pl.invert(F, np.array([4, 0.01]), noise=pl.Noise(0.1), x0=1.0)
    bars = result.uncertainty()
    assert bars.lower[1] < 0.01 < bars.upper[1] and 3.7 < bars.lower[0] < 4 < bars.upper[0] < 4.3


def test_a_run_of_landweber_has_error_bars_until_its_model_changes():
    from problems import model, unit_mesh

    q = model("linear source", unit_mesh(6), observation="points")
    data = pl.add_noise(q.F.codomain, q.F(q.x), 1e-2)
    first, second = (pl.landweber(q.F, data, noise_level=1e-2, x0=0.0) for _ in range(2))
    value, deviation = first.uncertainty().mean()
    assert abs(value - q.F.domain.integral(q.x.x.array)) < 4 * deviation + 0.1 * value
    q.k.value = 2.0
    with pytest.raises(pl.InputError, match="model has changed"):
        second.uncertainty()


@pytest.mark.parametrize("seed", range(20))
def test_a_sketch_stays_orthonormal_when_its_blocks_nearly_repeat_it(seed):
    generator, space = np.random.default_rng(seed), ArraySpace(60)
    sketch = Sketch(SimpleNamespace(space=space), space, lambda rows: rows)
    directions = np.linalg.qr(generator.normal(size=(60, 60)))[0]
    sketch.basis, new = directions[:50], directions[50:54]
    # Each row adds a direction that is only just above rounding, until there are no more.
    shares = np.tril(generator.normal(size=(16, 4)))
    shares[range(4), range(4)] = 3e-7
    block = generator.normal(size=(16, 50)) @ sketch.basis + shares @ new
    basis = np.vstack([sketch.basis, sketch._orthonormal(block.copy())])
    np.testing.assert_allclose(basis @ basis.T, np.eye(len(basis)), atol=1e-12)
    np.testing.assert_allclose(block @ basis.T @ basis, block, atol=1e-6)
