"""A square with eight electrodes. As a program it prints results that no partition may change."""

import json
import sys

import pdeland as pl

import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

RING = np.eye(8) - np.roll(np.eye(8), 1, axis=1)


def electrodes_on(domain, places):
    dimension = domain.topology.dim - 1
    facets = [mesh.locate_entities_boundary(domain, dimension, place) for place in places]
    numbers = np.repeat(np.arange(1, len(places) + 1, dtype=np.int32), [len(f) for f in facets])
    order = np.argsort(np.concatenate(facets))
    tags = mesh.meshtags(domain, dimension, np.concatenate(facets)[order], numbers[order])
    ds = ufl.Measure("ds", domain=domain, subdomain_data=tags)
    return [ds(k + 1) for k in range(len(places))]


def ring_problem(z=0.05, length=1.0, siemens=1.0):
    domain = mesh.create_unit_square(MPI.COMM_WORLD, 16, 16)
    centres = [0.25, 0.75, 1 + 0.25j, 1 + 0.75j, 0.75 + 1j, 0.25 + 1j, 0.75j, 0.25j]
    electrodes = electrodes_on(
        domain, [lambda x, c=c: np.abs(x[0] + 1j * x[1] - c) < 0.13 for c in centres]
    )
    space = fem.functionspace(domain, ("P", 1))
    sigma, truth = fem.Function(space), fem.Function(space)
    sigma.x.array[:] = siemens
    truth.interpolate(
        lambda x: siemens * (1 + np.exp(-30 * ((x[0] - 0.3) ** 2 + (x[1] - 0.6) ** 2)))
    )
    domain.geometry.x[:] *= length
    return pl.Tomography(sigma, electrodes, RING, RING, contact_impedance=z), truth


def forward():
    F, truth = ring_problem()
    at = F.with_patterns(RING[:1]).linearize(truth)
    return {"data": at.value.tolist(), "gradient": F.domain.norm(at.adjoint(at.value))}


def inverse():
    F, truth = ring_problem()
    data, operator = F(truth), pl.LogScale(F)
    weight = pl.sensitivity(operator, samples=4)
    result = pl.landweber(
        pl.Weighted(operator, weight),
        data,
        noise_level=1e-4,
        penalty=pl.Inclusions(0.01, 0.1, weight=truth),
        max_iterations=5,
    )
    return {
        "data": data.tolist(),
        "passed": float(pl.check_derivative(F).passed),
        "residual": result.residual_norm,
        "norm": F.domain.norm(result.x),
        "background": pl.calibrate(F, data, noise_level=0.01).factor,
    }


TASKS = {"forward": forward, "inverse": inverse}

if __name__ == "__main__":
    results = TASKS[sys.argv[1]]()
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(results))
