"""One measurement a process: `python measure.py NAME ARGUMENT...` prints it as JSON."""

import ctypes
import gc
import importlib
import json
import resource
import sys
import time
from pathlib import Path
from typing import Any

import pdeland as pl

import numpy as np
from cases import MAX_STEP, NOISE_LEVEL, Case, make_mesh, noisy_data
from dolfinx import fem
from mpi4py import MPI

type Figures = dict[str, float]

_WARM_UP = 1  # The first iteration holds the set-up.
_COMPARED_ITERATE = 2


def _invert(operator: Any, data: fem.Function, step: Any, **options: Any) -> Any:
    return pl.landweber(
        operator,
        data,
        noise_level=NOISE_LEVEL,
        penalty=pl.Box(lower=0),
        step=step,
        eta=0.04,
        **options,
    )


def _cycle_seconds(operator: Any) -> float:
    solver = operator.residual.jacobian._solver
    pc, (vector, result) = solver._krylov.ksp.getPC(), solver.matrix.createVecs()
    vector.set(1)
    began = time.perf_counter()
    for _ in range(20):
        pc.apply(vector, result)
    return (time.perf_counter() - began) / 20


def iteration(model: str, kind: str, n: str, steps: str = "100") -> Figures:
    """The mean time of pdeland's first Rule 3 iterations, which are its dearest."""
    case = Case(model, make_mesh(kind, int(n)))
    operator, early = case.operator(), []

    def note_residual(iterate: Any) -> None:
        if iterate.iteration == _COMPARED_ITERATE:
            early.append(iterate.residual_norm)

    data = noisy_data(case, operator)
    result = _invert(
        operator,
        data,
        pl.AdaptiveStep(max_step=MAX_STEP),
        max_iterations=int(steps),
        callback=note_residual,
    )
    first, last = result.history[_WARM_UP], result.history[-1]
    return {
        "seconds": (last.seconds - first.seconds) / (last.iteration - first.iteration),
        "cycle": _cycle_seconds(operator),
        "unknowns": operator.domain.dimension,
        "residual": early[0],
    }


def _data_array(model: str, domain: Any) -> np.ndarray:
    data = noisy_data(Case(model, domain)).x.array.copy()
    gc.collect()
    return data


def alternative_iteration(
    model: str, kind: str, n: str, name: str, solver: str, steps: str
) -> Figures:
    """The mean time of an alternative's first Rule 3 iterations."""
    from alternatives import ALTERNATIVES, lumped_masses, rule_3_step

    domain = make_mesh(kind, int(n))
    misfit: Any = ALTERNATIVES[name](model, domain, _data_array(model, domain), solver)
    masses, durations, residuals = lumped_masses(misfit.case), [], []
    xi = np.zeros_like(masses)
    for _ in range(_WARM_UP + int(steps)):
        began = time.perf_counter()
        residuals.append(rule_3_step(misfit, masses, xi))
        durations.append(time.perf_counter() - began)
    return {
        "seconds": float(np.mean(durations[_WARM_UP:])),
        "residual": residuals[_COMPARED_ITERATE],
    }


def inversion(n: str) -> Figures:
    """The time to the discrepancy with the default step, from the mesh and the data on."""
    domain, own = make_mesh("square", int(n)), []
    values = _data_array("coefficient", domain)

    class TimedStep(pl.SubspaceStep):
        def advance(self, iterate: Any) -> Any:
            _ = iterate.gradient  # The adjoint solve is not the step's own work.
            began = time.perf_counter()
            move = super().advance(iterate)
            own.append(time.perf_counter() - began)
            return move

    importlib.import_module("pdeland.methods.landweber")  # Imports are in neither time.
    began = time.perf_counter()
    case = Case("coefficient", domain)
    operator, data = case.operator(), fem.Function(case.space)
    data.x.array[:] = values
    result = _invert(operator, data, TimedStep())
    return {
        "seconds": time.perf_counter() - began,
        "iterations": result.iterations,
        "error": operator.domain.distance(result.x, case.truth),
        "own_share": sum(own) / (result.history[-1].seconds - result.history[0].seconds),
    }


def alternative_inversion(n: str, solver: str) -> Figures:
    """The same for dolfinx-adjoint with L-BFGS-B."""
    from alternatives import DolfinxAdjoint, bounded_lbfgs, lumped_masses

    domain = make_mesh("square", int(n))
    values = _data_array("coefficient", domain)
    importlib.import_module("dolfinx_adjoint")  # Imports are in neither time.
    began = time.perf_counter()
    misfit = DolfinxAdjoint("coefficient", domain, values, solver)
    masses = lumped_masses(misfit.case)
    x, evaluations = bounded_lbfgs(misfit, masses)
    error = np.sqrt(masses @ (x - misfit.case.truth.x.array) ** 2)
    return {"seconds": time.perf_counter() - began, "iterations": evaluations, "error": error}


def peak_memory(n: str) -> Figures:
    """The peak of a whole run with the default step: mesh, data and inversion."""
    case = Case("coefficient", make_mesh("square", int(n)))
    operator = case.operator()
    _invert(operator, noisy_data(case, operator), None)
    return {"bytes": 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss}


def memory_growth(n: str, step: str) -> Figures:
    """The relative growth of the resident memory from iteration 100 to 2,100."""
    case, pages = Case("coefficient", make_mesh("square", int(n))), []
    operator = case.operator()

    def note_memory(iterate: Any) -> None:
        if iterate.iteration in (100, 2100):
            pages.append(int(Path("/proc/self/statm").read_text().split()[1]))

    # With exact data and no stop the steps stay real to the end.
    pl.landweber(
        operator,
        operator(case.truth),
        noise_level=0,
        stop=[],
        penalty=pl.Box(lower=0),
        step=step,
        max_iterations=2100,
        callback=note_memory,
    )
    return {"growth": MPI.COMM_WORLD.allreduce(pages[1] / pages[0] - 1, op=MPI.MAX)}


def point_setup(count: str) -> Figures:
    """The time to locate readings on the 512² mesh and to take the first step with them."""
    case = Case("coefficient", make_mesh("square", 512))
    points = np.random.default_rng(0).random((int(count), 2))
    began = time.perf_counter()
    observation = pl.PointObservation(case.space, points)
    located = time.perf_counter() - began
    operator = pl.PDEOperator(
        case.residual(case.u), case.u, case.x, bcs=case.bcs, observation=observation
    )
    _invert(operator, np.ones(len(points)), None, max_iterations=1)
    return {"locating": located, "seconds": time.perf_counter() - began}


def mpi_calls(n: str, step: str) -> Figures:
    """Rank 0's MPI calls in each of iterations 2 to 20. `count_calls.c` must be preloaded."""
    case, counts = Case("coefficient", make_mesh("square", int(n))), []
    operator, process = case.operator(), ctypes.CDLL(None)
    names = ("reductions", "messages", "other_collectives")

    def note_counts(_: Any) -> None:
        counts.append([ctypes.c_long.in_dll(process, name).value for name in names])

    rule = pl.AdaptiveStep(max_step=MAX_STEP) if step == "adaptive" else None
    _invert(operator, noisy_data(case, operator), rule, max_iterations=20, callback=note_counts)
    return dict(zip(names, np.diff(counts[_WARM_UP:], axis=0).mean(axis=0), strict=True))


MEASUREMENTS = [
    iteration,
    alternative_iteration,
    inversion,
    alternative_inversion,
    peak_memory,
    memory_growth,
    point_setup,
    mpi_calls,
]

if __name__ == "__main__":
    chosen: Any = next(m for m in MEASUREMENTS if m.__name__ == sys.argv[1])
    figures = chosen(*sys.argv[2:])
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(figures))
