"""Compare Newton steps on a dense Jacobian with subspace steps.

Run `python benchmarks/newton.py`. It prints processor seconds, with the forms compiled.
"""

import time
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import pdeland as pl
from pdeland.operators.stationary.sensor_fields import SensorFields

import numpy as np
from dolfinx import fem
from experiments import system

NOISE = 1e-3  # Of the readings' root mean square.


def tomography(electrodes: int) -> tuple[Any, Any]:
    domain = pl.tank_mesh(1.0, electrodes, 0.1)
    sigma, truth = (fem.Function(s) for s in [fem.functionspace(domain.mesh, ("P", 1))] * 2)
    sigma.x.array[:] = 1
    truth.interpolate(lambda x: np.exp(-12 * ((x[0] - 0.3) ** 2 + (x[1] - 0.2) ** 2)))
    parts = [domain.ds(f"e{k + 1}") for k in range(electrodes)]
    pairs = np.eye(electrodes) - np.roll(np.eye(electrodes), 1, axis=1)
    return pl.LogScale(pl.Tomography(sigma, parts, pairs, pairs, contact_impedance=0.01)), truth


def row(name: str, make: Callable[[], Any], solve: Callable[..., Any]) -> None:
    F, truth = make()
    exact = F(truth)
    level = NOISE * F.codomain.norm(exact)
    data, began = pl.add_noise(F.codomain, exact, level), time.process_time()
    result = solve(F, data, level)
    seconds, error = time.process_time() - began, F.domain.distance(result.x, truth)
    figures = f"{result.residual_norm / level:.3f} | {error / F.domain.norm(truth):.4f}"
    print(f"| {name} | {result.iterations} | {seconds:.2f} s | {figures} |", flush=True)


def stepping(F: Any, data: Any, level: float, step: str) -> Any:
    return pl.landweber(F, data, noise_level=level, step=step)


def inverting(F: Any, data: Any, level: float) -> Any:
    return pl.invert(F, data, noise_std=level / np.sqrt(F.codomain.dimension))


if __name__ == "__main__":
    print("| Run | Linearisations | Time | Residual/δ | Error |\n|---|---|---|---|---|")
    problems = {
        "32 electrodes": partial(tomography, 32),
        "48 sources": partial(system, "mesh", "points", 48, 48),
    }
    for name, make in problems.items():
        for step in ("subspace", "newton"):
            row(f"{name}, {step}", make, partial(stepping, step=step))
    with mock.patch.object(SensorFields, "MOST_READINGS", 0):
        row("48 sources, invert without the Jacobian", problems["48 sources"], inverting)
    row("48 sources, invert", problems["48 sources"], inverting)
