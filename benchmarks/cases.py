"""The problems on which pdeland and its alternatives are timed."""

import itertools
from collections.abc import Callable
from typing import Any

import pdeland as pl

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from scipy.spatial import Delaunay
from ufl import dx, grad, inner

NOISE_LEVEL = 1e-5
TAU, ETA, GAMMA, MAX_STEP = 1.1, 0.04, 1.98, 600.0


def _unstructured(n: int, dimension: int) -> mesh.Mesh:
    """A Delaunay mesh of a shaken lattice, which in 3-D is body-centred to avoid slivers."""
    lines = [np.linspace(0, 1, n + 1)] + ([(np.arange(n) + 0.5) / n] if dimension == 3 else [])
    points = np.vstack([list(itertools.product(line, repeat=dimension)) for line in lines])
    shake = (
        np.random.default_rng(0).uniform(-1, 1, points.shape) / n * (0.3 if dimension == 2 else 0.1)
    )
    points += shake * ((points > 0) & (points < 1))
    cells = Delaunay(points).simplices
    volumes = np.abs(np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]))
    element = basix.ufl.element(
        "P", "triangle" if dimension == 2 else "tetrahedron", 1, shape=(dimension,)
    )
    return mesh.create_mesh(
        MPI.COMM_WORLD, cells[volumes > 1e-9 / n**dimension], ufl.Mesh(element), points
    )


def make_mesh(kind: str, n: int) -> mesh.Mesh:
    if kind == "square":
        return mesh.create_unit_square(MPI.COMM_WORLD, n, n)
    return _unstructured(n, {"delaunay-2d": 2, "delaunay-3d": 3}[kind])


class Case:
    """One model on one mesh, written the way a user would, in a given class of Function."""

    def __init__(
        self, model: str, domain: mesh.Mesh, function: Callable[..., Any] = fem.Function
    ) -> None:
        self.model, self.domain = model, domain
        self.space = space = fem.functionspace(domain, ("P", 1))
        self.u, self.x, self.truth, self._f, self._g = (function(space) for _ in range(5))
        dimension = domain.topology.dim
        points = space.tabulate_dof_coordinates()[:, :dimension]
        self.truth.x.array[:] = np.maximum(1 - 9 * np.sum((points - 0.5) ** 2, axis=1), 0) ** 2
        self._g.x.array[:] = 1 + np.sum(points**2, axis=1)
        self._f.x.array[:] = (
            -2 * dimension + (model == "coefficient") * self._g.x.array * self.truth.x.array
        )
        domain.topology.create_connectivity(dimension - 1, dimension)
        facets = mesh.exterior_facet_indices(domain.topology)
        self.boundary = fem.locate_dofs_topological(space, dimension - 1, facets)
        self.bcs = [fem.dirichletbc(self._g, self.boundary)]
        self.is_linear = model != "semilinear"
        if not self.is_linear:
            self.truth.x.array[:] *= 20
            self.bcs, self.boundary = [], self.boundary[:0]

    def residual(self, u: Any) -> ufl.Form:
        v, x = ufl.TestFunction(self.space), self.x
        if self.model == "coefficient":
            return (inner(grad(u), grad(v)) + x * u * v - self._f * v) * dx
        if self.model == "semilinear":
            return (inner(grad(u), grad(v)) + (u + u**3) * v - x * v) * dx
        return (ufl.exp(x) * inner(grad(u), grad(v)) - self._f * v) * dx

    def operator(self) -> Any:
        return pl.PDEOperator(self.residual(self.u), self.u, self.x, bcs=self.bcs)


def noisy_data(case: Case, operator: Any = None) -> fem.Function:
    operator = operator or case.operator()
    return pl.add_noise(operator.codomain, operator(case.truth), NOISE_LEVEL)
