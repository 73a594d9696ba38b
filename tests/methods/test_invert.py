"""The default inversion, and the stop at the least risk."""

import functools
import pickle
import signal
from types import SimpleNamespace

import pdeland as pl

import numpy as np
import pytest
import ufl
from dense import bayesian_mean, conductivity, error, hill, noisy, source_operator, source_problem
from dolfinx import fem
from problems import (
    PENALTIES,
    blurring,
    coefficient_problem,
    dirichlet,
    field,
    left,
    sensors,
    unit_mesh,
)


@pytest.fixture(scope="module")
def p():
    return source_problem()


def test_it_is_closer_to_the_truth_than_a_dense_bayesian_inversion(p):
    truth, ratios = hill(p.points), []
    for seed in range(3):
        data, std = noisy(p, truth, seed=seed)
        result = pl.invert(p.F, data, noise_std=std, lower=0)
        assert result.status == "converged" and result.x.x.array.min() >= 0
        assert result.residual_norm == pytest.approx(np.linalg.norm(p.F(result.x) - data))
        reference = np.maximum(bayesian_mean(p, data, std), 0)
        ratios.append(error(p, result.x, truth) / error(p, reference, truth))
    assert np.prod(ratios) ** (1 / 3) < 0.9


@pytest.mark.parametrize("factor", [0.7, 1.3, None])
def test_a_misstated_or_missing_deviation_changes_little(p, factor):
    truth = hill(p.points)
    data, std = noisy(p, truth)
    right, wrong = (pl.invert(p.F, data, noise_std=s) for s in (std, factor and factor * std))
    assert error(p, wrong.x, truth) < 1.2 * error(p, right.x, truth)
    assert (wrong.status, wrong.heuristic) == ("converged", factor is None)
    assert "stated noise" not in right.message
    assert factor != 0.7 or "times the stated noise" in wrong.message


def test_a_noise_that_cannot_be_reached_ends_soon_and_says_so(p):
    truth = hill(p.points)
    data, std = noisy(p, truth)
    right = pl.invert(p.F, data, noise_std=std)
    for result in (
        pl.invert(p.F, data, noise_std=std / 20),
        pl.invert(p.F, data, noise_std=std / 20, penalty=pl.Smoothness(order=2)),
    ):
        assert result.status == "stalled" and "times the stated noise" in result.message
        assert result.iterations < 150
        assert error(p, result.x, truth) < 1.5 * error(p, right.x, truth)


def test_repeated_readings_with_a_shared_error_are_not_overfitted(p):
    truth = hill(p.points)
    data, _ = noisy(p, truth)
    again = pl.Combined(p.F, np.tile(np.eye(len(data)), (6, 1)))
    repeats = np.tile(data, 6) * (1 + 1e-5 * np.random.default_rng(1).normal(size=6 * len(data)))
    once, often = pl.invert(p.F, data), pl.invert(again, repeats)
    assert error(p, often.x, truth) < 1.3 * error(p, once.x, truth)


def test_each_reading_may_have_its_own_deviation_or_be_missing(p):
    truth = hill(p.points)
    data, std = noisy(p, truth)
    deviations, spoilt = np.full(len(data), std), data.copy()
    deviations[:30], spoilt[:30] = 1e4 * std, data[:30] + 1e4 * std * np.cos(np.arange(30))
    weighted = pl.invert(p.F, spoilt, noise_std=deviations)
    spoilt[:30] = np.nan
    with pytest.warns(UserWarning, match="30 readings that are NaN"):
        missing = pl.invert(p.F, spoilt, noise_std=std)
    assert error(p, weighted.x, missing.x) < 0.05
    assert error(p, missing.x, truth) < 0.2


@pytest.mark.parametrize(("kind", "gain"), [("tv", 0.85), ("l1", 0.85), ("smooth", 1.0)])
def test_auto_finds_the_kind_of_the_truth(kind, gain):
    t = np.linspace(0, 1, 120)
    F = pl.IntegralOperator(lambda s, t: 10 * np.exp(-300 * (s - t) ** 2), t)
    truth = {
        "tv": 1.0 * (np.abs(t - 0.4) < 0.15) + 0.5 * (t > 0.75),
        "l1": 5.0 * np.isin(np.arange(120), [30, 80]),
        "smooth": 1 + np.sin(5 * t),
    }[kind]
    data = F(truth) + 0.005 * np.random.default_rng(0).normal(size=120)
    auto, smooth = (pl.invert(F, data, noise_std=0.005, penalty=k) for k in ("auto", "smooth"))
    assert min(auto.risks, key=auto.risks.get) == kind or kind == "smooth"
    assert "The data prefers" in auto.message
    assert F.domain.distance(auto.x, truth) <= gain * F.domain.distance(smooth.x, truth)


@pytest.mark.parametrize(
    ("name", "step"),
    [*((name, "subspace") for name in PENALTIES), ("box", "adaptive"), ("h1", "newton")],
)
@pytest.mark.parametrize("known", [True, False])
def test_the_stop_is_near_the_best_iterate_for_every_penalty(name, step, known):
    F, truth, data = blurring(noise=0.05, n=100)
    errors = []
    result = pl.landweber(
        F,
        data,
        noise_level=0.05 if known else None,
        penalty=PENALTIES[name] if name != "tv" else pl.TotalVariation(lower=0),
        step=step,
        stop=pl.LeastRisk(),
        callback=lambda at: errors.append(F.domain.distance(at.array, truth)),
    )
    assert result.status == "converged"
    assert F.domain.distance(result.x, truth) < 1.5 * min(errors)


def test_field_data_is_not_overfitted_in_its_l2_norm():
    F, truth = coefficient_problem(unit_mesh(20))
    data, errors = pl.add_noise(F.codomain, F(truth), 3e-4), []
    result = pl.landweber(
        F,
        data,
        noise_level=3e-4,
        penalty=pl.Smoothness(order=2),
        stop=pl.LeastRisk(),
        callback=lambda at: errors.append(F.domain.distance(at.array, truth)),
    )
    assert F.domain.distance(result.x, truth) < 1.3 * min(errors)
    std = np.std(data.x.array - F(truth).x.array)
    inverted = pl.invert(
        F, data, noise_std=std, penalty="l1"
    )  # About the start, as the penalty is.
    assert F.domain.distance(inverted.x, truth) < 1.3 * min(errors)
    assert "stated noise" not in inverted.message + result.message


@pytest.mark.parametrize("options", [{}, {"lower": 0}, {"penalty": pl.Smoothness(order=2)}])
def test_a_run_resumes_from_any_iteration(tmp_path, options):
    F, truth, data = conductivity()
    run = functools.partial(pl.invert, F, data, noise_std=1e-3, x0=0.0, **options)
    whole = run()
    assert F.domain.distance(whole.x, truth) < 0.3 * F.domain.norm(truth)
    for moment in (2, whole.iterations - 2):
        path = tmp_path / f"{moment}.zip"
        with pytest.raises(pl.Interrupted):
            run(
                checkpoint=pl.Checkpoint(path),
                callback=lambda at, k=moment: at.iteration == k and signal.raise_signal(15),
            )
        seen = []
        resumed = run(checkpoint=pl.Checkpoint(path, resume=True), callback=seen.append)
        assert seen[0].iteration > 2 and resumed.iterations == whole.iterations
        np.testing.assert_allclose(resumed.x.x.array, whole.x.x.array, atol=1e-4)


def test_units_change_nothing():
    found = []
    for length, volts in [(1, 1), (1e6, 1), (1, 1e-6)]:
        F, truth = coefficient_problem(unit_mesh(8), length=length, volts=volts, points=sensors(80))
        data = F(truth) + 1e-3 * volts * np.random.default_rng(0).normal(size=80)
        found.append(pl.invert(F, data, noise_std=1e-3 * volts, lower=0).x.x.array * length**2)
    np.testing.assert_allclose(found[1:], [found[0]] * 2, atol=2e-3)


@pytest.mark.parametrize("run", [pl.invert, pl.landweber])
def test_a_robust_run_finds_the_outliers_and_ignores_them(run):
    p = source_problem(count=300)
    truth = hill(p.points)
    clean, std = noisy(p, truth)
    bad, spoilt = [7, 50, 51, 120, 200, 299], clean.copy()
    spoilt[bad] += std * np.array([30, -100, 15, 1e3, -40, 60])
    noise = {"noise_std": std} if run is pl.invert else {"noise_level": pl.noise_level_of(std, 300)}
    plain, careful = (run(p.F, clean, robust=robust, **noise) for robust in (False, True))
    assert error(p, careful.x, truth) < 1.05 * error(p, plain.x, truth)
    assert "robust" not in plain.message and careful.distrusted == ()
    robust = run(p.F, spoilt, robust=True, **noise)
    assert (robust.status, list(robust.distrusted)) == ("converged", bad)
    assert error(p, robust.x, truth) < 1.2 * error(p, plain.x, truth)
    assert "set robust" in run(p.F, spoilt, **noise).message


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise_std": 0}, "above 0"),
        ({"noise_std": np.ones(3)}, "shape"),
        ({"penalty": "h2"}, "one of"),
        ({"lower": 1, "upper": 0}, "swapped"),
        ({"lower": "0"}, "a number"),
        ({"lower": 0, "penalty": pl.Box(1)}, "penalty alone"),
        ({"upper": 1, "penalty": pl.Entropy()}, "penalty alone"),
        ({"robust": "yes"}, "True or False"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    F, _, data = blurring()
    with pytest.raises(pl.InputError, match=message):
        pl.invert(F, data, **options)


@pytest.mark.parametrize("count", [1, 3])
def test_very_few_readings_or_none_that_respond_give_the_start_or_a_fit(count):
    A = np.random.default_rng(0).normal(size=(count, 8))
    result = pl.invert(pl.MatrixOperator(A), A @ np.ones(8), noise_std=1e-3)
    np.testing.assert_allclose(A @ result.x, A @ np.ones(8), atol=1e-2)
    blind = pl.invert(pl.MatrixOperator(0 * A), np.ones(count), noise_std=1e-3)
    assert blind.status == "stalled" and not blind.x.any()


def test_a_result_of_arrays_can_be_pickled():
    F, _, data = blurring()
    result = pl.landweber(F, data, noise_level=0.02)
    copy = pickle.loads(pickle.dumps(result))
    assert (copy.message, copy.x.tolist()) == (result.message, result.x.tolist())
    with pytest.raises(pl.InputError, match="original"):
        copy.uncertainty()


def test_a_bound_that_holds_halves_the_error_of_a_lone_hill(p):
    truth = hill(p.points, width=0.15)
    data, std = noisy(p, truth)
    run = functools.partial(pl.invert, p.F, noise_std=std, penalty="smooth")
    free, bounded = (run(data, lower=lower) for lower in (None, 0))
    assert error(p, bounded.x, truth) < 0.5 * error(p, np.maximum(free.x.x.array, 0), truth)
    assert bounded.residual_norm**2 < 1.2 * len(data) * std**2
    mirrored = run(3 * p.J.sum(axis=1) - data, upper=3, x0=3.0)
    gap = (3 - mirrored.x.x.array - bounded.x.x.array) / bounded.uncertainty().std.x.array
    assert p.F.domain.norm(gap) < 0.05


def test_a_bound_that_is_only_grazed_changes_little(p):
    truth = 1 + np.cos(np.pi * p.points[:, 0])
    data, std = noisy(p, truth, share=0.005)
    free = pl.invert(p.F, data, noise_std=std)
    grazed = pl.invert(p.F, data, noise_std=std, lower=free.x.x.array.min() + 1e-3)
    assert error(p, grazed.x, truth) < 1.2 * error(p, free.x, truth)


@pytest.mark.parametrize("options", [{}, {"lower": 0}, {"penalty": "tv"}])
def test_a_coarser_level_gives_the_result_and_the_bars_of_the_mesh(monkeypatch, options):
    p, std = SimpleNamespace(F=source_operator(48, 60)), 1e-4
    truth = hill(p.F.domain.function_space.tabulate_dof_coordinates()[:, :2], width=0.25)
    data = p.F(truth) + std * np.random.default_rng(0).normal(size=60)
    whole = pl.invert(p.F, data, noise_std=std, **options)
    monkeypatch.setattr("pdeland.inference.grid.Grid.LARGEST", (1000, 1000, 1000))
    coarse = pl.invert(p.F, data, noise_std=std, **options)
    assert coarse.status == "converged" and coarse.uncertainty()._unknowns.is_coarse
    assert error(p, coarse.x, truth) < 1.1 * error(p, whole.x, truth) + 0.01
    bars = [result.uncertainty() for result in (coarse, whole)]
    assert error(p, bars[0].std, bars[1].std) < 0.2
    assert bars[0].mean() == pytest.approx(bars[1].mean(), rel=0.1)


def test_masked_readings_are_left_out(p):
    data, std = noisy(p, hill(p.points))
    gaps = np.arange(len(data)) < 3
    with pytest.warns(UserWarning, match="3 readings"):
        masked = pl.invert(p.F, np.ma.masked_array(data + 99 * gaps, gaps), noise_std=std)
        missing = pl.invert(p.F, np.where(gaps, np.nan, data), noise_std=std)
    assert np.array_equal(masked.x.x.array, missing.x.x.array)


def test_exact_data_without_a_deviation_ends_soon_and_asks_for_one():
    F, truth, _ = conductivity()
    result = pl.invert(F, F(truth), x0=0.0)
    assert result.iterations < 120 and "outliers" not in result.message
    assert F.domain.distance(result.x, truth) < 0.1 * F.domain.norm(truth)
    few = pl.invert(pl.MatrixOperator(np.eye(3)), np.array([1.0, 2.0, 3.0]))
    assert "State the noise" in few.message


@functools.cache
def cooled_plate():
    """A conductivity a, and the heat-transfer number h/unit of the right edge."""
    V = fem.functionspace(unit_mesh(8), ("P", 1))
    u, a, v = fem.Function(V), field(V, 1.0), ufl.TestFunction(V)
    h, unit = fem.Constant(V.mesh, 1.0), fem.Constant(V.mesh, 1.0)
    form = (a * ufl.inner(ufl.grad(u), ufl.grad(v)) - v) * ufl.dx + h / unit * u * v * ufl.ds
    observation = pl.PointObservation(V, sensors(60))
    F = pl.PDEOperator(form, u, [a, h], bcs=[dirichlet(V, 2.0, left)], observation=observation)
    truth = field(V, lambda x: 1 + 0.3 * x[1])
    return F, h, unit, F([truth, 3.0]) + 1e-3 * np.random.default_rng(0).normal(size=60)


@pytest.mark.parametrize("is_log", [False, True])
def test_a_number_beside_a_field_is_found_in_any_unit(is_log):
    F, h, unit, data = cooled_plate()
    operator, found = pl.LogScale(F) if is_log else F, []
    for factor in (1.0, 1e6):
        h.value = unit.value = factor
        result = pl.invert(operator, data, noise_std=1e-3, lower=None if is_log else [0.1, 0])
        bars = result.uncertainty()
        assert result.status == "converged" and bars.lower[1] < 3 * factor < bars.upper[1]
        found.append([*result.x[0].x.array, bars.lower[1] / factor, bars.upper[1] / factor])
    np.testing.assert_allclose(*found, atol=2e-3)
