"""Fits of a few numbers against SciPy, and the noise that they learn."""

from types import SimpleNamespace

import pdeland as pl

import numpy as np
import pytest
from scipy.optimize import least_squares

T = np.linspace(0, 5, 60)


class Curve:
    """An operator from a function of the numbers, with its derivative by a complex step."""

    def __init__(self, function, size):
        self.function, self.domain, self.codomain = (
            function,
            pl.ArraySpace(size),
            pl.ArraySpace(len(T)),
        )

    def __call__(self, x):
        return self.function(x)

    def jacobian(self, x):
        steps = 1e-30 * np.diag(np.where(x == 0, 1, np.abs(x)))
        return np.array([self(x + 1j * step).imag / step.sum() for step in steps]).T

    def linearize(self, x):
        with np.errstate(all="ignore"):
            value, J = self(x), self.jacobian(x)
        return SimpleNamespace(value=value, derivative=lambda h: J @ h, adjoint=lambda w: w @ J)


CURVES = {
    "decay": (lambda p: p[0] * np.exp(-p[1] * T) + p[2], [3, 1.2, 0.5]),
    "saturation": (lambda p: p[0] * T / (p[1] + T), [2, 0.7]),
    "power": (lambda p: p[0] / (1 + p[1] * T) ** p[2], [5, 2, 0.8]),
}


@pytest.mark.parametrize("name", CURVES)
@pytest.mark.parametrize("seed", range(6))
def test_a_fit_from_a_start_that_is_off_tenfold_is_scipys_in_any_units(name, seed):
    (function, truth), generator = CURVES[name], np.random.default_rng(seed)
    units = 10.0 ** generator.integers(-9, 10, len(truth))
    data = function(truth) + 0.01 * generator.normal(size=len(T))
    right = least_squares(lambda p: (function(p) - data) / 0.01, truth, xtol=1e-12, ftol=1e-12)
    start = truth * 10.0 ** generator.choice([-1, 1], len(truth)) * units
    F = Curve(lambda p: function(p / units), len(truth))
    result = pl.invert(F, data, noise=pl.Noise(0.01), x0=start)
    std = np.sqrt(np.diag(np.linalg.inv(right.jac.T @ right.jac)))
    assert result.status == "converged" and np.abs((result.x / units - right.x) / std).max() < 0.02
    np.testing.assert_allclose(result.uncertainty().std / units, std, rtol=0.01)


def test_a_step_at_which_the_model_fails_is_shortened():
    def fragile(p):
        if p[1].real > 1.25:
            raise pl.SolverError("No solution.")
        return p[0] * np.exp(-p[1] * T)

    data = fragile(np.array([3, 1.2]))
    result = pl.invert(Curve(fragile, 2), data, noise=pl.Noise(0.01), x0=np.array([30, 1.0]))
    np.testing.assert_allclose(result.x, [3, 1.2], rtol=1e-4)


def test_what_no_reading_sees_stays_uncertain():
    F = Curve(lambda p: p[0] * p[1] * T + p[2] + 0 * p[3], 4)
    data = 6 * T + 1 + 0.01 * np.random.default_rng(0).normal(size=len(T))
    result = pl.invert(F, data, noise_std=0.01, x0=np.array([1.0, 2, 0, 7]))
    bars = result.uncertainty()
    assert result.x[0] * result.x[1] == pytest.approx(6, rel=1e-3) and result.x[3] == 7
    assert (bars.std > result.x).tolist() == [True, True, False, True]
    np.testing.assert_allclose(bars.informed, [0, 0, 1, 0], atol=1e-3)
    concerns = " ".join(result.concerns)
    assert "hardly tell x[0] from x[1]" in concerns and "little about x[3]" in concerns
    assert result.grade == "doubtful"


def test_a_fixed_number_counts_as_known_in_the_bars_of_the_others():
    A, data = np.column_stack([T, np.ones(len(T))]), 2 * T + 1
    result = pl.invert(
        pl.MatrixOperator(A),
        data,
        noise=pl.Noise(0.1),
        lower=np.array([-np.inf, 1]),
        upper=np.array([np.inf, 1]),
    )
    np.testing.assert_allclose(result.uncertainty().std, [0.1 / np.linalg.norm(T), 0], rtol=1e-4)


@pytest.mark.parametrize(
    ("miss", "status", "grade"),
    [(1, "converged", "good"), (1.5, "converged", "doubtful"), (4, "stalled", "bad")],
)
@pytest.mark.parametrize("exact", [True, False])
def test_a_fit_that_misses_its_noise_is_never_good(miss, status, grade, exact):
    A = np.column_stack([T, np.ones(len(T))])
    data = 2 * T + 1 + miss * 0.1 * np.resize([1, -1], len(T))
    result = pl.invert(
        pl.MatrixOperator(A), data, **({"noise": pl.Noise(0.1)} if exact else {"noise_std": 0.1})
    )
    assert (result.status, result.grade, bool(result.concerns)) == (status, grade, miss > 1)
    assert (result.noise.std == 0.1) == exact


def test_an_unknown_noise_is_that_of_least_squares():
    A = np.vander(T, 4)
    data = A @ np.ones(4) + np.random.default_rng(0).normal(size=len(T))
    square = np.linalg.lstsq(A, data)[1][0]
    result = pl.invert(pl.MatrixOperator(A), data)
    assert result.noise.std == pytest.approx(np.sqrt(square / (len(T) - 4)), rel=1e-3)


@pytest.mark.parametrize(
    "given", [{"relative": None}, {"relative": 0.02}, {"std": 0.5, "relative": None}]
)
def test_the_absolute_and_the_relative_part_are_learnt(given):
    t = np.geomspace(1, 1000, 2000)
    data = t + 5 + np.hypot(0.5, 0.02 * (t + 5)) * np.random.default_rng(0).normal(size=len(t))
    noise = pl.invert(pl.MatrixOperator(np.vander(t, 2)), data, noise=pl.Noise(**given)).noise
    assert (noise.std, noise.relative) == pytest.approx((0.5, 0.02), rel=0.08)
    assert "of each reading" in str(noise)


@pytest.mark.parametrize("std", [0.01, None])
@pytest.mark.parametrize("seed", range(3))
def test_a_fifth_of_the_readings_may_be_outliers(std, seed):
    generator, A = np.random.default_rng(seed), np.vander(T, 3)
    data, wild = A @ np.ones(3) + 0.01 * generator.normal(size=60), generator.permutation(60)[:12]
    data[wild] += generator.choice([-1, 1], 12) * 10 ** generator.uniform(-0.7, 2, 12)
    result = pl.invert(pl.MatrixOperator(A), data, noise=pl.Noise(std, robust=True))
    assert result.distrusted == tuple(sorted(wild)) and result.status == "converged"
    clean = np.delete(A, wild, 0)
    std = 0.01 * np.sqrt(np.diag(np.linalg.inv(clean.T @ clean)))
    assert np.abs((result.x - 1) / std).max() < 3
    np.testing.assert_allclose(result.uncertainty().std, std, rtol=0.3)


@pytest.mark.parametrize("gap", [0, 1e-6])
def test_a_number_that_its_bounds_pin_tells_of_one_that_is_correlated_with_it(gap):
    C, A = np.array([[1, 0.99], [0.99, 1]]), np.ones((1, 2))
    bounds = {"lower": np.array([2 - gap, -np.inf]), "upper": np.array([2 + gap, np.inf])}
    given = {"prior": pl.Normal(0.0, covariance=C), "noise": pl.Noise(1e3)}
    result = pl.invert(pl.MatrixOperator(A), np.array([4.0]), **given, **bounds)
    assert result.x[1] == pytest.approx(1.98, abs=1e-4)
    assert result.uncertainty().std[1] == pytest.approx(np.sqrt(1 - 0.99**2), rel=1e-3)


@pytest.mark.parametrize("start", [-8, 12])
def test_a_distant_start_in_log_scale_is_not_taken_for_noise(start):
    A = np.abs(np.random.default_rng(0).normal(size=(30, 3)))
    data = A @ [1, 2, 0.5] + 0.1 * np.cos(np.arange(30) ** 2)
    result = pl.invert(pl.LogScale(pl.MatrixOperator(A)), data, x0=start)
    np.testing.assert_allclose(np.exp(result.x), np.linalg.lstsq(A, data)[0], rtol=1e-3)
