"""init, mesh, simulate and check, the shipped example and the tutorial."""

import json
import os
import re
import shlex
import shutil
import subprocess
from contextlib import redirect_stderr, redirect_stdout
from unittest import mock

import pdeland as pl
from pdeland.cli import main
from pdeland.problem.kinds import kind_names

import numpy as np
import pytest
from command import SMALL, pdeland, refusal, results, solve, table, write_problem
from launch import ROOT, command_line, run_python


def test_help_and_version_load_nothing_heavy():
    done = run_python("-X", "importtime", "-m", "pdeland", "--help")
    assert all(name in done.stdout for name in ("init", "mesh", "simulate", "check", "solve"))
    assert not re.search(r"numpy|mpi4py|dolfinx|matplotlib", done.stderr)
    assert pdeland("--version").out == f"pdeland {pl.__version__}\n"


@pytest.mark.parametrize("kind", kind_names())
def test_each_example_is_ready_to_solve(tmp_path, kind):
    pdeland("init", kind, tmp_path)
    assert "--overwrite" in refusal("init", kind, tmp_path)
    assert "Derivative check passed" in pdeland("check", tmp_path).out
    run = solve(tmp_path / "problem.toml")
    assert run.grade == "good" and run.error < 0.3


def test_mesh_names_boundaries_and_regions():
    path = ROOT / "meshes/bracket.msh"
    assert re.search(r"hot_bore +28 facets.*Regions:.*steel", pdeland("mesh", path).out, re.DOTALL)
    mesh = json.loads(pdeland("mesh", path, "--json", "--refine", 1).out)
    assert (mesh["cells"], mesh["cell_type"]) == (4 * 2088, "triangle")
    assert mesh["boundaries"]["hot_bore"]["measure"] == pytest.approx(2 * np.pi * 0.8, rel=0.01)


def test_a_closed_pipe_is_no_error():
    reading, writing = os.pipe()
    os.close(reading)
    command = command_line("-m", "pdeland", "mesh", ROOT / "meshes/bracket.msh")
    with open(writing, "w") as closed:
        done = subprocess.run(command, stdout=closed, stderr=subprocess.PIPE, timeout=120)
    assert (done.returncode, done.stderr) == (0, b"")


def test_a_run_outlives_its_log(tmp_path):
    problem = write_problem(tmp_path)
    blank = mock.patch("pdeland.report.results.writer.report_html", return_value="")
    with open("/dev/full", "w") as full, redirect_stderr(full), blank:
        assert main(["solve", str(problem), "--out", str(tmp_path / "out")]) == 0


def test_output_that_is_lost_to_a_full_disk_is_an_error(capsys):
    with open("/dev/full", "w") as full, redirect_stdout(full):
        assert main(["mesh", str(ROOT / "meshes/bracket.msh"), "--json"]) == 2
    assert "No space left" in capsys.readouterr().err


def test_simulate_is_seeded_finer_by_default_and_keeps_existing_readings(tmp_path):
    problem = write_problem(tmp_path, SMALL.replace("refine = 0\n", ""))
    assert "--overwrite" in refusal("simulate", problem)
    assert "--sensors" in refusal("simulate", problem, "--sensors=", "--set", "data.file=new.csv")

    def values(*arguments):
        pdeland("simulate", problem, "--out", tmp_path / "new.csv", "--overwrite", *arguments)
        return table(tmp_path / "new.csv")["u"]

    noisy, exact = table(tmp_path / "readings.csv")["u"], values("--noise-std", 0)
    assert np.std(noisy - exact) == pytest.approx(1e-3, rel=0.2)
    assert not np.allclose(values("--seed", 1), noisy)
    for same in (["--refine", 0, "--set", "mesh.cells=24"], ["--sensors", "readings.csv"]):
        np.testing.assert_allclose(values(*same), noisy, rtol=1e-8)
    np.testing.assert_allclose(values("--set", "simulate.sensors="), noisy, rtol=1e-8)
    run_python("-m", "pdeland", "simulate", problem, "--out", tmp_path / "two.csv", ranks=2)
    np.testing.assert_allclose(table(tmp_path / "two.csv")["u"], noisy, rtol=1e-8)


def test_check_fails_on_a_wrong_derivative(tmp_path):
    # UFL takes the derivative of a step to be zero.
    (tmp_path / "model.py").write_text(
        "from ufl import conditional, grad, inner\n"
        "def residual(u, x, v, model):\n"
        "    return (inner(grad(u), grad(v)) - (x + conditional(x > 0, 1, 0)) * v) * model.dx()"
    )
    model = "model={ kind = 'python', file = 'model.py' }"
    assert "FAILED" in pdeland("check", write_problem(tmp_path), "--set", model, status=2).out


def test_the_shipped_example(tmp_path):
    problem = ROOT / "examples/demo/problem.toml"
    run = solve(problem, out=tmp_path / "out")
    assert run.grade == "good" and run.error < 0.2
    pdeland("simulate", problem, "--out", tmp_path / "readings.csv")
    shipped, made = (table(folder / "readings.csv") for folder in (problem.parent, tmp_path))
    np.testing.assert_allclose(made["u"], shipped["u"], rtol=1e-7)


def test_the_tutorials_commands_print_what_it_shows(tmp_path, monkeypatch):
    for folder in ("meshes", "examples"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    monkeypatch.chdir(tmp_path)
    page, printed = (ROOT / "docs/tutorial.md").read_text(), ""
    for language, block in re.findall(r"```(\w+)\n(.*?)```", page, re.DOTALL):
        if language == "toml":
            (tmp_path / "bracket.toml").write_text(block)
        elif language == "sh":
            commands = [shlex.split(line) for line in block.replace("\\\n", "").splitlines()]
            assert all(words[0] == "pdeland" for words in commands)
            printed = "".join(pdeland(*words[1:]).out for words in commands)
        elif language == "text":
            # Figures may differ in their last digits between machines.
            assert re.sub(r"\d[\d.e+-]*", "0", block) in re.sub(r"\d[\d.e+-]*", "0", printed)
    assert results(tmp_path / "bracket-results").grade == "good"
