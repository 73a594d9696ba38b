"""Forms on which the obvious solver goes wrong."""

import pdeland as pl

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from problems import dirichlet, field, jittered, left, model, unit_mesh
from reference import plain_newton, relative_gap
from ufl import div, dx, grad, inner


def test_strong_advection_is_solved_although_multigrid_is_unstable():
    space = fem.functionspace(unit_mesh(40), ("P", 1))
    u, x, v, bcs = (
        fem.Function(space),
        field(space, 1.0),
        ufl.TestFunction(space),
        [dirichlet(space, 0.0)],
    )
    wind = fem.Constant(space.mesh, (0.0, 0.0))
    form = (inner(grad(u), grad(v)) + (inner(wind, grad(u)) + u**3 - x) * v) * dx
    F = pl.PDEOperator(form, u, x, bcs=bcs)
    for speed in (10, 75, 150, 600):
        wind.value = speed, speed / 2
        assert relative_gap(F(x).x.array, plain_newton(form, u, bcs)) < 1e-9


def test_newton_converges_in_a_tiny_field_beside_a_huge_one():
    first = fem.functionspace(unit_mesh(8), ("P", 1))
    second, size = first.clone(), fem.Constant(first.mesh, 1.0)
    p, s, x = fem.Function(first), fem.Function(second), field(first, 1.0)
    v, w = ufl.TestFunction(first), ufl.TestFunction(second)
    forms = [
        (inner(grad(p), grad(v)) - x * v) * dx,
        (inner(grad(s), grad(w)) + 1e3 * ((s / size) ** 2 * s - size * x) * w) * dx,
    ]
    bcs = [dirichlet(first, 1e5), dirichlet(second, 0.0)]
    expected = plain_newton(forms[1], s, bcs[1:])
    size.value = 1e-9
    F = pl.PDEOperator(forms, [p, s], x, bcs=bcs, observation=pl.FieldObservation(second))
    assert relative_gap(F(x).x.array, 1e-9 * expected) < 1e-9


def test_stokes_flow_in_any_units_is_not_called_singular():
    domain = unit_mesh(6)
    elements = [
        basix.ufl.element("P", "triangle", 2, shape=(2,)),
        basix.ufl.element("P", "triangle", 1),
    ]
    space, viscosity = (
        fem.functionspace(domain, basix.ufl.mixed_element(elements)),
        fem.Function(fem.functionspace(domain, ("DG", 0))),
    )
    w, (v, q), velocities = (
        fem.Function(space),
        ufl.TestFunctions(space),
        space.sub(0).collapse()[0],
    )
    u, p = ufl.split(w)
    form = (
        viscosity * inner(grad(u), grad(v))
        - p * div(v)
        - q * div(u)
        - ufl.SpatialCoordinate(domain)[0] * v[1]
    ) * dx

    def flow(value, walls):
        dofs = fem.locate_dofs_topological(
            (space.sub(0), velocities), 1, mesh.locate_entities_boundary(domain, 1, walls)
        )
        bc = fem.dirichletbc(fem.Function(velocities), dofs, space.sub(0))
        F = pl.PDEOperator(
            form, w, viscosity, bcs=[bc], observation=pl.FieldObservation(space.sub(0))
        )
        return value * F(field(viscosity.function_space, value)).x.array

    for value in (1e-5, 1e13, 1e21):
        assert relative_gap(flow(value, left), flow(1.0, left)) < 1e-9
    with pytest.raises(pl.SolverError, match="singular"):  # Closed walls leave the pressure free.
        flow(1.0, lambda x: x[0] > -1)


def test_a_boundary_displacement_larger_than_a_cell():
    domain = unit_mesh(16)
    space, mu = (
        fem.functionspace(domain, ("P", 1, (2,))),
        field(fem.functionspace(domain, ("DG", 0)), 1.0),
    )
    u, v = fem.Function(space), ufl.TestFunction(space)
    stretch = ufl.variable(ufl.Identity(2) + grad(u))
    volume = ufl.ln(ufl.det(stretch))
    form = inner(
        ufl.diff(mu * (inner(stretch, stretch) / 2 - volume) + volume**2, stretch), grad(v)
    ) * dx(degree=1)
    bcs = [
        dirichlet(space, np.zeros(2), left),
        dirichlet(space, np.array([-0.1, 0]), lambda x: x[0] > 0.99),
    ]
    assert (
        relative_gap(pl.PDEOperator(form, u, mu, bcs=bcs)(mu).x.array, plain_newton(form, u, bcs))
        < 1e-9
    )


def test_distorted_quadrilaterals_get_the_quadrature_of_dolfinx():
    p = model("source", jittered(unit_mesh(4, "quadrilateral"), 0.08))
    assert relative_gap(p.F(p.x).x.array, plain_newton(p.form, p.u, p.bcs)) < 1e-10
