"""Prints how many of MPI's communicators many operators take: discarded, and then kept."""

import gc
import json
import resource
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "support"))

import pdeland as pl
from pdeland.solvers import communicators

import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI
from problems import dirichlet, field, sensors, unit_mesh
from ufl import dx, grad, inner

DISCARDED, KEPT, CELLS = map(int, sys.argv[1:4])
domain = unit_mesh(CELLS)
space = fem.functionspace(domain, ("P", 1))
u, v, c, walls = (
    fem.Function(space),
    ufl.TestFunction(space),
    field(space, 1.0),
    dirichlet(space, 0.0),
)
observation = pl.PointObservation(space, sensors(3))
MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


def operator(index):
    k = fem.Constant(domain, 1.0 + index)
    form = (k * inner(grad(u), grad(v)) + k * c * u * v - 3 * v) * dx
    options = MUMPS if index % 2 else None
    return pl.PDEOperator(form, u, c, bcs=[walls], observation=observation, petsc_options=options)


def spare_communicators():
    """Take all that are left, and give them back."""
    gc.collect()
    communicators.petsc_comm(domain.comm)
    taken = []
    try:
        while len(taken) < 3000:
            taken.append(MPI.COMM_SELF.Dup())
    except MPI.Exception:
        pass
    for comm in taken:
        comm.Free()
    return len(taken)


def megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


if KEPT < communicators._MOST_HOLDERS:
    communicators._MOST_HOLDERS = 2
readings = operator(0)(c)
operator(1).linearize(c).adjoint(readings)
spare, memory = spare_communicators(), megabytes()
for index in range(DISCARDED):
    operator(index).linearize(c).adjoint(readings)
    if index % 7 == 3 * domain.comm.rank % 7 and DISCARDED < 100:
        gc.collect()  # At another time on each rank.
figures = {"leaked": spare - spare_communicators(), "megabytes": megabytes() - memory}
system = pl.System([operator(index) for index in range(KEPT)])
at = system.linearize(c)
at.adjoint(at.value)
figures["error"] = np.abs(np.array(at.value) * np.arange(1, KEPT + 1)[:, None] / readings - 1).max()
figures["kept"] = spare - spare_communicators()
if domain.comm.rank == 0:
    print(json.dumps(figures))
