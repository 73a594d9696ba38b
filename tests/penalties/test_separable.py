import functools

import pdeland as pl
from pdeland.operators.base import ArrayOperator, Tangent
from pdeland.penalties.separable import Separable
from pdeland.spaces.joint import ConstantSpace, JointSpace

import numpy as np
import pytest
from mpi4py import MPI

T = np.linspace(0, 1, 40)
BLUR = np.exp(-(((T[:, None] - T) / 0.06) ** 2)) / 4
LINE = pl.ArraySpace(40, 1 / 40)
BUMP, STEP = np.maximum(1 - 16 * (T - 0.4) ** 2, 0) ** 2, 1.0 * (T > 0.6)


class Mixture(ArrayOperator):
    """Two fields and a gain h, seen as blur(a + b), blur(a − b) and h·blur(a)."""

    def __init__(self, unit=1.0):
        self.domain = JointSpace([LINE, LINE, ConstantSpace((), MPI.COMM_SELF)])
        self.codomain, self.units = pl.ArraySpace(120), np.repeat([1, unit, 1 / unit], [40, 40, 1])

    def tangent(self, x, accuracy=None):
        a, b, h = self.domain.split(x / self.units)
        none = np.zeros((40, 1))
        blocks = [[BLUR, BLUR, none], [BLUR, -BLUR, none], [h * BLUR, 0 * BLUR, BLUR @ a[:, None]]]
        slope, weights = np.block(blocks) / self.units, self.domain.weights
        value = np.concatenate([BLUR @ (a + b), BLUR @ (a - b), h * BLUR @ a])
        return Tangent(value, lambda d: slope @ d, lambda w: w @ slope / weights)


DATA = pl.add_noise(pl.ArraySpace(120), Mixture()([BUMP, STEP, 0.7]), 0.05)
PENALTIES = {
    "box": pl.Box(lower=[0, None, 0]),
    "smooth": pl.Smoothness(order=2, lower=[0, None, None]),
    "variation": pl.TotalVariation(lower=0),
    "mixed": Separable([pl.Smoothness(order=2, lower=0), pl.TotalVariation(), None]),
    "sparse": Separable([pl.Sparsity(1.0), pl.ConvexSet(lambda x: x.clip(0)), pl.Box(0)]),
}


def solve(name, unit=1.0, **options):
    """Start at zero, where the data does not yet respond to the gain."""
    result = pl.landweber(Mixture(unit), DATA, noise_level=0.05, penalty=PENALTIES[name], **options)
    return result, np.hstack(result.x) / Mixture(unit).units


@pytest.mark.parametrize("name", PENALTIES)
def test_several_unknowns_are_recovered_in_any_units(name):
    result, x = solve(name)
    assert result.status == "converged"
    assert LINE.distance(x[:40], BUMP) < 0.05
    assert LINE.distance(x[40:80], STEP) < 0.1
    assert x[80] == pytest.approx(0.7, abs=0.02)
    early, rescaled = (solve(name, unit, max_iterations=10)[1] for unit in (1, 1e6))
    np.testing.assert_allclose(rescaled, early, atol=1e-6)


@pytest.mark.parametrize("step", ["constant", "minimal-error", "adaptive"])
def test_the_plain_steps_work_with_several_unknowns(step):
    distances = []
    penalty = Separable([pl.Smoothness(order=2, lower=0), pl.TotalVariation(0.01), None])
    result = pl.landweber(
        Mixture(),
        DATA,
        noise_level=0.5,
        penalty=penalty,
        step=step,
        callback=lambda iterate: distances.append(LINE.distance(iterate.array[:40], BUMP)),
    )
    assert result.status == "converged"
    assert distances[-1] < distances[0] / 3


def test_a_run_with_several_unknowns_resumes(tmp_path):
    run = functools.partial(solve, checkpoint=pl.Checkpoint(tmp_path / "run.zip", resume=True))
    run("mixed", max_iterations=4)
    expected = solve("mixed", max_iterations=8)[1]
    np.testing.assert_allclose(run("mixed", max_iterations=8)[1], expected, atol=1e-8)
    with pytest.raises(pl.InputError, match="differs in the penalty"):
        run("smooth")


def test_a_separable_penalty_is_the_scaled_sum_of_its_parts():
    space, generator = Mixture().domain, np.random.default_rng(0)
    parts, scales = [pl.Smoothness(0.01, order=2, lower=0), pl.Box(upper=1), None], [2, 3, 0.5]
    R = Separable(parts, scales).bind(space)
    xi, h, z = (space.random(generator) for _ in range(3))
    x = R.mirror(xi)
    a, b, c = space.split(x)
    assert R.value(x) == pytest.approx(
        parts[0].bind(LINE).value(a) / 4 + LINE.dot(b, b) / 18 + 2 * c[0] ** 2
    )
    assert R.bregman(x + 1e-4 * (R.mirror(z) - x), xi) > 0
    np.testing.assert_allclose(R.mirror(R.subgradient(x)), x, atol=1e-9)
    quotient = (R.mirror(xi + 1e-6 * h) - x) / 1e-6
    np.testing.assert_allclose(R.linearized(xi, x)(h[None])[0], quotient, atol=1e-5)
    smoothed = R.unconstrained(h[None])[0]
    assert space.dot(h, smoothed) == pytest.approx(R.dual_norm(h) ** 2)
    np.testing.assert_allclose(R.steepest(h) * R.dual_norm(h), smoothed)


def test_settings_for_the_wrong_number_of_unknowns_are_refused():
    space = Mixture().domain
    for message, attempt in {
        "there are 3 unknowns": lambda: Separable([None, None]).bind(space),
        "a list of 3": lambda: pl.Box([0, 0]).bind(space),
        "scales must be 2 numbers": lambda: Separable([None, None], [1]),
        "a penalty, or None": lambda: Separable(["tv"]),
    }.items():
        with pytest.raises(pl.InputError, match=message):
            attempt()
