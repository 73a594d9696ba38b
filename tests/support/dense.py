"""Small linear problems on the unit square, and their Bayesian answers by dense algebra."""

import functools
from types import SimpleNamespace

import pdeland as pl

import numpy as np
import scipy.linalg
import ufl
from dolfinx import fem
from problems import field, model, sensors, unit_mesh


@functools.cache
def source_operator(cells, count):
    """−Δu + 10 u = x at points."""
    V = fem.functionspace(unit_mesh(cells), ("P", 1))
    u, x, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    residual = (ufl.inner(ufl.grad(u), ufl.grad(v)) + 10 * u * v - x * v) * ufl.dx
    return pl.PDEOperator(residual, u, x, observation=pl.PointObservation(V, sensors(count)))


@functools.cache
def source_problem(cells=14, count=120):
    """That operator, its matrix, and the modes of the lumped Laplacian."""
    F = source_operator(cells, count)
    V = F.domain.function_space
    form = ufl.inner(ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V))) * ufl.dx
    stiffness = fem.assemble_matrix(fem.form(form)).to_dense()
    values, modes = scipy.linalg.eigh(stiffness, np.diag(F.domain.weights))
    points = V.tabulate_dof_coordinates()[:, :2]
    J = np.array([F(unit) for unit in np.eye(len(points))]).T
    return SimpleNamespace(F=F, J=J, values=values, modes=modes, points=points)


def hill(points, centre=(0.6, 0.4), width=0.2):
    return np.exp(-np.sum((points - centre) ** 2, axis=1) / width**2)


def noisy(p, truth, share=0.02, seed=0):
    exact = p.J @ truth
    std = share * exact.std()
    return exact + std * np.random.default_rng(seed).standard_normal(len(exact)), std


def error(p, x, truth):
    return p.F.domain.distance(x, truth) / p.F.domain.norm(truth)


def prior(p, length, order=2):
    return (p.modes / (1 + length**2 * p.values) ** order) @ p.modes.T


def posterior(p, covariance, data, std):
    """Return the mean, the covariance and −2 log of the evidence."""
    spread = p.J @ covariance @ p.J.T + std**2 * np.eye(len(data))
    gain = np.linalg.solve(spread, p.J @ covariance).T
    surprise = data @ np.linalg.solve(spread, data) + np.linalg.slogdet(spread)[1]
    return gain @ data, covariance - gain @ p.J @ covariance, surprise


def bayesian_mean(p, data, std):
    priors = (s * prior(p, length) for length in (0.1, 0.2, 0.4) for s in np.logspace(-3, 2, 11))
    return min((posterior(p, c, data, std) for c in priors), key=lambda found: found[2])[0]


@functools.cache
def conductivity():
    q = model("diffusion", unit_mesh(10), observation="points")
    observation = pl.PointObservation(q.u.function_space, sensors(150))
    F = pl.LogScale(pl.PDEOperator(q.form, q.u, q.x, bcs=q.bcs, observation=observation))
    truth = field(q.x.function_space, lambda x: hill(x[:2].T, width=0.3))
    return F, truth, F(truth) + 1e-3 * np.random.default_rng(0).normal(size=150)
