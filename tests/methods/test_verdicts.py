"""A run's status is true."""

import functools

import pdeland as pl

import numpy as np
import pytest
from problems import blurring


@pytest.mark.parametrize("other", [lambda at: at.iteration == 1, pl.APriori(0.02)])
def test_another_stop_before_the_discrepancy_is_not_convergence(other):
    F, _, data = blurring()
    run = functools.partial(pl.landweber, F, data, noise_level=0.02)
    early = run(stop=[pl.Discrepancy(), other])
    assert (early.status, early.iterations) == ("stopped", 1)
    assert early.residual_norm > early.threshold and "before the target" in early.message
    assert run(stop=other).status == "converged"
    assert run(stop=[lambda at: False, pl.Discrepancy()]).status == "converged"


def test_hold_out_before_the_discrepancy_is_not_convergence():
    F, _, data = blurring(n=200)
    result = pl.landweber(F, data, noise_level=0.01, stop=[pl.HoldOut(), pl.Discrepancy()])
    assert result.status == "stopped"


@pytest.mark.parametrize("noise_level", [0.05, None])
def test_a_run_is_not_stalled_while_xi_climbs_to_its_threshold(noise_level):
    # x rests at 0 for 1,100 steps, and the second spike comes up long after the first.
    truth = np.tile([1.0, 0.4], 20)
    F = pl.MatrixOperator(np.tile(np.eye(2), (20, 1)) / np.sqrt(20))
    data = pl.add_noise(F.codomain, truth / np.sqrt(20), 0.05)
    result = pl.landweber(
        F, data, noise_level=noise_level, penalty=pl.Sparsity(200), step=pl.ConstantStep(0.18)
    )
    assert result.status == "converged"
    np.testing.assert_allclose(result.x, truth[:2], atol=0.05)


def test_a_run_that_its_bounds_hold_back_is_stalled_although_xi_climbs():
    F = pl.MatrixOperator(np.eye(2))
    penalty = pl.Sparsity(1, upper=0.5)
    result = pl.landweber(F, np.ones(2), noise_level=0.01, penalty=penalty, step="constant")
    assert result.status == "stalled"


class Rod:
    """The temperatures in a rod of 12 cells with conductivities a, heated at one node."""

    domain = pl.ArraySpace(12, 1 / 12)
    codomain = pl.ArraySpace(11)
    differences = 12 * (np.eye(12, 11) - np.eye(12, 11, -1))

    def __init__(self, load):
        self.load = load

    def __call__(self, a):
        return self.linearize(a).value

    def linearize(self, a):
        D = self.differences
        inverse = np.linalg.inv(D.T @ (a[:, None] * D))
        u = inverse @ self.load
        J = -inverse @ D.T * (D @ u)
        at = {"value": u, "derivative": lambda h: J @ h, "adjoint": lambda w: 12 * J.T @ w}
        return type("At", (), at)


def test_sampling_one_experiment_at_a_time_is_as_accurate_as_using_all():
    nodes, generator = np.linspace(0, 1, 13)[1:-1], np.random.default_rng(0)
    loads = [np.exp(-((nodes - p) ** 2) / 0.02) for p in generator.uniform(0, 1, 300)]
    F = pl.System([Rod(load) for load in loads])
    truth = 1 - 0.8 * np.exp(-((np.linspace(0, 1, 12) - 0.6) ** 2) / 0.04)
    levels = [0.01 * np.linalg.norm(u) for u in F(truth)]
    data = [
        pl.add_noise(Rod.codomain, u, level, seed=i)
        for i, (u, level) in enumerate(zip(F(truth), levels, strict=True))
    ]
    run = functools.partial(pl.landweber, F, data, noise_level=levels, penalty=pl.Box(0.1), x0=1.0)
    full = F.domain.distance(run().x, truth)
    for seed in range(10):
        result = run(sampling=pl.Sampling(seed=seed))
        assert result.status == "converged"
        assert F.domain.distance(result.x, truth) < 2 * full


@pytest.mark.parametrize(
    ("first", "second"),
    [
        [{"penalty": pl.Inclusions(0.1, 1, weight=w)} for w in 1 + np.eye(60)[:2]],
        [{"penalty": pl.ConvexSet(lambda x, c=c: np.minimum(x, c))} for c in (1.0, 2.0)],
    ],
)
def test_a_checkpoint_notices_a_changed_array_or_function(tmp_path, first, second):
    F, _, data = blurring()
    run = functools.partial(pl.landweber, F, data, noise_level=0.02, max_iterations=2)
    run(checkpoint=pl.Checkpoint(tmp_path / "run.zip"), **first)
    resumed = pl.Checkpoint(tmp_path / "run.zip", resume=True)
    assert run(checkpoint=resumed, **first).iterations == 2
    with pytest.raises(pl.InputError, match="differs in the penalty"):
        run(checkpoint=resumed, **second)
