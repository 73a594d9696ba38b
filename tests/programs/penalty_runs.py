"""Prints marks of the gradient penalties' results, which must not depend on the ranks."""

import json

import pdeland as pl
from pdeland.penalties.half_spaces import HalfSpaces
from pdeland.penalties.smoothness.multilevel import MultilevelActiveSet
from pdeland.penalties.total_variation.dual_field import DualField
from pdeland.spaces.fields import FieldSpace

import numpy as np
from dolfinx import fem, mesh
from mpi4py import MPI

DualField._LEAST_FUSED = 0
domain = mesh.create_unit_square(MPI.COMM_WORLD, 7, 6)
wall = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[0], 1))
spaces = {
    "nodal": FieldSpace(fem.functionspace(domain, ("P", 1))),
    "cellwise vector": FieldSpace(fem.functionspace(domain, ("DG", 0, (2,)))),
    "wall": FieldSpace(fem.functionspace(mesh.create_submesh(domain, 1, wall)[0], ("DG", 0))),
}
# These take multigrid: one geometric, and one algebraic.
MultilevelActiveSet._LARGEST_EXACT = 400
fine = mesh.create_unit_square(MPI.COMM_WORLD, 20, 20)
spaces["fine"] = FieldSpace(fem.functionspace(fine, ("P", 1)))
spaces["fine cellwise"] = FieldSpace(fem.functionspace(fine, ("DG", 0)))
marks = {}
for name, space in spaces.items():
    penalties = (
        pl.Smoothness(order=1 if "fine" in name else 2, lower=0),
        pl.TotalVariation(0.02, lower=0),
    )
    for penalty in penalties[: 1 if "fine" in name else 2]:
        R, generator, known = penalty.bind(space), np.random.default_rng(0), HalfSpaces(space, 2)
        xi, probe, *rows = (0.3 + space.random(generator) for _ in range(4))
        xi -= 3 * space.layout.coordinates[:, 1].repeat(space.layout.block_size) ** 4
        x = R.follow(xi)
        for row in rows:
            violations = known.add(row, R.dual_norm(row), x, 0.01)
        xi, x, _ = R.project(xi, x, known, violations)
        results = np.vstack([x, R.linearized(xi, x)(np.array(rows))])
        marks[f"{name}, {type(R).__name__}"] = [R.extent, *space.dots(results, probe)]
if domain.comm.rank == 0:
    print(json.dumps(marks))
