import accuracy
import coefficient
import common
import density
import numpy as np
import pytest
from launch import ROOT, last_json, run_python


def run_demo(name, folder, *arguments, ranks=1):
    done = run_python(ROOT / f"demos/{name}.py", "--json", "--out", folder, *arguments, ranks=ranks)
    assert (folder / f"{name}.png").stat().st_size > 10_000
    return last_json(done)


def test_table_1():
    problem = density.Density(5000)
    for noise, entries in density.TABLE_1.items():
        for step, (count, published_error) in zip(common.STEP_NAMES, entries, strict=False):
            result, error = problem.invert(noise, step, seed=0)
            assert result.iterations == pytest.approx(count, rel=0.05)
            assert error < 1.1 * published_error


def test_table_2_and_the_default_step():
    F, truth = coefficient.problem(128)
    for noise in (1e-3, 1e-4, 1e-5):
        for step, published in zip(
            ("minimal-error", "adaptive"), coefficient.TABLE_2[noise], strict=True
        ):
            result, error = common.invert(F, truth, noise, step, seed=0)
            assert (result.iterations, error) == pytest.approx(published, rel=0.1)
            assert result.iterations == 84 or (noise, step) != (1e-4, "adaptive")
    for noise, most in {1e-4: 16, 1e-5: 32, 1e-6: 80}.items():
        result, error = common.invert(F, truth, noise, "subspace", seed=0)
        assert result.iterations <= most
        assert error == pytest.approx(coefficient.TABLE_2[noise][1][1], rel=0.2)


def test_the_coefficient_demo_on_four_ranks(tmp_path):
    figures = run_demo("coefficient", tmp_path, "--noise", "1e-3", "--step", "adaptive", ranks=4)
    assert (figures["iterations"], figures["error"]) == pytest.approx(
        coefficient.TABLE_2[1e-3][1], rel=0.1
    )


@pytest.mark.parametrize(
    ("name", "arguments", "largest_error"),
    [("density", [], 5e-3), ("source", ["--cells", 32], 0.3)],
)
def test_the_other_examples_of_the_paper(name, arguments, largest_error, tmp_path):
    assert run_demo(name, tmp_path, *arguments)["error"] < largest_error


@pytest.mark.parametrize("name", ["sparse", "piecewise"])
def test_penalties_beat_the_plain_one_on_their_demos(name, tmp_path):
    figures = run_demo(name, tmp_path)
    assert figures["error"] <= 0.75 * figures["plain_error"]


def test_the_stochastic_demo_needs_a_third_of_the_solves(tmp_path):
    figures = run_demo("stochastic", tmp_path)
    assert figures["solves_to_full_error"] <= figures["full_solves"] / 3


def test_the_pollutant_is_traced_to_its_source(tmp_path):
    place = run_demo("pollutant", tmp_path, "--cells", 40)["place"]
    np.testing.assert_allclose(place, [0.3, 0.62], atol=0.02)


def test_bad_input_to_a_demo_is_one_message():
    done = run_python(ROOT / "demos/density.py", "--noise", "-1", "--cells", 10, status=2)
    assert done.stderr.startswith("error: noise_level must be")


@pytest.mark.parametrize("name", ["plate", "leak"])
def test_the_cases_need_no_noise_level(name):
    case = accuracy.Case(name)
    exact = case.exact_data()
    for seed in (100, 101):
        data = exact + np.random.default_rng(seed).normal(0, case.std, len(exact))
        held_out, known = (case.landweber(data, known=known) for known in (False, True))
        assert case.error(held_out.x) <= 1.5 * case.error(known.x)
