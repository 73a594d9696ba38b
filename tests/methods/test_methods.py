import functools
import itertools
from types import SimpleNamespace

import pdeland as pl

import numpy as np
import pytest
import scipy.optimize
from problems import (
    PENALTIES,
    blurring,
    coefficient_problem,
    dirichlet,
    experiments,
    field,
    jittered,
    model,
    sensors,
    unit_mesh,
)

STEPS = ["constant", "minimal-error", "adaptive", "subspace"]


@pytest.mark.parametrize(("name", "step"), list(itertools.product(PENALTIES, STEPS)))
def test_every_penalty_and_step_converges_and_lowers_the_bregman_distance(name, step):
    F, truth, data = blurring(noise=0.05)
    distances = []
    result = pl.landweber(
        F,
        data,
        noise_level=0.05,
        tau=1.5,
        penalty=PENALTIES[name],
        step=step,
        callback=lambda iterate: distances.append(iterate.bregman(truth)),
    )
    residuals = [record.residual_norm for record in result.history]
    assert result.status == "converged"
    assert len(residuals) == result.iterations + 1
    assert F.codomain.distance(F(result.x), data) == pytest.approx(result.residual_norm)
    assert result.residual_norm <= 1.5 * 0.05 < min(residuals[:-1])
    assert np.diff(distances).max() <= 1e-6 * distances[0]


@pytest.mark.parametrize("step", STEPS[:3])
@pytest.mark.parametrize("stop", [pl.Discrepancy(), pl.APriori(9.0)])
def test_the_rules_are_the_formulas_of_the_paper(step, stop):
    generator, delta, eta, tau, cap = np.random.default_rng(0), 0.3, 0.1, 1.8, 0.07
    A = generator.normal(size=(12, 8))
    y, L = A @ np.ones(8) + 0.02 * generator.normal(size=12), np.linalg.norm(A, 2)
    xi = np.zeros(8)
    for k in itertools.count():
        r = A @ np.maximum(xi, 0) - y
        size, g = np.linalg.norm(r), A.T @ r
        if k == 30 if isinstance(stop, pl.APriori) else size <= tau * delta:
            break
        adaptive = 1.5 * ((1 - eta) * size - (1 + eta) * delta) * size / (g @ g)
        xi -= (
            g
            * {
                "constant": 0.5 / L**2,
                "minimal-error": min(0.5 * size**2 / (g @ g), cap),
                "adaptive": min(adaptive if size > tau * delta else 1.5 * (1 - eta) / L**2, cap),
            }[step]
        )
    rule = {
        "constant": pl.ConstantStep(0.5, operator_norm=L),
        "minimal-error": pl.MinimalErrorStep(0.5, max_step=cap),
        "adaptive": pl.AdaptiveStep(1.5, max_step=cap, operator_norm=L),
    }[step]
    result = pl.landweber(
        pl.MatrixOperator(A),
        y,
        noise_level=delta,
        penalty=pl.Box(0),
        step=rule,
        stop=stop,
        eta=eta,
        tau=tau,
    )
    assert (result.iterations, result.status) == (k, "converged")
    np.testing.assert_allclose(result.x, np.maximum(xi, 0), rtol=1e-9)


def test_the_subspace_step_is_the_projection_that_a_general_solver_finds():
    F, _, data = blurring(n=12)
    seen = []
    pl.landweber(
        F, data, noise_level=0.02, penalty=pl.Box(0, 3), max_iterations=4, callback=seen.append
    )
    w, last = F.domain.weights, seen[-2]
    normals = np.array([w * it.gradient for it in seen[:-1]])
    limits = [normal @ it.array - it.margin for normal, it in zip(normals, seen, strict=False)]
    expected = scipy.optimize.minimize(
        lambda x: w @ (x**2 / 2 - last.xi * x),
        last.array,
        method="SLSQP",
        tol=1e-14,
        bounds=scipy.optimize.Bounds(0, 3),
        constraints=scipy.optimize.LinearConstraint(normals, ub=limits),
    ).x
    assert F.domain.distance(seen[-1].array, expected) < 0.02 * F.domain.distance(
        last.array, expected
    )


def test_rule_1_estimates_the_norm_that_suits_the_penalty():
    t = np.linspace(0, 1, 201)
    F = pl.IntegralOperator(lambda s, t: 1 + s + t, t)
    # From L² the norm is the larger eigenvalue; from L¹ it is that of the column at t = 1.
    for penalty, norm in [(pl.Box(), 1 + np.sqrt(13 / 12)), (pl.Entropy(), np.sqrt(19 / 3))]:
        result = pl.landweber(
            F,
            F(2 * t),
            noise_level=1e-3,
            penalty=penalty,
            step=pl.ConstantStep(0.1),
            max_iterations=1,
        )
        assert norm <= np.sqrt(0.1 / result.history[1].step_size) <= 1.01 * norm


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tau": 1.05, "eta": 0.04}, r"tau > .* = 1\.08333"),
        ({"eta": 1}, "0 ≤ eta < 1"),
        ({"step": pl.ConstantStep(0.2)}, r"0 < gamma < .* = 0\.181818"),
        ({"step": pl.MinimalErrorStep(2.0), "stop": pl.APriori(1)}, r"0 < gamma < .* = 2 "),
        ({"noise_level": -1}, "at least 0"),
        ({"noise_level": None, "stop": pl.Discrepancy()}, "needs noise_level"),
        ({"step": "fast"}, "one of"),
        ({"x0": np.zeros(3)}, "shape"),
        ({"max_iterations": 2.5}, "whole number"),
        ({"sampling": pl.Sampling(batch_size=2)}, "only 1 equations"),
        ({"penalty": pl.Entropy(), "x0": -np.ones(60)}, "nowhere negative"),
    ],
)
def test_settings_outside_their_range_are_refused(options, message):
    F, _, data = blurring()
    with pytest.raises(pl.InputError, match=message):
        pl.landweber(F, data, **({"noise_level": 0.02} | options))
    with pytest.raises(pl.InputError, match="0 < gamma < 2"):
        pl.AdaptiveStep(2)


def test_limits_callbacks_and_functions_as_steps_and_stops():
    F, truth, data = blurring()
    run = functools.partial(pl.landweber, F, data, noise_level=0.02)
    assert (run(max_iterations=2).status, run(max_iterations=2).iterations) == ("max_iterations", 2)
    stopped = run(callback=lambda iterate: iterate.iteration == 3)
    assert (stopped.status, stopped.iterations) == ("callback", 3)
    own = run(
        step=lambda iterate: 0.5, stop=[pl.Discrepancy(), lambda iterate: iterate.iteration == 1]
    )
    np.testing.assert_allclose(own.x, 0.5 * F.linearize(truth).adjoint(data))
    assert run(x0=truth).iterations == 0
    assert run(x0=truth, stop=[pl.HoldOut(), pl.Discrepancy()]).iterations == 0


@pytest.mark.parametrize("name", ["box", "l1", "tv", "h1", "entropy"])
def test_a_start_that_is_not_zero_is_kept(name):
    F, truth, data = blurring()
    result = pl.landweber(
        F,
        data,
        noise_level=1e-3,
        x0=truth,
        penalty=PENALTIES[name],
        step=lambda _: 1e-12,
        max_iterations=1,
    )
    np.testing.assert_allclose(result.x, truth, atol=1e-8)


@pytest.mark.parametrize(
    "penalty", [pl.Box(0), pl.Box(upper=0), pl.Sparsity(lower=0), pl.TotalVariation()]
)
def test_a_noise_level_that_is_too_small_stalls_at_the_first_close_fit(penalty):
    F, truth = coefficient_problem(unit_mesh(8), points=sensors(400))
    data = pl.add_noise(F.codomain, F(truth), 1e-2)
    result = pl.landweber(F, data, noise_level=1e-3, penalty=penalty)
    assert result.status == "stalled"
    assert "noise level may be too small" in result.message
    assert F.codomain.distance(F(result.x), data) == pytest.approx(result.residual_norm)
    residuals = np.array([record.residual_norm for record in result.history])
    assert result.residual_norm == pytest.approx(residuals[result.selected_iteration])
    assert result.residual_norm <= 1.1 * residuals.min()
    assert (residuals[: result.selected_iteration] > 1.06 * residuals.min()).all()


def test_missing_readings_need_weight_zero():
    A, data = np.eye(3), np.array([1, np.nan, 3])
    with pytest.raises(pl.InputError, match="weight 0"):
        pl.landweber(pl.MatrixOperator(A), data, noise_level=1e-9)
    result = pl.landweber(pl.MatrixOperator(A, codomain_weights=[1, 0, 1]), data, noise_level=1e-9)
    np.testing.assert_allclose(result.x, [1, 0, 3], atol=1e-8)


def invert(domain, step="subspace", penalty=None, noise=1e-3, **scales):
    F, truth = coefficient_problem(domain, **scales)
    # The data's norm is volts × length.
    level = noise * scales.get("volts", 1) * scales.get("length", 1)
    data = pl.add_noise(F.codomain, F(truth), level)
    return pl.landweber(F, data, noise_level=level, penalty=penalty or pl.Box(lower=0), step=step)


@pytest.mark.parametrize("step", ["minimal-error", "subspace"])
def test_counts_hardly_depend_on_the_mesh(step):
    graded = unit_mesh(24)
    graded.geometry.x[:] = graded.geometry.x**2
    meshes = [unit_mesh(16), unit_mesh(48), graded, jittered(unit_mesh(24), 0.05)]
    counts = [invert(domain, step).iterations for domain in meshes]
    assert max(counts) <= 1.1 * min(counts) + 1


@pytest.mark.parametrize(
    ("step", "penalty", "cells"),
    [
        *((step, pl.Box(lower=0), 8) for step in STEPS),
        *(
            ("subspace", penalty, 8)
            for penalty in (pl.Sparsity(), pl.TotalVariation(), pl.Smoothness())
        ),
        ("subspace", pl.Box(lower=0), 36),
    ],
)
def test_units_change_nothing(step, penalty, cells):
    noise = 5e-3 if step == "constant" else 1e-3
    plain = invert(unit_mesh(cells), step, penalty, noise)
    for scales in [{"length": 1e6}, {"length": 1e-6}, {"volts": 1e6}, {"volts": 1e-6}]:
        scaled = invert(unit_mesh(cells), step, penalty, noise, **scales)
        assert scaled.iterations == plain.iterations
        np.testing.assert_allclose(
            scaled.x.x.array * scales.get("length", 1) ** 2, plain.x.x.array, atol=1e-5
        )


@functools.cache
def small_system():
    operators, truth = experiments(unit_mesh(8), 6)
    return pl.System(operators), truth


@pytest.mark.parametrize("decay", [0, 0.3])
@pytest.mark.parametrize("seed", range(3))
def test_with_exact_data_stochastic_descent_is_monotone_at_the_rate_of_the_theorem(seed, decay):
    generator = np.random.default_rng(7)
    A = generator.normal(size=(8, 3, 40)) / (1 + np.arange(40))
    multipliers = generator.normal(size=24)
    truth = np.maximum(A.reshape(24, 40).T @ multipliers, 0)  # The source condition holds.
    F, distances = pl.System([pl.MatrixOperator(block) for block in A]), []
    result = pl.landweber(
        F,
        F(truth),
        noise_level=0,
        penalty=pl.Box(0),
        step=pl.ConstantStep(decay=decay),
        sampling=pl.Sampling(seed=seed),
        max_iterations=2000,
        callback=lambda it: distances.append(it.bregman(truth)),
    )
    assert np.diff(distances).max() <= 1e-13
    sums = np.cumsum([record.step_size for record in result.history])
    # The proof bounds the mean of Σ γₖΔₖ by about N‖λ‖²/2.
    assert np.max(sums * distances) <= 8 * (multipliers @ multipliers) / 2
    assert distances[-1] < 0.1 * distances[0]


@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize(
    "sampling", [pl.Sampling(), pl.Sampling(batch_size=2, seed=1), pl.Sampling(order="cyclic")]
)
def test_stochastic_runs_meet_the_discrepancy_on_all_the_data(step, sampling):
    F, truth = small_system()
    data = pl.add_noise(F.codomain, F(truth), 0.02)

    def misfits(x):
        return np.array(
            [Y.distance(u, y) for Y, u, y in zip(F.codomain.parts, F(x), data, strict=True)]
        )

    run = functools.partial(pl.landweber, F, data, penalty=pl.Box(0), step=step, sampling=sampling)
    pooled = run(noise_level=0.02)
    assert pooled.status == "converged"
    assert np.linalg.norm(misfits(pooled.x)) == pytest.approx(pooled.residual_norm)
    assert pooled.residual_norm <= 1.1 * 0.02
    distances = []
    separate = run(
        noise_level=misfits(truth), callback=lambda it: distances.append(it.bregman(truth))
    )
    assert separate.status == "converged"
    assert distances[-1] < distances[0]
    if step != "constant":  # It alone goes on stepping on an equation that is fitted.
        assert np.diff(distances).max() <= 1e-12


def test_sampling_is_uniform_seeded_and_cheap():
    draws = [pl.Sampling(batch_size=2, seed=3).batch(k, 5) for k in range(2000)]
    assert all(len(set(batch)) == 2 for batch in draws)
    np.testing.assert_allclose(np.bincount(np.ravel(draws)), 800, rtol=0.08)
    assert draws[:9] != [pl.Sampling(batch_size=2, seed=4).batch(k, 5) for k in range(9)]
    assert [pl.Sampling(batch_size=2, order="cyclic").batch(k, 3) for k in range(3)] == [
        [0, 1],
        [2, 0],
        [1, 2],
    ]
    F, truth = small_system()
    result = pl.landweber(F, F(truth), noise_level=1e-9, sampling=pl.Sampling(), max_iterations=60)
    assert result.solves < 2.6 * 60


@pytest.mark.parametrize("step", ["adaptive", "subspace"])
def test_without_a_noise_level_the_stop_is_heuristic_and_nearly_as_good(step):
    F, truth, data = blurring(n=400)
    known, unknown = (pl.landweber(F, data, noise_level=level, step=step) for level in (0.02, None))
    assert (known.heuristic, unknown.heuristic, unknown.status) == (False, True, "converged")
    assert "heuristic" in unknown.message
    assert F.codomain.distance(F(unknown.x), data) == pytest.approx(unknown.residual_norm)
    assert F.domain.distance(unknown.x, truth) < 1.5 * F.domain.distance(known.x, truth)


def test_noise_levels_and_estimates():
    generator = np.random.default_rng(0)
    norms = np.linalg.norm(generator.normal(0, 3, (4000, 200)), axis=1)
    assert 0.015 < np.mean(norms > pl.noise_level_of(3, 200)) < 0.04
    for dimension in (1, 2, 3):
        points = sensors(3000, dimension)
        values = np.sin(4 * points).sum(axis=1) + generator.normal(0, 0.01, 3000)
        assert pl.estimate_noise(points, values) == pytest.approx(0.01, rel=0.06)
    with pytest.raises(pl.InputError, match="too sparse"):
        pl.estimate_noise(sensors(150), np.sin(7 * sensors(150)).prod(axis=1))


def test_progress_is_a_live_line_on_a_terminal_and_plain_in_a_log(capsys, monkeypatch):
    F, _, data = blurring()
    pl.landweber(F, data, noise_level=0.02, progress=True)
    log = capsys.readouterr().err
    assert log.startswith("iteration 0: residual") and "\r" not in log
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    pl.landweber(F, data, noise_level=0.02, progress=True)
    live = capsys.readouterr().err
    assert live.startswith("\riteration 0") and "\n" not in live


@pytest.mark.parametrize("name", ["reaction", "diffusion"])
def test_the_default_step_is_as_accurate_as_rule_3_where_eta_is_far_too_small(name):
    p = model(name, unit_mesh(12))
    space, hill = (
        p.x.function_space,
        lambda x: np.exp(-((x[0] - 0.6) ** 2 + (x[1] - 0.4) ** 2) / 0.04),
    )
    observation = pl.PointObservation(p.u.function_space, sensors(200))
    if name == "reaction":  # Without a Dirichlet condition, u is about 1/c.
        F = pl.PDEOperator(p.form, p.u, p.x, observation=observation)
        truth, start, penalty = field(space, lambda x: 2 + 10 * hill(x)), 0.1, pl.Box(0.01)
    else:
        bcs = [dirichlet(p.u.function_space, 0.0)]
        F = pl.LogScale(pl.PDEOperator(p.form, p.u, p.x, bcs=bcs, observation=observation))
        truth, start, penalty = field(space, lambda x: 2.5 * (hill(x) - hill(1.1 - x))), 0.0, None
    noise = 2e-3 * F.codomain.norm(F(truth))
    run = functools.partial(
        pl.landweber,
        F,
        pl.add_noise(F.codomain, F(truth), noise),
        noise_level=noise,
        x0=field(space, start),
        penalty=penalty,
    )
    default, plain = run(), run(step=pl.AdaptiveStep(1.0))
    assert default.status == plain.status == "converged"
    assert default.iterations < plain.iterations
    assert F.domain.distance(default.x, truth) < 1.3 * F.domain.distance(plain.x, truth)


@pytest.mark.parametrize("step", STEPS)
def test_the_default_sparsity_lets_every_rule_move(step):
    t, truth = np.linspace(0, 1, 60), np.zeros(60)
    truth[[15, 40]] = 1, 2
    F = pl.MatrixOperator(np.exp(-((t[:, None] - t) ** 2) / 0.002))
    result = pl.landweber(
        F,
        pl.add_noise(F.codomain, F(truth), 0.2),
        noise_level=0.2,
        penalty=pl.Sparsity(),
        step=step,
    )
    assert result.status == "converged"
    assert np.count_nonzero(result.x) < 15


def test_a_wrapper_starts_at_the_parameter_and_numbers_stand_for_fields():
    p = model("diffusion", unit_mesh(4))
    for F, start in [(p.F, p.x.x.array), (pl.LogScale(p.F), np.log(p.x.x.array))]:
        wrapper = SimpleNamespace(domain=F.domain, codomain=F.codomain, linearize=F.linearize)
        run = functools.partial(
            pl.landweber, wrapper, p.boundary, noise_level=1e-3, max_iterations=0
        )
        np.testing.assert_allclose(run().x.x.array, start)
        np.testing.assert_allclose(run(x0=0.5, penalty=pl.Box(p.k)).x.x.array, 1)
    assert pl.ArraySpace(2, [0, 4]).norm([np.nan, 1]) == 2
