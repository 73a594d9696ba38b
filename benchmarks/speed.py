"""Time pdeland and its alternatives side by side, and print the tables of docs/performance.md.

Run `make bench` on an idle machine; `make bench ARGS="iterations"` runs one section.
"""

import argparse
import itertools
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

HERE = Path(__file__).parent
SOLVERS = ("gamg", "mumps")
# A machine's speed drifts, so short runs take turns, and each program counts with its best round.
ROUNDS = 7
# Model, mesh, cells a side, and the least speed-up that is aimed at.
ITERATION_CASES = [
    ("coefficient", "square", 128, 12),
    ("coefficient", "square", 512, 12),
    ("coefficient", "delaunay-2d", 330, 6),
    ("coefficient", "delaunay-3d", 37, 6),
    ("semilinear", "square", 128, 4),
    ("log-diffusion", "square", 128, 4),
]


def run(*arguments: object, ranks: int = 1, preload: str = "") -> str:
    launcher = (
        [str(Path(sys.executable).with_name("mpirun")), "-n", str(ranks)] if ranks > 1 else []
    )
    command = [*launcher, sys.executable, *map(str, arguments)]
    settings = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "LD_PRELOAD": preload}
    return subprocess.run(
        command, check=True, stdout=subprocess.PIPE, text=True, env=os.environ | settings
    ).stdout


def measure(*arguments: object, ranks: int = 1, preload: str = "") -> dict[str, float]:
    printed = run(HERE / "measure.py", *arguments, ranks=ranks, preload=preload)
    return json.loads(printed.splitlines()[-1])


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*titles: str) -> None:
    print()
    row(*titles)
    row(*["---"] * len(titles))


def iterations() -> None:
    header(
        "Problem",
        "Unknowns",
        "Script",
        "dolfinx-adjoint",
        "pdeland",
        "Speed-up",
        "Aim",
        "× two V-cycles",
    )
    for model, mesh, cells, aim in ITERATION_CASES:
        # With a linear PDE, every iteration costs the alternatives the same.
        steps = 100 if model == "semilinear" else 20 if cells == 128 else 2
        own: list[dict[str, float]] = []
        trials: dict[str, list[tuple[float, str]]] = {"script": [], "dolfinx-adjoint": []}
        for _ in range(ROUNDS if steps == 20 else 1):
            own.append(measure("iteration", model, mesh, cells))
            for name, solver in itertools.product(trials, SOLVERS):
                other = measure("alternative_iteration", model, mesh, cells, name, solver, steps)
                if abs(other["residual"] / own[0]["residual"] - 1) > 0.02:
                    raise RuntimeError(f"{name} and pdeland take different steps: {other}, {own}")
                trials[name].append((other["seconds"], solver))
        ours, best = min(own, key=lambda t: t["seconds"]), [min(t) for t in trials.values()]
        row(
            f"{model}, {mesh}",
            f"{ours['unknowns']:,}",
            *(f"{1e3 * seconds:,.0f} ms ({solver.upper()})" for seconds, solver in best),
            f"{1e3 * ours['seconds']:.1f} ms",
            f"{min(best)[0] / ours['seconds']:.1f}",
            aim,
            f"{ours['seconds'] / (2 * ours['cycle']):.1f}",
        )


def inversions() -> None:
    header("To the discrepancy at 512²", "Time", "Gradients", "L² error")
    measure("inversion", 8), measure("alternative_inversion", 16, "mumps")  # Compile the forms.
    runs = {
        f"dolfinx-adjoint, L-BFGS-B, {s.upper()}": measure("alternative_inversion", 512, s)
        for s in SOLVERS
    }
    fastest, ours = min(r["seconds"] for r in runs.values()), measure("inversion", 512)
    for name, figures in (runs | {"pdeland": ours}).items():
        row(name, f"{figures['seconds']:.1f} s", figures["iterations"], f"{figures['error']:.2e}")
    header("Measure", "Result", "Aim")
    row("Speed-up to the discrepancy", f"{fastest / ours['seconds']:.1f}", "≥ 8")
    row("The subspace step's share of an iteration", f"{ours['own_share']:.0%}", "≤ 25%")


def scaling() -> None:
    header("Measure", "Result", "Aim")
    small, large = (measure("iteration", "coefficient", "square", n) for n in (256, 1024))
    growth = (large["seconds"] / large["unknowns"]) / (small["seconds"] / small["unknowns"])
    row("Time per iteration and unknown, 1024² over 256²", f"{growth:.2f}", "≤ 1.5")
    rounds = [
        [measure("iteration", "coefficient", "square", 512, ranks=n)["seconds"] for n in (1, 2)]
        for _ in range(ROUNDS)
    ]
    one, two = map(min, zip(*rounds, strict=True))
    ratios = [one / two for one, two in rounds]
    spread = f"single rounds {min(ratios):.2f} to {max(ratios):.2f}"
    row("Two ranks against one at 512²", f"{one / two:.2f} ({spread})", "≥ 1.6")
    quarter, million = (measure("point_setup", count) for count in (250_000, 1_000_000))
    row(
        "A million readings: locating, set-up and one step", f"{million['seconds']:.1f} s", "≤ 15 s"
    )
    row(
        "Locating 250,000 and 1,000,000",
        f"{quarter['locating']:.1f} s, {million['locating']:.1f} s",
        "linear",
    )


def memory() -> None:
    header("Measure", "Result", "Aim")
    row("Peak memory at 1024²", f"{measure('peak_memory', 1024)['bytes'] / 1e9:.2f} GB", "≤ 2 GB")
    for step in ("adaptive", "subspace"):
        growths = [measure("memory_growth", 128, step, ranks=n)["growth"] for n in (1, 2)]
        row(
            f"Growth over 2,000 {step} steps, 1 and 2 ranks",
            ", ".join(f"{g:.1%}" for g in growths),
            "≤ 2%",
        )


def communication() -> None:
    header("An iteration on two ranks", "Reductions", "Sends and receives", "Other collectives")
    with tempfile.TemporaryDirectory() as folder:
        counter = f"{folder}/counter.so"
        subprocess.run(
            ["cc", "-shared", "-fPIC", "-o", counter, HERE / "count_calls.c"], check=True
        )
        for step, cells in itertools.product(("adaptive", "subspace"), (128, 512)):
            calls = measure("mpi_calls", cells, step, ranks=2, preload=counter)
            row(f"`{step}`, {cells}²", *(f"{count:.0f}" for count in calls.values()))


def best_wall_time(*arguments: object) -> float:
    durations = []
    for _ in range(3):
        began = time.perf_counter()
        run("-m", "pdeland", *arguments)
        durations.append(time.perf_counter() - began)
    return min(durations)


def commands() -> None:
    header("Measure", "Result", "Aim")
    row("`pdeland --help`", f"{best_wall_time('--help'):.2f} s", "≤ 0.3 s")
    problems = [("the demo", HERE.parent / "examples/demo/problem.toml", "")]
    if "PDELAND_SHARED" in os.environ:
        problems.append(
            (
                "the plate case",
                Path(os.environ["PDELAND_SHARED"], "cases/plate/problem.toml"),
                "≤ 5 s",
            )
        )
    for name, problem, aim in problems:
        with tempfile.TemporaryDirectory() as folder:
            seconds = best_wall_time("solve", problem, "--out", folder, "--overwrite")
        row(f"`pdeland solve` on {name}, report included", f"{seconds:.1f} s", aim)


SECTIONS: dict[str, Callable[[], None]] = {
    s.__name__: s for s in (iterations, inversions, scaling, communication, memory, commands)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"some of {list(SECTIONS)}; default: all")
    for section in parser.parse_args().sections or SECTIONS:
        SECTIONS[section]()
