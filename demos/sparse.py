"""A sparse source: find two small springs and a sink in −Δu + 10u = x, with the L¹ penalty."""

import pdeland as pl

import common
import numpy as np
import ufl
from dolfinx import fem

SPOTS = [(0.25, 0.3, 100), (0.7, 0.35, -70), (0.5, 0.75, 85)]
RADIUS = 0.04


def spots(p: np.ndarray) -> np.ndarray:
    shapes = [
        h * np.maximum(1 - ((p[0] - a) ** 2 + (p[1] - b) ** 2) / RADIUS**2, 0) for a, b, h in SPOTS
    ]
    return np.sum(shapes, axis=0)


def main() -> int:
    options = common.parser(__doc__, noise=5e-4, cells=128).parse_args()
    V = common.unit_square(options.cells)
    u, x, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    F = pl.PDEOperator((ufl.inner(ufl.grad(u), ufl.grad(v)) + 10 * u * v - x * v) * ufl.dx, u, x)
    return common.compare_penalties(options, F, common.field(V, spots), "L¹", pl.Sparsity())


if __name__ == "__main__":
    common.run(main)
