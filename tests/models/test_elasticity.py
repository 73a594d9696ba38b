"""Vector and mixed states: a Young's modulus from displacements."""

import pdeland as pl
from pdeland._compat import real_space

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from problems import bump, dirichlet, field, left, sensors, unit_mesh
from ufl import div, ds, dx, grad, inner, sym

POISSON = 0.3


def shear_energy(young, u, v):
    return young / (1 + POISSON) * inner(sym(grad(u)), sym(grad(v)))


def pull(domain, v):
    return ufl.conditional(ufl.SpatialCoordinate(domain)[0] > 0.999, v[0], 0) * ds


def test_recovers_youngs_modulus_from_displacements():
    domain = unit_mesh(16)
    space, moduli = fem.functionspace(domain, ("P", 1, (2,))), fem.functionspace(domain, ("P", 1))
    u, v, young = fem.Function(space), ufl.TestFunction(space), field(moduli, 200.0)
    lame = young * POISSON / (1 - POISSON**2)
    residual = (shear_energy(young, u, v) + lame * div(u) * div(v)) * dx - pull(domain, v)
    observation = pl.PointObservation(space, sensors(150))
    F = pl.PDEOperator(
        residual, u, young, bcs=[dirichlet(space, np.zeros(2), left)], observation=observation
    )
    assert pl.check_derivative(F)

    truth, operator = field(moduli, lambda x: 200 * (1 + bump(x))), pl.LogScale(F)
    level = 1e-3 * F.codomain.norm(F(truth))
    result = pl.landweber(operator, pl.add_noise(F.codomain, F(truth), level), noise_level=level)
    assert result.status == "converged"
    error = F.domain.distance(operator.physical(result.x), truth)
    assert error < 0.25 * F.domain.distance(young, truth)


def test_derivative_with_a_mixed_element():
    domain = unit_mesh(6)
    parts = basix.ufl.element("P", "triangle", 2, shape=(2,)), basix.ufl.element("P", "triangle", 1)
    space = fem.functionspace(domain, basix.ufl.mixed_element(parts))
    state = fem.Function(space)
    young = field(fem.functionspace(domain, ("P", 1)), lambda x: 1 + bump(x))
    (u, p), (v, q) = ufl.split(state), ufl.TestFunctions(space)
    residual = (shear_energy(young, u, v) - p * div(v) - q * div(u)) * dx - pull(domain, v)
    clamp = fem.Function(space.sub(0).collapse()[0])
    dofs = fem.locate_dofs_geometrical((space.sub(0), clamp.function_space), left)
    bcs = [fem.dirichletbc(clamp, dofs, space.sub(0))]
    for observation in (
        pl.PointObservation(space.sub(0), sensors(20)),
        pl.FunctionalObservation([q * dx, v[0] * ds]),
    ):
        assert pl.check_derivative(
            pl.PDEOperator(residual, state, young, bcs=bcs, observation=observation)
        )


def test_free_body_held_by_a_vector_of_multipliers():
    domain = unit_mesh(6)
    space = fem.functionspace(domain, ("P", 1, (2,)))
    reals = real_space(domain, (3,))
    u, forces = fem.Function(space), fem.Function(reals)
    v, m = ufl.TestFunctions(ufl.MixedFunctionSpace(space, reals))
    young, x = field(fem.functionspace(domain, ("P", 1)), 2.0), ufl.SpatialCoordinate(domain)

    def rigid(c):
        return ufl.as_vector([c[0] - c[2] * x[1], c[1] + c[2] * x[0]])

    residual = (shear_energy(young, u, v) + inner(rigid(forces), v) + inner(u, rigid(m))) * dx
    residual -= inner(ufl.FacetNormal(domain), v) * ds
    points = sensors(5)
    F = pl.PDEOperator(residual, [u, forces], young, observation=pl.PointObservation(space, points))
    np.testing.assert_allclose(F(young), (1 + POISSON) / 2 * (points - 0.5), atol=1e-10)
    assert pl.check_derivative(F)
