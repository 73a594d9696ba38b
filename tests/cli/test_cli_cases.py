"""The reference cases and public data, through the command."""

import csv
import json

import numpy as np
import pytest
from command import assert_same_solution, pdeland, results, solve, table, write_problem
from launch import run_python


def bump(rows, x, y, width):
    return np.exp(-((rows["x"] - x) ** 2 + (rows["y"] - y) ** 2) / width)


@pytest.mark.parametrize(
    ("case", "truth", "limit"),
    [
        ("plate", lambda r: 20 * bump(r, 1.3, 0.55, 0.04), 0.13),
        ("leak", lambda r: 100 * bump(r, 1.4, 0.3, 0.01) + 60 * bump(r, 1, 0.75, 0.01), 0.28),
    ],
)
def test_the_synthetic_cases_are_recovered(shared, tmp_path, case, truth, limit):
    run = solve(shared / "cases" / case / "problem.toml", out=tmp_path)
    assert (run.status, run.grade) == ("converged", "good")
    assert 0.75 < run.chi_squared < 1.1
    exact = truth(run.solution)
    assert np.linalg.norm(run.values - exact) <= limit * np.linalg.norm(exact)


def test_aristoff_finds_both_blocks_on_one_rank_and_on_three(shared, tmp_path):
    problem = shared / "cases/aristoff/problem.toml"
    run = solve(problem, out=tmp_path / "one")
    x, y = run.solution["x"], run.solution["y"]
    low, high = (
        np.exp(np.log(run.values[np.maximum(abs(x - centre), abs(y - centre)) < 1 / 8]).mean())
        for centre in (0.25, 0.75)
    )
    assert run.status == "converged" and low < 0.3 and high > 4
    three = ["--out", tmp_path / "three", "--set", "format=1", "--set", "solver.split=mesh"]
    run_python("-m", "pdeland", "solve", problem, *three, ranks=3)
    assert_same_solution(
        solve(problem, "format=1", out=tmp_path / "one"), results(tmp_path / "three")
    )


def test_the_diffusion_model_matches_the_benchmarks_vectors(shared, tmp_path):
    data = shared / "data/aristoff_bangerth"
    middles = (np.arange(8) + 0.5) / 8
    blocks = [(x, y) for y in middles for x in middles]
    sensors = [[(i + 1) / 14, (j + 1) / 14] for i in range(13) for j in range(13)]
    for k in range(10):
        rows = np.column_stack([blocks, np.loadtxt(data / f"input.{k}.txt").ravel()])
        np.savetxt(tmp_path / "a.csv", rows, delimiter=",", header="x,y,a", comments="")
        out = tmp_path / f"{k}.csv"
        pdeland(
            *("simulate", shared / "cases/aristoff", "--truth", tmp_path / "a.csv"),
            *("--sensors", sensors, "--noise-std", 0, "--refine", 0, "--out", out),
        )
        wanted = np.loadtxt(data / f"output.{k}.z.txt").ravel()
        found = np.loadtxt(out, delimiter=",", skiprows=1)[:, 2]
        assert np.linalg.norm(found - wanted) <= 1e-9 * np.linalg.norm(wanted)


def test_every_public_mesh_is_described_and_solved_on(shared, tmp_path):
    folder = shared / "data/meshes"
    with (folder / "SOURCES.tsv").open() as file:
        sources = list(csv.DictReader(file, delimiter="\t"))
    assert len(sources) == len(list(folder.iterdir())) - 1
    for source in sources:
        path = folder / source["name"]
        mesh = json.loads(pdeland("mesh", path, "--json").out)
        # The listed measure is that of straight cells.
        slack = 0.04 if mesh["order"] == 2 else 1e-9
        assert mesh["measure"] == pytest.approx(float(source["measure"]), rel=slack), path
        (low, *_), (high, *_) = mesh["bounding_box"]
        problem = write_problem(
            tmp_path,
            f"""
            mesh.file = "{path}"
            model = {{ kind = "source", g = "u", a = {0.01 * (high - low) ** 2} }}
            data = {{ file = "readings.csv", noise_std = 1e-3 }}
            simulate = {{ truth = "1 + (x - {low}) / {high - low}", sensors = 200, refine = 0 }}
            """,
        )
        assert solve(problem, "report.error_bars=false").error < 0.1, path


def log_truth(shared, case):
    truth = np.loadtxt(shared / "cases" / case / "truth.csv", delimiter=",", skiprows=1)
    return np.log(truth[np.lexsort(truth[:, 1::-1].round(5).T), 2])


@pytest.mark.parametrize(("case", "limit"), [("distant-start", 0.1), ("layers", 0.17)])
def test_a_distant_start_and_dipping_layers_need_no_setting(shared, tmp_path, case, limit):
    run = solve(shared / "cases" / case / "problem.toml", out=tmp_path)
    error = np.sqrt(np.mean((np.log(run.values) - log_truth(shared, case)) ** 2))
    assert run.grade == "good" and error < limit


def test_the_intervals_cover_a_level_that_no_reading_sees(shared, tmp_path):
    run = solve(shared / "cases/free-level/problem.toml", out=tmp_path)
    bars, truth = table(tmp_path / "uncertainty.csv"), np.exp(log_truth(shared, "free-level"))
    assert np.mean((bars["lower"] < truth) & (truth < bars["upper"])) > 0.88
    assert run.grade == "doubtful"


def test_the_papers_method_survives_a_first_step_that_overflows(shared, tmp_path):
    problem = shared / "cases/distant-start/problem.toml"
    run = solve(problem, "format=1", "method.max_iterations=3", out=tmp_path, status=3)
    assert run.status == "max_iterations"
