"""Problem files and runs that releases 0.1.0 and 0.2.0 stored. test_docs.py runs their manuals."""

import json
import shutil
from unittest import mock

from pdeland.problem.config import schema
from pdeland.problem.config.settings import read_settings
from pdeland.problem.kinds import reaction
from pdeland.problem.problem import Problem

import numpy as np
import pytest
from command import pdeland, solve, table
from launch import ROOT

RELEASED = ROOT / "tests/fixtures/released"
OUTCOMES = json.loads((RELEASED / "init/outcomes.json").read_text())


@pytest.mark.parametrize("kind", OUTCOMES)
def test_an_example_of_init_keeps_its_fingerprint_and_its_result(kind, tmp_path):
    folder = shutil.copytree(RELEASED / "init" / kind, tmp_path / kind)
    problem, released = Problem(read_settings(folder / "problem.toml")), OUTCOMES[kind]
    assert problem.digest == released["digest"]
    result = problem.solve()
    assert result.status == "converged"
    # The subspace step amplifies rounding, which differs between machines.
    assert result.iterations == pytest.approx(released["iterations"], rel=0.2)
    assert result.residual_norm == pytest.approx(released["residual_norm"], rel=0.05)


def test_a_new_key_counts_only_where_it_differs_from_its_default():
    def grown(section):
        class Grown(section):
            new: float = schema.key(schema.number, 2.0)

        return Grown

    path = RELEASED / "init/reaction/problem.toml"
    before = json.dumps(read_settings(path).effective())
    sections = reaction.ReactionKind.section_types() | {"more": schema.Section}
    annotations = {name: grown(section) for name, section in sections.items()}
    kind = type("Grown", (reaction.ReactionKind,), {"__annotations__": annotations})
    with mock.patch.object(reaction, "ReactionKind", kind):
        assert json.dumps(read_settings(path).effective()) == before
        assert read_settings(path, ["data.new=3"]).effective()["data"]["new"] == 3
        assert read_settings(path, ["more.new=3"]).effective()["more"] == {"new": 3}


@pytest.mark.parametrize("line", ["format=1", "format="])
def test_an_interrupted_run_resumes_with_its_own_method(tmp_path, line):
    folder = shutil.copytree(RELEASED / "interrupted", tmp_path / "run")
    run = solve(folder / "problem.toml", line, out=folder / "results", flag="--resume")
    assert "iteration 4" in run.err and (run.status, run.iterations) == ("converged", 20)
    np.testing.assert_allclose(run.values, table(folder / "finished.csv")["value"], atol=1e-5)


def test_finished_results_still_open(tmp_path):
    folder = shutil.copytree(RELEASED / "interrupted", tmp_path / "run")
    (folder / "results/checkpoint.zip").unlink()
    summary = folder / "results/summary.json"
    summary.write_text(
        summary.read_text().replace('"status": "interrupted"', '"status": "converged"')
    )
    again = pdeland("solve", folder, "--out", folder / "results", "--resume", "--set", "format=")
    assert "already finished" in again.out and "from the stated truth" in again.out


def test_an_interrupted_run_of_invert_resumes(tmp_path):
    folder = shutil.copytree(RELEASED / "invert", tmp_path / "run")
    run = solve(folder / "problem.toml", out=folder / "results", flag="--resume")
    assert "iteration 32" in run.err and run.status == "converged" and run.iterations < 40
    # It ends where a fresh run does, and the result of 0.2.0 lies within its error bars.
    fresh, bars = solve(folder / "problem.toml"), table(folder / "results/uncertainty.csv")
    std = (bars["upper"] - bars["lower"]) / 4
    assert np.sqrt(np.mean(((run.values - fresh.values) / std) ** 2)) < 0.05
    released = table(folder / "finished/solution.csv")["value"]
    assert np.mean((bars["lower"] < released) & (released < bars["upper"])) > 0.95


def test_finished_results_of_format_2_open_whole(tmp_path):
    folder = shutil.copytree(RELEASED / "invert", tmp_path / "run")
    again = pdeland("solve", folder, "--out", folder / "finished", "--resume")
    assert "already finished" in again.out and "h = 3.0063 ± 0.0093" in again.out
    assert "The result for a is 2.4%" in again.out
    assert "Distrusted rows of readings.csv: 11." in again.out
