"""The problems: a truth, a PDE, sensors and noise, all drawn from a seed."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pdeland as pl
from population import truths

import numpy as np
import ufl
from dolfinx import fem

_ANY = ("diffusion", "reaction", "source", "heat")
# For each family: its truths, and the PDEs in which they are sought.
FAMILIES: dict[str, tuple[Callable[..., truths.Field], tuple[str, ...]]] = {
    "rough": (truths.rough, _ANY),
    "smooth": (truths.smooth, _ANY),
    "layers": (truths.layers, ("diffusion", "diffusion", "reaction")),
    "channels": (truths.channels, ("diffusion", "diffusion", "source")),
    "inclusions": (truths.inclusions, ("diffusion", "diffusion", "reaction")),
    "trends": (truths.trends, _ANY),
    "spots": (truths.spots, ("source", "heat", "diffusion")),
    "bound": (truths.on_bound, ("source", "absorption", "heat")),
    "distant": (truths.mixed, ("diffusion", "reaction", "source")),
    "level": (truths.mixed, ("heads",)),
}
# Settings are chosen on the first half of each family, and reported on the second.
HALF = 8
HALVES = {"tuning": range(HALF), "reported": range(HALF, 2 * HALF)}
_DIMENSIONS = (2, 2, 1, 2, 2, 3, 2, 2)
_CELLS = {1: 128, 2: 32, 3: 10}
_IN_LOG_SCALE = ("diffusion", "reaction", "heads")


def _operator(pde: str, dimension: int, cells: int, points: np.ndarray) -> Any:
    """Return F. Its state is quadratic, so that the mesh errs little on a smooth truth."""
    domain = pl.box_mesh([[0] * dimension, [1] * dimension], [cells] * dimension)
    mesh = domain.mesh
    V, W = (fem.functionspace(mesh, ("P", degree)) for degree in (2, 1))
    u, x, v = fem.Function(V), fem.Function(W), ufl.TestFunction(V)
    x.x.array[:] = pde in _IN_LOG_SCALE
    position = ufl.SpatialCoordinate(mesh)

    def fixed(value: float, *names: str) -> Any:
        facets = domain.facets(*names)
        return fem.dirichletbc(value, fem.locate_dofs_topological(V, dimension - 1, facets), V)

    def stationary(bcs: list[Any], at: np.ndarray = points, **terms: Any) -> Any:
        residual = pl.diffusion_residual(u, v, **terms)
        return pl.PDEOperator(residual, u, x, bcs=bcs, observation=pl.PointObservation(V, at))

    match pde:
        case "diffusion":
            loads = [10.0, *(30 * ufl.cos(ufl.pi * position[i]) for i in range(dimension))]
            bcs, shares = [fixed(0.0)], np.array_split(points, len(loads))
            each = [stationary(bcs, at, a=x, f=f) for f, at in zip(loads, shares, strict=True)]
            return pl.LogScale(pl.System(each))
        case "heads":  # Any multiple of the conductivity gives the same heads.
            return pl.LogScale(stationary([fixed(0.0, "left"), fixed(1.0, "right")], a=x))
        case "reaction":
            return pl.LogScale(stationary([fixed(1.0)], c=10 * x, f=20.0))
        case "absorption":
            return stationary([fixed(1.0)], c=10 * x)
        case "source":
            return stationary([], c=10.0, f=x)
    previous, step = fem.Function(V), fem.Constant(mesh, 0.1)
    return pl.TimeDependentOperator(
        pl.heat_residual(u, previous, v, time_step=step, a=0.02),
        u,
        previous,
        x,
        times=np.linspace(0, 0.4, 5),
        time_step=step,
        unknown_initial=True,
        observation=pl.PointObservation(V, points),
        reading_times=np.resize([0.2, 0.4], len(points)),
    )


def _stratified(family: int, index: int, aspect: int, low: float, high: float) -> float:
    """Draw in log scale, so that each half of a family spans the range."""
    generator = np.random.default_rng([family, index // HALF, aspect])
    shares = generator.permutation(HALF) / (HALF - 1)
    return float(low * (high / low) ** shares[index % HALF])


@dataclass
class Problem:
    """One member of a family. Truths and errors are in the scale in which x is sought."""

    family: str
    index: int

    def __post_init__(self) -> None:
        number, index = list(FAMILIES).index(self.family), self.index
        self._generator = generator = np.random.default_rng([2026, number, index])
        shape, pdes = FAMILIES[self.family]
        self.pde, self.dimension = pdes[index % len(pdes)], _DIMENSIONS[(index + number) % HALF]
        self.count = round(_stratified(number, index, 0, 10, 10_000))
        self.noise_share = _stratified(number, index, 1, 5e-4, 0.2)
        self.lower = 0.0 if self.family == "bound" else None
        self._shape, self._size = shape(generator, self.dimension), generator.uniform(0.4, 1.0)
        self._level, sign = 0.0, generator.choice([-1, 1])
        if self.family == "inclusions":
            self._size = sign * math.log(_stratified(number, index, 2, 10, 1000))
        elif self.family == "distant":
            far = {"diffusion": sign * 7.0, "reaction": -4.0, "source": sign * 30.0}
            self._level = far[self.pde] * generator.uniform(0.6, 1.3)
        elif self.family == "level":
            self._level = sign * math.log(_stratified(number, index, 2, 1.5, 100))
        self._points = generator.uniform(0.02, 0.98, (self.count, self.dimension))

    def __str__(self) -> str:
        return f"{self.family}-{self.index} {self.pde} {self.dimension}-D, {self.count} readings"

    def _truth_of(self, F: Any) -> np.ndarray:
        points = F.domain.function_space.tabulate_dof_coordinates()[:, : self.dimension]
        return self._level + self._size * self._shape(points)

    @cached_property
    def F(self) -> Any:
        return _operator(self.pde, self.dimension, _CELLS[self.dimension], self._points)

    @cached_property
    def truth(self) -> np.ndarray:
        return self._truth_of(self.F)

    def simulate(self) -> tuple[np.ndarray, float]:
        """Return noisy readings from a mesh that is twice as fine, and their standard deviation.

        That is a share of the readings' own, but no less than the error of the coarser mesh. So
        the model errs by as much as the noise at most.
        """
        fine = _operator(self.pde, self.dimension, 2 * _CELLS[self.dimension], self._points)
        exact = fine.tangent(self._truth_of(fine)).value
        mesh_error = np.sqrt(np.mean((exact - self.F.tangent(self.truth).value) ** 2))
        std = float(max(self.noise_share * exact.std(), mesh_error))
        return exact + std * self._generator.standard_normal(len(exact)), std
