"""Prints figures from ranks of which the last has no cells, and the first collects no garbage."""

import gc
import json
import sys
import tempfile
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "support"))

import pdeland as pl
from pdeland.meshes import distribution
from pdeland.report.results.xdmf import open_xdmf

import dolfinx
import numpy as np
import problems
import solids
import ufl
from dolfinx import fem
from mpi4py import MPI
from ufl import dx, grad, inner

comm = MPI.COMM_WORLD


def leaving_the_last_rank_empty(mode, links, usual=dolfinx.mesh.create_cell_partitioner):
    def partition(comm, parts, *others):
        return usual(mode, links)(comm, parts - 1, *others)

    return partition


def study(space, c, count):
    """Each call leaves its operator, and what that has cached on the spaces, as garbage."""
    u, v, k = fem.Function(space), ufl.TestFunction(space), fem.Constant(space.mesh, 1.0)
    form = (k * inner(grad(u), grad(v)) + c * u * v - 3 * v) * dx
    seen = pl.PointObservation(space, problems.sensors(count))
    F = pl.PDEOperator(form, u, [c, k], bcs=[problems.dirichlet(space, 0.0)], observation=seen)
    data = F([problems.field(c.function_space, lambda x: 9 * x[0]), 1.2])
    data += 1e-4 * np.random.default_rng(0).normal(size=count)
    result = pl.invert(F, data, noise_std=1e-4, lower=0)
    plain = pl.landweber(F, data, noise_level=0.01, penalty=pl.Box(lower=0))
    return [result.residual_norm, result.x[1], result.uncertainty().std[1], plain.residual_norm]


distribution._MIN_CELLS_PER_RANK = 0
dolfinx.mesh.create_cell_partitioner = leaving_the_last_rank_empty
mesh = pl.box_mesh([[0, 0], [1, 1]], 6).mesh
cells = comm.allgather(mesh.topology.index_map(2).size_local)
assert comm.size == 1 or (cells[-1] == 0 and all(cells[:-1])), cells
space, cellwise = (fem.functionspace(mesh, element) for element in [("P", 1), ("DG", 0)])
figures = []
if comm.rank == 0:
    gc.disable()
for count, unknowns in (10, space), (20, cellwise), (30, space), (15, cellwise):
    figures += study(space, problems.field(unknowns, 1.0), count)
    if comm.rank > 0:
        gc.collect()
F, truth = problems.coefficient_problem(mesh)
for penalty in pl.TotalVariation(), pl.Smoothness(lower=0):
    result = pl.landweber(F, F(truth), noise_level=2e-3, penalty=penalty)
    figures.append(F.domain.norm(result.x))
figures += [*solids.block(2)([0, -0.1, -0.3]), *solids.beam(2, 50)([0, 1, 0])]
with tempfile.TemporaryDirectory() as folder:
    pl.plot(result.x, Path(folder, "x.png"))
    with open_xdmf(Path(folder, "x.xdmf"), mesh) as write:
        write(result.x, 0.0)
if comm.rank == 0:
    print(json.dumps(figures))
