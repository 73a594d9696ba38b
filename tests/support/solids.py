"""Hyperelastic bodies under a series of loads, and their closed forms."""

import pdeland as pl

import numpy as np
import ufl
from dolfinx import fem
from scipy.integrate import quad
from scipy.optimize import brentq, minimize
from ufl import dx, grad, inner

MU, LAMBDA, YOUNG = 3.0, 50.0, 1e6


def held(domain, space, side, value):
    dofs = fem.locate_dofs_topological(space, domain.mesh.topology.dim - 1, domain.facets(side))
    return fem.dirichletbc(value, dofs, space)


def _in_steps(residual, state, parameter, load, **options):
    """Return the map from a series of values of `load` to the readings after the first."""
    previous = [fem.Function(f.function_space) for f in state]

    def readings(loads):
        def update(t):
            load.value = loads[int(t)]

        F = pl.TimeDependentOperator(
            residual, state, previous, parameter, times=range(len(loads)), update=update, **options
        )
        return F(parameter)

    return readings


def block(dimension):
    """A neo-Hookean cube between plates that do not grip: from strains to forces."""
    domain = pl.box_mesh([[0] * dimension, [1] * dimension], [8, 8] if dimension == 2 else [1] * 3)
    space = fem.functionspace(domain.mesh, ("P", 2, (dimension,)))
    u, v = fem.Function(space), ufl.TestFunction(space)
    mu, strain = fem.Constant(domain.mesh, MU), fem.Constant(domain.mesh, 0.0)
    G = ufl.Identity(dimension) + grad(u)
    stress = mu * G + (LAMBDA * ufl.ln(ufl.det(G)) - mu) * ufl.inv(G).T
    sides = ["left", "bottom", "front"][:dimension]
    bcs = [held(domain, space.sub(i), side, 0.0) for i, side in enumerate(sides)]
    bcs.append(held(domain, space.sub(1), "top", strain))
    force = pl.FunctionalObservation([stress[1, 1] * dx(degree=2)])
    residual = inner(stress, grad(v)) * dx(degree=3)
    readings = _in_steps(residual, [u], mu, strain, bcs=bcs, observation=force)
    return lambda strains: readings(strains).ravel()


def squeezing_force(strain, dimension):
    """The stretch is uniform: b along the load, and a across it."""
    b = 1 + strain
    a = brentq(lambda a: MU * (a * a - 1) + LAMBDA * np.log(a ** (dimension - 1) * b), 0.01, 10)
    return MU * (b - a * a / b)


def pulled_block(dimension, stiffening, bulk):
    """A nearly incompressible cube of Yeoh's material: from dead tractions to its two stretches."""
    domain = pl.box_mesh([[0] * dimension, [1] * dimension], 1)
    space = fem.functionspace(domain.mesh, ("P", 1, (dimension,)))
    u, v = fem.Function(space), ufl.TestFunction(space)
    c, k, load = (fem.Constant(domain.mesh, value) for value in (stiffening, bulk, 0.0))
    G = ufl.variable(ufl.Identity(dimension) + grad(u))
    stress = ufl.diff(_yeoh(dimension, inner(G, G), ufl.det(G), c, k), G)
    residual = inner(stress, grad(v)) * dx(degree=1) - load * v[1] * domain.ds("top")
    sides = ["left", "bottom", "front"][:dimension]
    bcs = [held(domain, space.sub(i), side, 0.0) for i, side in enumerate(sides)]
    corner = pl.PointObservation(space, [[1] * dimension])
    readings = _in_steps(residual, [u], c, load, bcs=bcs, observation=corner)
    return lambda loads: 1 + readings(loads)[-1, 0, :2]


def _yeoh(dimension, square, volume, stiffening, bulk):
    shear = square / volume ** (2 / dimension) - dimension
    return shear / 2 + stiffening * shear**2 / 4 + bulk * (volume - 1) ** 2 / 2


def least_energy_stretches(dimension, stiffening, bulk, load):
    """The stretch is uniform, across the load and along it. Its logarithms keep it positive."""

    def energy(logarithms):
        a, b = np.exp(logarithms)
        square, volume = (dimension - 1) * a * a + b * b, a ** (dimension - 1) * b
        return _yeoh(dimension, square, volume, stiffening, bulk) - load * b

    return np.exp(minimize(energy, [0, 0], method="Nelder-Mead", tol=1e-9).x)


def beam(dimension, slenderness, constraint=None):
    """A cantilever of length 1: from loads P L² / EI to the deflections of its tip.

    It is of St Venant–Kirchhoff's material, or else incompressible, with its equation for the
    pressure multiplied by `constraint`.
    """
    thickness, across = 1 / slenderness, dimension - 1
    domain = pl.box_mesh(
        [[0] * dimension, [1] + [thickness] * across],
        [40, 1] if dimension == 2 else [20, 1, 1],
        cell_type="quadrilateral" if dimension == 2 else "hexahedron",
    )
    space = fem.functionspace(domain.mesh, ("P", 2, (dimension,)))
    u, v = fem.Function(space), ufl.TestFunction(space)
    young, load, traction = (
        fem.Constant(domain.mesh, value) for value in (YOUNG, 0.0, YOUNG * thickness**2 / 12)
    )
    G, state, others = ufl.Identity(dimension) + grad(u), [u], []
    stress = young * G * (G.T * G - ufl.Identity(dimension)) / 2
    if constraint:
        state.append(p := fem.Function(fem.functionspace(domain.mesh, ("P", 1))))
        stress = young / 4 * (G - ufl.inv(G).T) - p * ufl.cofac(G)
        scale, q = fem.Constant(domain.mesh, constraint), ufl.TestFunction(p.function_space)
        others.append(scale * (ufl.det(G) - 1) * q * dx(degree=4))
    residual = inner(stress, grad(v)) * dx(degree=4) - load * traction * v[1] * domain.ds("right")
    tip = pl.PointObservation(space, [[1] + [thickness / 2] * across])
    bcs = [held(domain, space, "left", np.zeros(dimension))]
    readings = _in_steps([residual, *others], state, young, load, bcs=bcs, observation=tip)
    return lambda loads: readings(loads)[:, 0, 1]


def elastica(load):
    """The tip's deflection, from the first integral θ′² = 2 load (sin θ(1) − sin θ)."""

    def integral(power, tip):
        def integrand(z):  # sin θ = tip (1 − z²) takes the root out of the denominator.
            sine = tip * (1 - z * z)
            return sine**power * np.sqrt(2 * tip / load / (1 - sine**2))

        return quad(integrand, 0, 1)[0]

    return integral(1, brentq(lambda tip: integral(0, tip) - 1, 0, 0.9999))
