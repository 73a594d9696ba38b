"""Error bars against dense posteriors, and against truths drawn from the prior."""

from types import SimpleNamespace

import pdeland as pl
from pdeland.spaces.arrays import ArraySpace
from pdeland.uncertainty.sketch import Sketch

import numpy as np
import pytest
from dense import conductivity, hill, noisy, posterior, prior, source_problem


def dense_covariance(p, bars, data):
    own = bars._posterior
    covariance = own.size * own.prior.sizes[0] * prior(p, own.prior.reach, own.prior.order)
    return covariance, posterior(p, covariance, data, bars.noise_std)[1]


@pytest.fixture(scope="module")
def solved():
    p = source_problem()
    data, std = noisy(p, hill(p.points))
    result = pl.invert(p.F, data, noise_std=std)
    return p, result, result.uncertainty(), *dense_covariance(p, result.uncertainty(), data)


def test_deviations_and_counts_are_those_of_the_dense_posterior(solved):
    p, result, bars, before, after = solved
    np.testing.assert_allclose(bars.std.x.array, np.sqrt(np.diag(after)), rtol=0.05)
    np.testing.assert_allclose(bars.upper.x.array - result.x.x.array, 1.96 * bars.std.x.array, 1e-3)
    assert np.abs(bars.informed.x.array - (1 - np.diag(after) / np.diag(before))).max() < 0.01
    resolved = np.trace(p.J @ after @ p.J.T) / bars.noise_std**2
    assert bars.resolved == pytest.approx(resolved, rel=0.05)


def test_the_mean_of_a_region_and_samples_have_the_dense_deviation(solved):
    p, result, bars, _, after = solved
    inside = 1.0 * (p.points[:, 0] < 0.3)
    weights = p.F.domain.weights * inside / p.F.domain.integral(inside)
    expected = weights @ result.x.x.array, np.sqrt(weights @ after @ weights)
    assert bars.mean(inside) == pytest.approx(expected, rel=0.05)
    samples = np.array([bars.sample(seed).x.array for seed in range(400)])
    np.testing.assert_allclose(samples.std(axis=0), np.sqrt(np.diag(after)), rtol=0.15)
    assert np.array_equal(samples[3], bars.sample(3).x.array)


def test_random_draws_give_nearly_the_exact_deviations(solved, monkeypatch):
    p, _, exact, *_ = solved
    monkeypatch.setattr("pdeland.uncertainty.posterior.Posterior._EXACT", 0)
    data, std = noisy(p, hill(p.points))
    ratios = pl.invert(p.F, data, noise_std=std).uncertainty().std.x.array / exact.std.x.array
    assert np.sqrt(np.mean((ratios - 1) ** 2)) < 0.05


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
    assert bars.sample().x.array.min() >= 0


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
