"""Prints, as JSON, figures that must not depend on the number of ranks."""

import json
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "support"))

import pdeland as pl
from pdeland._compat import cell_nodes
from pdeland.solvers.assembly import parameter_tensor
from pdeland.solvers.linear.cost_model import CostModel
from pdeland.spaces.foreign import as_space

import basix.ufl
import bodies
import numpy as np
import problems
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from problems import jittered, model, unit_mesh
from reference import gap_to_plain


def outcome(F, truth, noise, **options):
    data = pl.add_noise(F.codomain, F(truth), noise)
    result = pl.landweber(F, data, **({"noise_level": noise, "penalty": pl.Box(lower=0)} | options))
    values = np.zeros(F.domain.dimension)
    values[F.domain.positions] = F.domain.array(result.x)
    return result.iterations, F.domain.total(values)[:: len(values) // 200 + 1].tolist()


def flux_problem():
    """The mass matrix of a Raviart–Thomas flux, whose entries' signs depend on the partition."""
    domain = unit_mesh(4)
    space, cells = fem.functionspace(domain, ("RT", 2)), fem.functionspace(domain, ("DG", 0))
    flux, a, v = fem.Function(space), problems.field(cells, 1.0), ufl.TestFunction(space)
    form = (a * ufl.inner(flux, v) - v[0]) * ufl.dx
    return pl.PDEOperator(form, flux, a), problems.field(cells, lambda x: 1 + x[0])


def sensitivity_of(F):
    return 1, [F.domain.norm(pl.sensitivity(F, samples=3))]


def draws(cell, element):
    """Some values of a random field with random gaps, in the form of an outcome."""
    domain, generator = unit_mesh(2, cell, ghost_mode=mesh.GhostMode.none), np.random.default_rng(0)
    space = as_space(None, fem.Function(fem.functionspace(domain, element)))
    field = space.element(space.random(generator) * space.random_mask(generator, 0.7))
    cells = np.arange(domain.topology.index_map(domain.topology.dim).size_local, dtype=np.int32)
    points = [0.5, 0.3, 0.2] @ domain.geometry.x[cell_nodes(domain)[cells, :3]]
    values = (field.sub(0) if element.is_mixed else field).eval(points, cells)
    firsts = np.reshape(values, (len(cells), -1))[:, 0] if len(cells) else np.zeros(0)
    return 1, domain.comm.allreduce(firsts @ points).tolist()


def runs():
    nodal = problems.coefficient_problem(unit_mesh(12))
    # Sensors on mesh nodes are found by several ranks, and these leave some ranks without any.
    corner = np.array([(i, j) for i in range(1, 6) for j in range(1, 6)]) / 12
    cellwise = problems.coefficient_problem(
        unit_mesh(8, ghost_mode=mesh.GhostMode.none), unknown=("DG", 0)
    )
    operators, truth = problems.experiments(unit_mesh(8), 4)
    tiny = model("reaction", unit_mesh(1), observation="points")
    heat = problems.heat_problem(unit_mesh(2), "initial", observe="field")
    mass = nodal[0].domain.integral(nodal[0].domain.array(nodal[1]))
    free = bodies.body(unit_mesh(4), nullspace="auto")
    parts = [basix.ufl.element("RT", "triangle", 2), basix.ufl.element("P", "triangle", 3)]
    return {
        "flux": outcome(*flux_problem(), 2e-2),
        "flux held out": outcome(*flux_problem(), 2e-2, noise_level=None, max_iterations=3),
        "flux sensitivity": sensitivity_of(flux_problem()[0]),
        "edge draws": draws("tetrahedron", basix.ufl.element("N1curl", "tetrahedron", 2)),
        "mixed draws": draws("triangle", basix.ufl.mixed_element(parts)),
        "free body": outcome(
            free.F, problems.field(free.a.function_space, lambda x: 2 + x[0]), 1e-3
        ),
        "adaptive": outcome(*nodal, 2e-3, step="adaptive"),
        "constant": outcome(*nodal, 1e-2, step="constant", max_iterations=5),
        "multigrid": outcome(*problems.coefficient_problem(jittered(unit_mesh(36), 0.03)), 1e-3),
        "inexact": outcome(*problems.coefficient_problem(unit_mesh(100)), 1e-3),
        "points": outcome(*problems.coefficient_problem(unit_mesh(12), points=corner), 1e-3),
        "more ranks than cells": outcome(tiny.F, problems.field(tiny.x.function_space, 2.0), 1e-3),
        "l1": outcome(*nodal, 2e-3, penalty=pl.Sparsity()),
        "tv": outcome(*nodal, 2e-3, penalty=pl.TotalVariation(lower=0)),
        "tv without ghosts": outcome(*cellwise, 2e-3, penalty=pl.TotalVariation()),
        "h1": outcome(*nodal, 2e-3, penalty=pl.Smoothness()),
        "entropy": outcome(*nodal, 2e-3, penalty=pl.Entropy(mass)),
        "hold-out": outcome(*nodal, 2e-3, noise_level=None, max_iterations=10),
        "hold-out in time": outcome(
            heat, heat.parameter.copy(), 1.0, noise_level=None, max_iterations=1
        ),
        "stochastic": outcome(pl.System(operators), truth, 0.02, sampling=pl.Sampling(seed=5)),
    }


def checks():
    gaps = {name: gap_to_plain(model(name, unit_mesh(36))) for name in problems.FORMS}
    for cells in (1, 36):
        p = bodies.neumann(unit_mesh(cells), nullspace="auto")
        gaps[f"neumann {cells}"] = bodies.gap(p.F(p.a), lambda x: x[0] - 0.5)
    p = bodies.neumann(bodies.two_squares(6), nullspace="auto")
    gaps["pieces"] = bodies.gap(p.F(p.a), lambda x: x[0] - np.where(x[0] < 0.5, 1 / 6, 5 / 6))
    p = bodies.cavity(unit_mesh(4), nullspace="auto")
    gaps["pressure"] = bodies.gap(p.F(p.a), lambda x: x[0] - 0.5)
    for limit in (0, CostModel.MOST_REPLICATED):
        CostModel.MOST_REPLICATED = limit
        gaps[f"blocks {limit}"] = bodies.block_gap(model("advection", unit_mesh(6)).F, count=4)
    gaps["dense"] = bodies.dense_gap("advection", unit_mesh(5))
    parameter_tensor._LARGEST_WHOLE = 0
    gaps["half tensor"] = gap_to_plain(model("reaction", unit_mesh(6), degree=2))
    operators = {
        kind: model("advection", unit_mesh(6), observation=kind).F
        for kind in ("subdomain", "boundary", "points", "functionals")
    }
    operators["blocks"] = problems.zero_mean_problem(unit_mesh(6))
    operators["heat a"] = problems.heat_problem(unit_mesh(5), "a")
    operators["heat s"] = problems.heat_problem(unit_mesh(5), "s", observe="readings")
    operators["heat initial"] = problems.heat_problem(
        unit_mesh(5), "initial", degree=2, nonlinear=True
    )
    return {
        "gaps": gaps,
        "passed": {name: pl.check_derivative(F).passed for name, F in operators.items()},
    }


def failure():
    F, truth = problems.coefficient_problem(unit_mesh(6))
    pl.landweber(F, F(truth), noise_level=1e-6, callback=lambda _: 1 / (MPI.COMM_WORLD.rank - 1))


figures = {"runs": runs, "checks": checks, "failure": failure}[sys.argv[1]]()
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(figures))
