"""Problems whose state is free, and measures of error, for the tests of the linear solvers."""

from types import SimpleNamespace

import pdeland as pl

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from problems import dirichlet, field, left, model, sensors, unit_mesh
from reference import relative_gap
from ufl import div, ds, dx, grad, inner, sym


def two_squares(cells):
    """The unit square without its middle third."""
    whole = unit_mesh(cells)
    kept = mesh.locate_entities(whole, 2, lambda x: np.abs(x[0] - 0.5) > 1 / 6 - 1e-9)
    return mesh.create_submesh(whole, 2, kept)[0]


def neumann(domain, *, bcs=lambda space: [], **options):
    """−div(a grad u) + c u + wind·grad u = f, with the flux of u = x₀ on the boundary."""
    space = fem.functionspace(domain, ("P", 1))
    u, v, a = fem.Function(space), ufl.TestFunction(space), field(space, 1.0)
    c, f = fem.Constant(domain, 0.0), fem.Constant(domain, 0.0)
    wind = fem.Constant(domain, np.zeros(domain.geometry.dim))
    form = (a * inner(grad(u), grad(v)) + (c * u + inner(wind, grad(u)) - f) * v) * dx
    form -= ufl.FacetNormal(domain)[0] * v * ds
    F = pl.PDEOperator(form, u, a, bcs=bcs(space), **options)
    return SimpleNamespace(F=F, u=u, a=a, c=c, f=f, wind=wind, form=form)


def rollers(space):
    """Only uₓ is fixed, on the left."""
    dimension = space.mesh.topology.dim - 1
    facets = mesh.locate_entities_boundary(space.mesh, dimension, left)
    dofs = fem.locate_dofs_topological(space.sub(0), dimension, facets)
    return [fem.dirichletbc(0.0, dofs, space.sub(0))]


def pivot(space):
    """Only the origin is fixed."""
    dofs = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x, 0).all(axis=0))
    return [fem.dirichletbc(np.zeros(space.value_size), dofs, space)]


def clamp(space):
    return [dirichlet(space, np.zeros(space.value_size), left)]


def body(domain, *, bcs=lambda space: [], **options):
    """A body under an even pull, which stretches it by 1/young in every direction."""
    dimension = domain.geometry.dim
    space = fem.functionspace(domain, ("P", 1, (dimension,)))
    u, v = fem.Function(space), ufl.TestFunction(space)
    young = field(fem.functionspace(domain, ("P", 1)), 2.0)
    gravity = fem.Constant(domain, np.zeros(dimension))
    form = (young * inner(sym(grad(u)), sym(grad(v))) - inner(gravity, v)) * dx
    form -= inner(ufl.FacetNormal(domain), v) * ds
    F = pl.PDEOperator(form, u, young, bcs=bcs(space), **options)
    return SimpleNamespace(F=F, u=u, a=young, gravity=gravity)


def cavity(domain, *, blocked=False, **options):
    """Stokes flow between closed walls, under a force whose potential is x₀."""
    velocity = basix.ufl.element("P", "triangle", 2, shape=(2,))
    pressure = basix.ufl.element("P", "triangle", 1)
    viscosity = field(fem.functionspace(domain, ("P", 1)), 1.0)
    if blocked:
        spaces = [fem.functionspace(domain, element) for element in (velocity, pressure)]
        state = u, p = [fem.Function(space) for space in spaces]
        v, q = ufl.TestFunctions(ufl.MixedFunctionSpace(*spaces))
        walls, observed = dirichlet(spaces[0], np.zeros(2)), spaces[1]
    else:
        space = fem.functionspace(domain, basix.ufl.mixed_element([velocity, pressure]))
        state, velocities = fem.Function(space), space.sub(0).collapse()[0]
        (u, p), (v, q) = ufl.split(state), ufl.TestFunctions(space)
        facets = mesh.locate_entities_boundary(domain, 1, lambda x: x[0] > -1)
        dofs = fem.locate_dofs_topological((space.sub(0), velocities), 1, facets)
        walls, observed = (
            fem.dirichletbc(fem.Function(velocities), dofs, space.sub(0)),
            space.sub(1),
        )
    swirl = fem.Constant(domain, 0.0)
    force = v[0] + swirl * ufl.SpatialCoordinate(domain)[0] * v[1]
    form = (viscosity * inner(grad(u), grad(v)) - p * div(v) - q * div(u) - force) * dx
    observation = pl.FieldObservation(observed)
    F = pl.PDEOperator(form, state, viscosity, bcs=[walls], observation=observation, **options)
    return SimpleNamespace(F=F, a=viscosity, swirl=swirl)


def gap(function, exact):
    """The largest difference from a closed form."""
    difference = np.abs(function.x.array - field(function.function_space, exact).x.array)
    return max(function.function_space.mesh.comm.allgather(difference.max(initial=0)))


def block_gap(operator, count=20):
    """The relative difference between blocks of derivatives and adjoints, and single ones."""
    at, generator, gaps = operator.tangent(operator.start()), np.random.default_rng(0), []
    for space, one, block in (
        (operator.domain, at.derivative, at.derivatives),
        (operator.codomain, at.adjoint, at.adjoints),
    ):
        rows = np.array([space.random(generator) for _ in range(count)])
        expected = np.array([one(row) for row in rows[[0, -1]]])
        gaps += [relative_gap(block(rows[used])[[0, -1]], expected) for used in (..., [0, -1])]
    return max(gaps)


def dense_gap(name, domain):
    """The relative error of the dense Jacobian of three experiments, before and after a change."""
    p = model(name, domain)
    space, h = p.u.function_space, fem.Constant(domain, 2.0)
    v, points = ufl.TestFunction(space), sensors(9)
    observations = [
        pl.PointObservation(space, points[:7], weights=np.arange(7)),
        pl.PointObservation(p.u + 2 * p.x + h, points[3:]),
        pl.FunctionalObservation([p.k * v * dx]),
    ]
    operators = [
        pl.PDEOperator(
            p.form - h * field(space, i) * v * dx, p.u, [p.x, h], bcs=p.bcs, observation=seen
        )
        for i, seen in enumerate(observations)
    ]
    F, gaps = pl.LogScale(pl.System(operators)), []
    direction = F.domain.random(np.random.default_rng(0))
    tangents = [F.tangent(F.start())]
    p.k.value = 1.3
    tangents.append(F.tangent(F.start() + 0.1 * direction))
    for at in tangents:
        gaps.append(relative_gap(F.domain.total(at.matrix() @ direction), at.derivative(direction)))
    return max(gaps)
