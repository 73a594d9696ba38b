"""Prints, as JSON, what `invert` finds on groups of ranks that each have their own mesh."""

import json
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "support"))

import pdeland as pl
from pdeland.inference.grid import Grid

import numpy as np
import problems
from dolfinx import mesh
from mpi4py import MPI

WORLD = MPI.COMM_WORLD
colour = int(WORLD.rank == 0)
group = WORLD.Split(colour)
domain = mesh.create_unit_square(group, 24, 24)
F, truth = problems.coefficient_problem(domain, points=problems.sensors(80))
data = F(truth) + 2e-4 * np.random.default_rng(0).normal(size=80)
probe = F.domain.random(np.random.default_rng(1))


def figures(name, **options):
    checkpoint = pl.Checkpoint(Path(sys.argv[1], f"{name}{colour}.zip"))
    result = pl.invert(F, data, noise_std=2e-4, checkpoint=checkpoint, **options)
    bars = result.uncertainty()
    fields = result.x, bars.std, bars.informed, bars.sample(1)
    cosines = [F.domain.inner(field, probe) / F.domain.norm(field) for field in fields]
    return [*map(F.domain.norm, fields), *cosines, *bars.mean(), result.degrees_of_freedom]


runs = {"auto": figures("auto", lower=0, penalty="auto"), "robust": figures("robust", robust=True)}
Grid.LARGEST = (500, 500, 500)
runs["coarse"] = figures("coarse", lower=0, penalty="tv")
if gathered := WORLD.gather(runs):
    print(json.dumps(gathered))
