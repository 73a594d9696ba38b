"""Subsurface flow against hIPPYlib, which alone is given the prior that the truths come from.

    micromamba create -p ./peer -c conda-forge fenics=2019.1.0 scipy matplotlib-base pip
    peer/bin/python -m pip install --no-deps hippylib==3.2.0
    python benchmarks/subsurface.py --peer peer/bin/python

The problem is that of hIPPYlib's tutorial: find m in −div(exp(m) grad u) = 0 on the unit square,
with u = 1 on top, u = 0 at the bottom and no flux at the sides, from 50 readings of u in the lower
half. The readings come from hIPPYlib's own model. Adding a constant to m changes none of them, so
the error is also given without its mean, as that of the shape.

Times are CPU seconds on one core, from the mesh to the estimate and its variance, without
compilation. hIPPYlib's first run compiles for a few minutes.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import pdeland as pl

import numpy as np
import ufl
from dolfinx import fem
from scipy.spatial import KDTree

DIVISIONS = 32
# The aim is an error of at most this many times hIPPYlib's, and a coverage that is no lower.
AIMED_RATIO = 1.1

Draw = dict[str, np.ndarray]


class Score(NamedTuple):
    error: float
    shape_error: float
    coverage: float
    std_over_error: float
    seconds: float


FORMATS = (".3f", ".3f", ".1%", ".2f", ".1f")


def peer(python: Path, seeds: range) -> list[Draw]:
    """Return each seed's truth and readings, with hIPPYlib's results."""
    prefix = python.absolute().parents[1]
    # Its just-in-time compiler looks for what activating the environment would have set.
    settings = {
        "PATH": f"{prefix / 'bin'}{os.pathsep}{os.environ['PATH']}",
        "CONDA_PREFIX": str(prefix),
        "PKG_CONFIG_PATH": str(prefix / "lib" / "pkgconfig"),
        "PYTHONPATH": "",
        "OMP_NUM_THREADS": "1",
    }
    script = Path(__file__).resolve().with_name("subsurface_peer.py")
    with tempfile.TemporaryDirectory() as scratch:
        given, out = Path(scratch, "given.npz"), Path(scratch, "out.npz")
        np.savez(given, seeds=np.array(seeds), divisions=DIVISIONS)
        command = [python.absolute(), script, given, out]
        done = subprocess.run(
            command, env=os.environ | settings, cwd=scratch, capture_output=True, text=True
        )
        if done.returncode:
            sys.exit(f"hIPPYlib failed:\n{done.stderr[-2000:]}")
        columns = dict(np.load(out))
    return [{name: own[row] for name, own in columns.items()} for row in range(len(seeds))]


def operator(domain: Any, sensors: np.ndarray) -> Any:
    V, W = (fem.functionspace(domain.mesh, ("P", degree)) for degree in (2, 1))
    u, conductivity = fem.Function(V), fem.Function(W)
    conductivity.x.array[:] = 1
    bcs = [
        fem.dirichletbc(head, fem.locate_dofs_topological(V, 1, domain.facets(side)), V)
        for side, head in (("bottom", 0.0), ("top", 1.0))
    ]
    residual = pl.diffusion_residual(u, ufl.TestFunction(V), a=conductivity)
    observation = pl.PointObservation(V, sensors)
    return pl.PDEOperator(residual, u, conductivity, bcs=bcs, observation=observation)


def matching(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """Return where each of our points is among theirs."""
    distances, indices = KDTree(theirs).query(ours[:, :2])
    if len(ours) != len(theirs) or distances.max() > 1e-10:
        sys.exit("The two meshes differ.")
    return indices


def score(space: Any, error: np.ndarray, std: np.ndarray, seconds: float) -> Score:
    """Judge an estimate. The domain's area is 1, so integrals are means."""

    def norm(array: np.ndarray) -> float:
        return space.norm(space.element(array))

    coverage = space.integral((np.abs(error) <= 1.96 * std).astype(float))
    shape_error = norm(error - space.integral(error))
    return Score(norm(error), shape_error, coverage, norm(std) / norm(error), seconds)


def compare(domain: Any, draw: Draw) -> tuple[Score, Score]:
    start = time.process_time()
    F = operator(domain, draw["sensors"])
    result = pl.invert(pl.LogScale(F), draw["data"], noise_std=float(draw["noise_std"]))
    std = result.uncertainty().std
    seconds, space = time.process_time() - start, F.domain
    order = matching(space.function_space.tabulate_dof_coordinates(), draw["nodes"])
    truth, their_mean, their_std = (draw[name][order] for name in ("truth", "mean", "std"))
    return (
        score(space, space.array(result.x) - truth, space.array(std), seconds),
        score(space, their_mean - truth, their_std, float(draw["seconds"])),
    )


def row(label: object, ratio: float, ours: Score, theirs: Score) -> str:
    pairs = [f"{a:{form}} / {b:{form}}" for a, b, form in zip(ours, theirs, FORMATS, strict=True)]
    return f"| {label} | {ratio:.2f} | {' | '.join(pairs)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parser.add_argument("--peer", type=Path, required=True, help="the Python that has hIPPYlib")
    parser.add_argument("--draws", type=int, default=12, help="how many truths to draw")
    parser.add_argument("--first", type=int, default=0, help="the first draw's seed")
    options = parser.parse_args()
    if not options.peer.is_file():
        parser.error(f"--peer must name a Python program, and {options.peer} is no file")
    if options.draws < 1 or options.first < 0:
        parser.error("--draws must be at least 1, and --first at least 0")
    seeds = range(options.first, options.first + options.draws)
    draws = peer(options.peer, seeds)
    domain = pl.box_mesh([[0, 0], [1, 1]], DIVISIONS)
    geometry = domain.mesh.geometry
    # The cells' centres agree only if the diagonals run the same way.
    matching(geometry.x[geometry.dofmaps[0]].mean(axis=1), draws[0]["centres"])
    compare(domain, draws[0])  # Compiles the forms, which the times leave out.

    print("Pairs are pdeland / hIPPYlib. The mean of the errors' ratios is geometric.\n")
    print("| Seed | Ratio | L² error | Of the shape | Coverage | Std over error | CPU seconds |")
    print("|---|---|---|---|---|---|---|")
    scores, ratios = [], []
    for seed, draw in zip(seeds, draws, strict=True):
        ours, theirs = compare(domain, draw)
        scores.append((ours, theirs))
        ratios.append(ours.error / theirs.error)
        print(row(seed, ratios[-1], ours, theirs), flush=True)
    ours, theirs = (Score(*means) for means in np.mean(scores, axis=0))
    ratio = np.exp(np.mean(np.log(ratios)))
    print(row("Mean", ratio, ours, theirs), end="\n\n")
    for aim, is_met in (
        (f"An error of at most {AIMED_RATIO} times hIPPYlib's", ratio <= AIMED_RATIO),
        ("A coverage that is no lower", ours.coverage >= theirs.coverage),
    ):
        print(f"{aim}: {'met' if is_met else 'missed'}.")


if __name__ == "__main__":
    main()
