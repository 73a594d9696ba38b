import pdeland as pl

import numpy as np
from problems import experiments, sensors, unit_mesh


def test_newton_steps_go_on_where_the_inner_residual_stays_above_its_start():
    decay = 1 / np.arange(1, 201)
    F, exact = (
        pl.MatrixOperator(np.diag(decay)),
        decay * np.random.default_rng(0).standard_normal(200),
    )
    level = 1e-3 * np.linalg.norm(exact)
    data = pl.add_noise(F.codomain, exact, level)
    result = pl.landweber(F, data, noise_level=level, step="newton", max_iterations=10)
    assert result.status == "converged"


def test_newton_steps_reach_the_fit_of_subspace_steps_in_a_few_linearisations():
    operators, truth = experiments(unit_mesh(8), 4, sensors(30))
    F, runs = pl.System(operators), {}
    data = pl.add_noise(F.codomain, F(truth), 1e-3)
    for step in ("newton", "subspace"):
        runs[step] = pl.landweber(F, data, noise_level=1e-3, penalty=pl.Box(lower=0), step=step)
        assert runs[step].status == "converged"
    assert runs["newton"].iterations <= min(10, runs["subspace"].iterations / 2)
    errors = {step: F.domain.distance(run.x, truth) for step, run in runs.items()}
    assert errors["newton"] <= 1.1 * errors["subspace"]
