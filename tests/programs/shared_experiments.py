"""Prints, as JSON, runs of a system whose experiments are shared out among groups of ranks.

The arguments are the ranks in a group, and a checkpoint. The run is saved there if there is none,
and otherwise resumed.
"""

import json
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "support"))

import pdeland as pl

import numpy as np
import problems
from dolfinx import mesh
from mpi4py import MPI

WORLD, PATH = MPI.COMM_WORLD, Path(sys.argv[2])
group = WORLD.Split(WORLD.rank // int(sys.argv[1]))
domain = mesh.create_unit_square(group, 8, 8)


def system(count, points=None):
    operators, truth = problems.experiments(domain, count, points)
    return pl.System(operators, comm=WORLD), truth


def whole(function):
    values = np.zeros(F.domain.dimension)
    values[F.domain.positions] = F.domain.array(function)
    return F.domain.total(values).tolist()


def outcome(F, **options):
    data = pl.add_noise(F.codomain, F(truth), 0.02)
    result = pl.landweber(F, data, **{"noise_level": 0.02, "penalty": pl.Box(lower=0)} | options)
    return [result.iterations, result.solves, *whole(result.x)]


def error_of(action):
    try:
        action()
    except pl.PdelandError as error:
        return str(error)


F, truth = system(5)
at_points, _ = system(3, problems.sensors(12))
readings = pl.add_noise(at_points.codomain, at_points(truth), 0.006)
inverted = pl.invert(at_points, readings, noise_std=0.001, lower=0)
is_resumed = WORLD.bcast(PATH.exists())
runs = {
    "subspace": outcome(F),
    "lone": outcome(system(1)[0]),
    "wrapped": outcome(pl.Pointwise(pl.LogScale(F), np.arcsinh), x0=-1.0, max_iterations=3),
    "newton": outcome(at_points, step="newton"),
    "constant": outcome(F, step="constant", max_iterations=3),
    "sampled": outcome(F, sampling=pl.Sampling(batch_size=2, seed=5)),
    "held out": outcome(F, noise_level=None, max_iterations=4),
    "inverted": whole(inverted.x),
    "error bars": whole(inverted.uncertainty().std),
}
checkpoint = pl.Checkpoint(PATH, resume=True)
stored = outcome(F, checkpoint=checkpoint, max_iterations=None if is_resumed else 2)

# Only the group that has the last experiment meets this value.
operators, _ = problems.experiments(domain, 4)
operators[-1].residual.knowns[0].x.array[:] = np.nan
other_mesh = mesh.create_unit_square(group, 2, 2 + (WORLD.rank >= group.size))
errors = {
    "failure": error_of(lambda: pl.System(operators, comm=WORLD)(truth)),
    "other mesh": error_of(lambda: pl.System(problems.experiments(other_mesh, 2)[0], comm=WORLD)),
    "nested": error_of(lambda: pl.System([pl.LogScale(F), F], comm=WORLD)),
}
figures = WORLD.gather({"runs": runs, "stored": stored, "errors": errors})
if figures:
    print(json.dumps(figures))
