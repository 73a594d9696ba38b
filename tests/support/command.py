"""Running the `pdeland` command in this process, and a small problem to run it on."""

import contextlib
import io
import json
import re
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

from pdeland.cli import main

import numpy as np

# Format 1 has the quickest method. Tests of the default one set format=2.
SMALL = """\
format = 1
[mesh]
box = [[0, 0], [1, 1]]
cells = 12

[model]
kind = "reaction"
f = 1

[boundary.all]
dirichlet = 1

[unknown]
lower = 0

[data]
file = "readings.csv"
noise_std = 1e-3

[simulate]
truth = "20 * exp(-((x - 0.6)^2 + (y - 0.4)^2) / 0.05)"
sensors = 150
refine = 0
"""
THREE_EXPERIMENTS = "".join(
    f'\n[[experiment]]\nname = "{name}"\nmodel.f = {f}\nboundary.left.dirichlet = {left}\n'
    for name, f, left in [("low", 1, 1), ("mid", 4, 2), ("high", 9, 0)]
)


def without_notes(text):
    """Drop the lines about slow steps, which come or not with the machine's load."""
    return re.sub(r"(?m)^note: .*\n", "", text)


def pdeland(*arguments, status=0, report=False):
    """Run the command and check its status. To save time, the report is blank unless asked."""
    out, err = io.StringIO(), io.StringIO()
    blank = mock.patch("pdeland.report.results.writer.report_html", return_value="")
    with (
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
        contextlib.nullcontext() if report else blank,
    ):
        code = main([str(argument) for argument in arguments])
    assert status in (code, None), out.getvalue() + err.getvalue()
    return SimpleNamespace(status=code, out=out.getvalue(), err=without_notes(err.getvalue()))


def sets(*overrides):
    return [word for override in overrides for word in ("--set", override)]


def refusal(*arguments):
    """Return the one message with which the command refuses its input."""
    lines = pdeland(*arguments, status=2).err.splitlines()
    assert len(lines) == 1 and lines[0].startswith("error: "), lines
    return lines[0]


def write_problem(folder, text=SMALL, *overrides, simulate=True):
    path = Path(folder, "problem.toml")
    path.parent.mkdir(exist_ok=True)
    path.write_text(text, encoding="utf-8")
    if simulate:
        pdeland("simulate", path, "--overwrite", *sets(*overrides))
    return path


def table(path):
    return np.genfromtxt(path, delimiter=",", names=True, dtype=None, encoding="utf-8", ndmin=1)


def results(folder):
    summary = json.loads((folder / "summary.json").read_text())
    solution = table(folder / "solution.csv")
    return SimpleNamespace(
        **summary,
        folder=folder,
        solution=solution,
        values=solution["value"],
        fit=table(folder / "fit.csv"),
    )


def solve(problem, *overrides, out=None, flag="--overwrite", **options):
    """Solve with these overrides, by default into `out` beside the problem. Return the results."""
    out = out or problem.parent / "out"
    done = pdeland("solve", problem, "--out", out, flag, *sets(*overrides), **options)
    return SimpleNamespace(**vars(results(out)), out=done.out, err=done.err)


def assert_same_solution(first, second, tolerance=1e-6):
    assert first.iterations == second.iterations
    for column in first.solution.dtype.names:
        a, b = first.solution[column], second.solution[column]
        np.testing.assert_allclose(a, b, rtol=0, atol=tolerance * np.abs(a).max())
