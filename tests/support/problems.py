"""Small inverse problems that several tests share."""

from types import SimpleNamespace

import pdeland as pl
from pdeland._compat import real_space

import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from ufl import ds, dx, grad, inner

DIMENSIONS = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}


def unit_mesh(n, cell="triangle", **options):
    if cell == "interval":
        return mesh.create_unit_interval(MPI.COMM_WORLD, n)
    create = mesh.create_unit_square if DIMENSIONS[cell] == 2 else mesh.create_unit_cube
    return create(MPI.COMM_WORLD, *[n] * DIMENSIONS[cell], mesh.CellType[cell], **options)


def jittered(domain, amount):
    """Move the interior nodes smoothly, so that the mesh is no tensor grid."""
    x = domain.geometry.x[:, : domain.geometry.dim]
    x += amount * np.prod(np.sin(np.pi * x), axis=1, keepdims=True) * np.cos(7 * x[:, ::-1])
    return domain


def field(space, function):
    result = fem.Function(space)
    result.interpolate(function if callable(function) else lambda x: function + 0 * x[0])
    return result


def bump(x, centre=0.5):
    return np.maximum(1 - 9 * ((x[0] - centre) ** 2 + (x[1] - centre) ** 2), 0) ** 2


def dirichlet(space, value, where=lambda x: np.full(x.shape[1], True)):
    dimension = space.mesh.topology.dim - 1
    facets = mesh.locate_entities_boundary(space.mesh, dimension, where)
    dofs = fem.locate_dofs_topological(space, dimension, facets)
    return fem.dirichletbc(value, dofs, *([] if isinstance(value, fem.Function) else [space]))


def left(x):
    return np.isclose(x[0], 0)


def sensors(count, dimension=2, seed=0):
    return np.random.default_rng(seed).uniform(0.02, 0.98, (count, dimension))


def tagged(domain, dimension, where):
    entities = mesh.locate_entities(domain, dimension, where)
    return mesh.meshtags(domain, dimension, entities, np.ones(len(entities), dtype=np.int32))


FORMS = {
    "reaction": lambda u, x, v, k: (k * inner(grad(u), grad(v)) + x * u * v - 3 * v) * dx,
    "source": lambda u, x, v, k: (k * inner(grad(u), grad(v)) + (u + u**3) * v - 9 * x * v) * dx,
    "linear source": lambda u, x, v, k: (inner(grad(u), grad(v)) - k * x * v) * dx,
    "diffusion": lambda u, x, v, k: (k * x * inner(grad(u), grad(v)) - 3 * v) * dx,
    "exp diffusion": lambda u, x, v, k: (ufl.exp(x) * inner(grad(u), grad(v)) - k * v) * dx,
    "advection": lambda u, x, v, k: (inner(grad(u), grad(v)) + 5 * k * x * u.dx(0) * v - v) * dx,
    "quasilinear": lambda u, x, v, k: ((x + u**2) * inner(grad(u), grad(v)) - 4 * k * v) * dx,
    "robin": lambda u, x, v, k: inner(grad(u), grad(v)) * dx + x * (u - 2 * k) * v * ds - v * ds,
}


def observation_of(kind, space):
    domain, dimension = space.mesh, space.mesh.topology.dim
    if kind == "points":
        return pl.PointObservation(space, sensors(30, dimension), weights=np.linspace(1, 3, 30))
    if kind == "subdomain":
        tags = tagged(domain, dimension, lambda x: x[0] > 0.49)
        return pl.FieldObservation(space, ufl.Measure("dx", subdomain_data=tags)(1))
    if kind == "boundary":
        tags = tagged(domain, dimension - 1, lambda x: np.isclose(x[0], 1))
        return pl.FieldObservation(space, ufl.Measure("ds", subdomain_data=tags)(1))
    if kind == "functionals":
        v = ufl.TestFunction(space)
        return pl.FunctionalObservation([v * dx, v * ds], combinations=[[1, 0], [1, -2], [0, 1]])
    return None


def model(name, domain, *, degree=1, unknown=("P", 1), observation="field", **options):
    """One of FORMS, with u = boundary on the left, and the unknown set to a smooth field."""
    space = fem.functionspace(domain, ("P", degree))
    u, v = fem.Function(space), ufl.TestFunction(space)
    x = field(fem.functionspace(domain, unknown), lambda p: 1 + p[0] * (1 + p[1]) / 2)
    k, boundary = fem.Constant(domain, 1.0), field(space, 1.0)
    form, bcs = FORMS[name](u, x, v, k), [dirichlet(space, boundary, left)]
    F = pl.PDEOperator(
        form, u, x, bcs=bcs, observation=observation_of(observation, space), **options
    )
    return SimpleNamespace(F=F, u=u, x=x, k=k, boundary=boundary, form=form, bcs=bcs)


def coefficient_problem(domain, *, length=1.0, volts=1.0, points=None, unknown=("P", 1)):
    """The paper's second example on a square of this side, with u in other units."""
    domain.geometry.x[:] *= length
    space = fem.functionspace(domain, ("P", 1))
    u, v, c = (
        fem.Function(space),
        ufl.TestFunction(space),
        fem.Function(fem.functionspace(domain, unknown)),
    )
    truth = field(c.function_space, lambda x: bump(x / length) / length**2)
    g = field(space, lambda x: volts * (1 + (x[0] ** 2 + x[1] ** 2) / length**2))
    f = fem.Constant(domain, -4 * volts / length**2) + truth * g
    observation = None if points is None else pl.PointObservation(space, points * length)
    residual = (inner(grad(u), grad(v)) + c * u * v - f * v) * dx
    return pl.PDEOperator(residual, u, c, bcs=[dirichlet(space, g)], observation=observation), truth


def experiments(domain, count, points=None):
    """−Δu + c u = fᵢ for several fᵢ, with its truth."""
    space = fem.functionspace(domain, ("P", 1))
    u, v, c, bc = (
        fem.Function(space),
        ufl.TestFunction(space),
        fem.Function(space),
        dirichlet(space, 0.0),
    )
    loads = [
        field(space, lambda x, p=p: 200 * np.exp(-20 * ((x[0] - p[0]) ** 2 + (x[1] - p[1]) ** 2)))
        for p in sensors(count, seed=1)
    ]
    forms = [(inner(grad(u), grad(v)) + c * u * v - f * v) * dx for f in loads]
    seen = None if points is None else pl.PointObservation(space, points)
    operators = [pl.PDEOperator(form, u, c, bcs=[bc], observation=seen) for form in forms]
    return operators, field(space, bump)


def zero_mean_problem(domain):
    """A pure Neumann problem whose mean is fixed by a Lagrange multiplier in a real element."""
    space = fem.functionspace(domain, ("P", 1))
    reals = real_space(domain)
    u, multiplier, a = fem.Function(space), fem.Function(reals), field(space, 1.0)
    v, m = ufl.TestFunctions(ufl.MixedFunctionSpace(space, reals))
    f = ufl.SpatialCoordinate(domain)[0]
    residual = (a * inner(grad(u), grad(v)) + multiplier * v + u * m - f * v) * dx
    return pl.PDEOperator(residual, [u, multiplier], a, observation=pl.FieldObservation(space))


def heat_problem(
    domain, unknown, *, degree=1, nonlinear=False, observe="points", steps=6, **options
):
    """Crank-Nicolson for u_t − div(a grad u) + wind = s, with a moving boundary value."""
    space, linears = fem.functionspace(domain, ("P", degree)), fem.functionspace(domain, ("P", 1))
    u, before, v = fem.Function(space), field(space, lambda x: x[0]), ufl.TestFunction(space)
    fields = {name: field(linears, lambda x: 1 + x[0] * x[1]) for name in ("a", "s", "initial")}
    t, dt, edge = fem.Constant(domain, 0.0), fem.Constant(domain, 1.0), field(space, 0.0)
    mean = (u + before) / 2
    residual = (u - before) / dt * v + fields["a"] * inner(grad(mean), grad(v)) + mean.dx(0) * v
    residual += (mean**3 if nonlinear else 0) * v - fields["s"] * ufl.cos(9 * t) * v
    when = {
        "points": {
            "observation": observation_of("points", space),
            "observation_times": [0, 0.03, 0.1],
        },
        "readings": {
            "observation": observation_of("points", space),
            "reading_times": np.linspace(0, 0.1, 30),
        },
        "field": {},
    }[observe]
    return pl.TimeDependentOperator(
        residual * dx,
        u,
        before,
        fields[unknown],
        times=np.linspace(0, 0.1, steps + 1),
        time=t,
        time_step=dt,
        unknown_initial=unknown == "initial",
        update=lambda now: edge.x.array.fill(now),
        bcs=[dirichlet(space, edge, left)],
        **when | options,
    )


def blurring(noise=0.02, n=60):
    t = np.linspace(0, 1, n)
    F = pl.IntegralOperator(lambda s, t: 4 * np.exp(-100 * (s - t) ** 2), t)
    truth = 1.0 * (np.abs(t - 0.4) < 0.2) + 0.1
    truth /= F.domain.integral(truth)
    return F, truth, pl.add_noise(F.codomain, F(truth), noise)


class Quartic(pl.Penalty):
    """A user's penalty, ½x² + ¼x⁴, with no more than the protocol asks for."""

    def value(self, x):
        return self.space.integral(x**2 / 2 + x**4 / 4)

    def mirror(self, xi):
        return 2 / np.sqrt(3) * np.sinh(np.arcsinh(1.5 * np.sqrt(3) * xi) / 3)


PENALTIES = {
    "box": pl.Box(0, 3),
    "set": pl.ConvexSet(lambda x: np.maximum(x, 0)),
    "l1": pl.Sparsity(1.0, lower=0),
    "tv": pl.TotalVariation(0.1, lower=0, tolerance=1e-6),
    "h1": pl.Smoothness(1e-3, tolerance=1e-9),
    "entropy": pl.Entropy(),
    "own": Quartic(),
}
