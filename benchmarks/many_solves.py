"""Time 100 derivatives and 100 adjoints at one point: one by one, and in blocks.

Run `python benchmarks/many_solves.py [CELLS ...]`. It prints processor seconds.
"""

import sys
import time
from typing import Any

import pdeland as pl
from pdeland.operators.base import Accuracy
from pdeland.solvers.linear.cost_model import CostModel

import numpy as np
import ufl
from dolfinx import fem, mesh

COUNT, BLOCK, ACCURACY = 100, 20, 1e-5


def log_diffusion(cells: int) -> Any:
    domain = pl.box_mesh([[0, 0], [1, 1]], [cells, cells]).mesh
    space = fem.functionspace(domain, ("P", 1))
    u, v, a = fem.Function(space), ufl.TestFunction(space), fem.Function(space)
    a.interpolate(lambda x: 1 + x[0] * x[1])
    facets = mesh.locate_entities_boundary(domain, 1, lambda x: x[0] > -1)
    walls = fem.dirichletbc(0.0, fem.locate_dofs_topological(space, 1, facets), space)
    sensors = pl.PointObservation(space, np.random.default_rng(0).uniform(0.05, 0.95, (300, 2)))
    residual = (a * ufl.inner(ufl.grad(u), ufl.grad(v)) - v) * ufl.dx
    return pl.LogScale(pl.PDEOperator(residual, u, a, bcs=[walls], observation=sensors))


def seconds(operator: Any, block: int) -> float:
    at = operator.tangent(operator.start(), Accuracy(1e-9, ACCURACY))
    readings = np.random.default_rng(1).standard_normal((COUNT, operator.codomain.size))
    start = time.process_time()
    for rows in np.split(readings, COUNT // block):
        at.derivatives(at.adjoints(rows))
    return time.process_time() - start


if __name__ == "__main__":
    print(f"| Unknowns | Multigrid alone | One by one | Blocks of {BLOCK} |\n|---|---|---|---|")
    for cells in map(int, sys.argv[1:] or (54, 160, 500)):
        times = [seconds(log_diffusion(cells), block) for block in (1, BLOCK)]
        limit, CostModel.MOST_ENTRIES = CostModel.MOST_ENTRIES, 0
        times.insert(0, seconds(log_diffusion(cells), 1))
        CostModel.MOST_ENTRIES = limit
        print(f"| {(cells + 1) ** 2:,} | " + " | ".join(f"{t:.2f} s" for t in times) + " |")
