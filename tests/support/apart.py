"""A problem with input files of each kind, for runs in which rank 0 alone can see them."""

import shutil

import pdeland as pl

import meshio
import numpy as np
from command import assert_same_solution, results, write_problem
from launch import ROOT

PROBLEM = """\
format = 1
[mesh]
file = "bracket.msh"

[model]
kind = "reaction"
degree = 2
a = { file = "a.vtu" }
f = { file = "f.csv" }

[boundary.hot_bore]
dirichlet = 1

[unknown]
element = "DG0"
lower = 0

[data]
file = "readings.csv"
noise_std = 1e-3

[simulate]
truth = "0.3 * exp(-((x - 4)^2 + (y - 2)^2))"
sensors = 100
refine = 0

[[experiment]]
name = "given"

[[experiment]]
name = "warm"
boundary.warm_bore.dirichlet = 2
"""


def write_with_files(folder):
    folder.mkdir()
    shutil.copy(ROOT / "meshes/bracket.msh", folder)
    corners = np.array([[-9.0, -9, 0], [30, -9, 0], [-9, 30, 0]])
    cells, values = [("triangle", np.array([[0, 1, 2]]))], {"a": np.array([1.0, 2, 3])}
    meshio.write(folder / "a.vtu", meshio.Mesh(corners, cells, values))
    (folder / "f.csv").write_text("x,y,f\n0,0,0.1\n9,0,0.2\n0,5,0.1\n9,5,0.3\n")
    return write_problem(folder, PROBLEM)


def _stored(path, name):
    field = pl.read_readings(path, columns={"value": name})
    rows = np.column_stack([field.points, field.values])
    return rows[np.lexsort(field.points.round(9).T)]


def assert_same_results(folder, expected):
    assert_same_solution(results(folder), expected)
    for file, name in ("solution.xdmf", "solution"), ("state.xdmf", "u2"):
        found, wanted = (_stored(own / file, name) for own in (folder, expected.folder))
        np.testing.assert_allclose(found, wanted, atol=1e-6)
