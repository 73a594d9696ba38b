import pdeland as pl

import numpy as np
import pytest
from command import pdeland, refusal, sets, solve, table, write_problem

SMALL = """
[model]
kind = "resistivity"
[data]
file = "line.ohm"
relative_error = 0.02
[simulate]
sensors = [[0, 10], [1, 10.2], [2, 10.5], [3, 10.6], [4, 10.6], [5, 10.4], [6, 10.3], [7, 10.3]]
truth = "30 * 3^(x / 7)"
refine = 0
"""


@pytest.fixture(scope="module")
def problem(tmp_path_factory):
    return write_problem(tmp_path_factory.mktemp("survey"), SMALL)


def test_a_simulated_slope_is_found_again_and_a_wrong_sign_is_reported(problem, tmp_path):
    lines = (problem.parent / "line.ohm").read_text().splitlines()
    cells = lines[-1].split()
    lines[-1] = " ".join([*cells[:4], f"-{cells[4]}", *cells[5:]])
    (tmp_path / "line.ohm").write_text("\n".join(lines))
    run = solve(write_problem(tmp_path, SMALL, simulate=False), "method.penalty=h1", report=True)
    assert run.status == "converged" and run.dropped_readings == 1
    x, y, found = (run.solution[name] for name in ("x", "y", "value"))
    assert x.min() > -4 and x.max() < 11 and y.min() > 5 and y.max() == pytest.approx(10.6)
    shallow = (x > 1) & (x < 6) & (y > 9.7)
    truth = np.log(30 * 3 ** (x[shallow] / 7))
    assert np.mean((np.log(found[shallow]) - truth) ** 2) < truth.var() / 3
    assert run.fit["residual"] == pytest.approx(np.log(run.fit["measured"] / run.fit["predicted"]))
    assert run.fit["std"] == pytest.approx(0.02)
    page = (run.folder / "report.html").read_text()
    assert "Pseudosections" in page and "wrong sign" in page and "wrong sign" in run.err


def test_uniform_ground_is_simulated_as_itself_in_either_format(problem, tmp_path):
    exact = ["--truth", 50, "--noise-std", 0]
    for name in ("a.csv", "a.dat"):
        pdeland("simulate", problem, "--out", tmp_path / name, *exact)
    assert table(tmp_path / "a.csv")["rhoa"] == pytest.approx(50)
    first, second = (pl.read_survey(tmp_path / name) for name in ("a.csv", "a.dat"))
    assert first.positions == pytest.approx(second.positions)
    assert first.resistance == pytest.approx(second.resistance)


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("data.noise_std=0.1", "data.relative_error"),
        ("data.spacing=2", "is for tables"),
        ("data.surface=3", "above the surface"),
        ("mesh.cells=8", "needs mesh.box"),
        ("unknown.scale=linear", "Use one of: log"),
    ],
)
def test_keys_that_cannot_apply_are_refused(problem, override, message):
    assert message in refusal("check", problem, *sets(override))
