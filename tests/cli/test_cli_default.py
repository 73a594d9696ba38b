"""What a problem file gets by default: the method, χ², error bars, and word of outliers."""

import time
from unittest import mock

from pdeland.cli import main
from pdeland.methods.inversion.invert import invert
from pdeland.methods.landweber import landweber
from pdeland.problem.config.settings import read_settings
from pdeland.problem.problem import Problem
from pdeland.report.plotting.patches import gather_patches
from pdeland.report.plotting.raster import Pixels

import numpy as np
import pytest
from command import SMALL, refusal, solve, table, write_problem
from dolfinx import fem
from problems import field, unit_mesh


@pytest.fixture
def problem(tmp_path):
    return write_problem(tmp_path, SMALL.replace("format = 1\n", ""))


@pytest.mark.parametrize(
    ("changes", "function"),
    [
        ([], invert),
        (["format=2", "method.penalty=auto"], invert),
        (["method.penalty=tv"], invert),
        (["format=1"], landweber),
        (["method.tau=1.1"], landweber),
        (["method.stop=discrepancy"], landweber),
    ],
)
def test_the_format_and_the_stop_choose_the_method(problem, changes, function):
    assert Problem(read_settings(problem, changes)).method.function is function


def test_the_default_is_closer_and_has_error_bars(problem):
    old, run = solve(problem, "format=1"), solve(problem)
    assert run.error < 0.7 * old.error and old.uncertainty is None
    assert run.chi_squared == pytest.approx(np.mean((run.fit["residual"] / 1e-3) ** 2))
    assert f"χ² = {run.chi_squared:.3g}" in run.out
    bars = table(run.folder / "uncertainty.csv")
    x, y = run.solution["x"], run.solution["y"]
    assert bars.dtype.names == ("x", "y", "lower", "upper") and (bars["x"] == x).all()
    assert (
        (bars["lower"] >= 0) & (bars["lower"] <= run.values) & (run.values <= bars["upper"])
    ).all()
    truth = 20 * np.exp(-((x - 0.6) ** 2 + (y - 0.4) ** 2) / 0.05)
    assert np.mean((bars["lower"] <= truth) & (truth <= bars["upper"])) > 0.85
    assert 5 < run.uncertainty["resolved"] < 100
    assert not list(solve(problem, "report.error_bars=false").folder.glob("uncertainty*"))


def test_a_fit_that_misses_the_noise_is_doubted(problem):
    run = solve(problem, "data.noise_std=6.5e-4", "report.error_bars=false")
    assert run.grade == "doubtful" and "further from the fit" in run.concerns[0]


def test_outliers_are_listed_by_their_rows(problem):
    path, quick = problem.parent / "readings.csv", "report.error_bars=false"
    clean, lines = solve(problem, quick), path.read_text().splitlines()
    for row, value in {4: "", 12: "1.2", 90: "0"}.items():
        lines[row - 1] = f"{lines[row - 1].rpartition(',')[0]},{value}"
    path.write_text("\n".join(lines))
    plain = solve(problem, quick, "unknown.lower=", status=None)
    assert plain.grade != "good" and "method.robust = true" in plain.err
    run = solve(problem, quick, "method.robust=true")
    assert [own["row"] for own in run.distrusted] == [12, 90] and "readings.csv: 12, 90." in run.out
    assert run.fit["measured"][run.fit["distrusted"] == 1].tolist() == [1.2, 0]
    assert run.grade == "good" and run.error < 1.2 * clean.error


def test_resume_notices_an_edit_of_an_included_file(tmp_path):
    (tmp_path / "nodes.inp").write_text("*Node\n1,0,0\n2,1,0\n3,1,1\n4,0,1\n")
    (tmp_path / "m.inp").write_text(
        "*Include, input=nodes.inp\n*Element, type=CPS3\n1,1,2,3\n2,1,3,4\n*End\n"
    )
    mesh = 'file = "m.inp"\nrefine = 3'
    problem = write_problem(tmp_path, SMALL.replace("box = [[0, 0], [1, 1]]\ncells = 12", mesh))
    out = solve(problem).folder
    (tmp_path / "nodes.inp").write_text("*Node\n1,0,0\n2,1.1,0\n3,1,1\n4,0,1\n")
    assert "include" in refusal("solve", problem, "--out", out, "--resume")


def test_a_slow_first_solve_is_announced(problem, capsys):
    def late(*given, **options):
        time.sleep(0.4)
        return original(*given, **options)

    original, arguments = Problem.solve, ["--out", str(problem.parent / "out"), "--set", "format=1"]
    with (
        mock.patch("pdeland._notices.Notice.FIRST_SECONDS", 0.01),
        mock.patch("pdeland.report.results.writer.report_html", return_value=""),
        mock.patch.object(Problem, "solve", late),
    ):
        main(["solve", str(problem), *arguments])
    assert "note: Solving the model for the first time" in capsys.readouterr().err


def test_pixels_hold_the_field_and_leave_holes_blank():
    space = fem.functionspace(unit_mesh(8), ("P", 1))
    patches = gather_patches(field(space, lambda x: x[0] + 2 * x[1]))
    kept = ~(patches.corners.mean(axis=1) > 0.5).all(axis=1)
    x, y = np.meshgrid(*[(np.arange(20) + 0.5) / 20] * 2)
    image = Pixels(patches.corners[kept], 20).image(patches.values[kept])
    np.testing.assert_allclose(image, np.where((x > 0.5) & (y > 0.5), np.nan, x + 2 * y))
