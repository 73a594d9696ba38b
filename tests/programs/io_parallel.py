"""Print what the readers give on all ranks together. Arguments: a task, then files."""

import hashlib
import json
import sys
import warnings

from pdeland import InputError
from pdeland._compat import cell_nodes
from pdeland.meshes import box_mesh, read_mesh
from pdeland.readings import read_readings

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from mpi4py import MPI

comm = MPI.COMM_WORLD


def fingerprint(domain):
    """Hash every rank's cells and boundary facets. A ghost that lacks its tag adds a new row."""
    grid, rows = domain.mesh, set()
    dimension = grid.topology.dim
    rows |= {nodes.tobytes() for nodes in grid.geometry.x[cell_nodes(grid)]}
    facet_map = grid.topology.index_map(dimension - 1)
    facets = np.arange(facet_map.size_local + facet_map.num_ghosts, dtype=np.int32)
    nodes = mesh.entities_to_geometry(grid, dimension - 1, facets)
    keys = np.sort(np.asarray(grid.geometry.input_global_indices)[nodes], axis=1)
    marks = [np.isin(facets, domain.facets(name)) for name in (*domain.boundaries, "all")]
    rows |= {row.tobytes() for row in np.column_stack([keys, *marks])}
    return hashlib.sha256(b"".join(sorted(set().union(*comm.allgather(rows))))).hexdigest()


def poisson(domain):
    """Return the measure, and the error in a linear solution, which every mesh must reproduce."""
    space = fem.functionspace(domain.mesh, ("Lagrange", domain.describe()["order"]))
    exact = fem.Function(space)
    exact.interpolate(lambda x: x[0] + 2 * x[1] - x[2])
    fixed = fem.locate_dofs_topological(space, domain.mesh.topology.dim - 1, domain.facets("all"))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    options = {"cffi_extra_compile_args": ["-O0"]}
    solution = LinearProblem(
        ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx(degree=3),
        fem.Constant(domain.mesh, 0.0) * v * ufl.dx(degree=1),
        bcs=[fem.dirichletbc(exact, fixed)],
        petsc_options_prefix="poisson_",
        petsc_options={"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-13},
        jit_options=options,
    ).solve()
    error = np.abs(solution.x.array - exact.x.array).max(initial=0)
    volume = fem.assemble_scalar(fem.form(1 * ufl.dx(domain.mesh), jit_options=options))
    return {"measure": comm.allreduce(volume), "error": comm.allreduce(error, op=MPI.MAX)}


def outcome(path):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            if path.endswith(".csv"):
                result = read_readings(path).values.tolist()
            else:
                result = fingerprint(read_mesh(path, refine=1))
        except InputError as error:
            result = f"InputError: {error}"
    return comm.allgather([result, len(caught)])


task, *paths = sys.argv[1:]
if task == "solve":
    results = [poisson(read_mesh(path)) for path in paths]
else:
    boxes = [([0, 1], 1), ([0, 1], 13), ([[0, 0], [1, 1]], 1), ([[0, 0, 0], [1, 1, 1]], 2)]
    results = [outcome(path) for path in paths]
    results += [comm.allgather([fingerprint(box_mesh(*box)), 0]) for box in boxes]
if comm.rank == 0:
    print(json.dumps(results))
