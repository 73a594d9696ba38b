"""`check_derivative` tells right from wrong, whatever the size of x and of the data."""

from types import SimpleNamespace

import pdeland as pl
from pdeland.operators.base import ArrayOperator, Tangent
from pdeland.spaces.joint import JointSpace

import numpy as np
import pytest
import ufl
from dolfinx import fem
from problems import dirichlet, field, left, model, unit_mesh


class Pointwise(ArrayOperator):
    """x ↦ function(x), with `factor` times the true derivative."""

    def __init__(self, function, slope, factor=1.0, size=5):
        self.domain = self.codomain = pl.ArraySpace(size)
        self.parts = SimpleNamespace(function=function, slope=slope, factor=factor)

    def tangent(self, x, accuracy=None):
        slope = self.parts.factor * self.parts.slope(x)
        return Tangent(self.parts.function(x), lambda h: slope * h, lambda w: slope * w)


FUNCTIONS = {
    "linear": (lambda x: x, np.ones_like),
    "affine": (lambda x: 1 + x, np.ones_like),
    "exp": (np.exp, np.exp),
    "sin": (np.sin, np.cos),
    "saturating": (lambda x: 1 / (1 + x), lambda x: -1 / (1 + x) ** 2),
    "weak": (lambda x: 1 + 1e-9 / (1 + x), lambda x: -1e-9 / (1 + x) ** 2),
}


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("place", [0, 1e-100, 1e-10, 1e-5, 1, 30])
def test_the_verdict_is_true_at_any_scale(name, place):
    function, slope = FUNCTIONS[name]
    for seed, (unit, volts) in enumerate([(1, 1), (1e-12, 1e9), (1e8, 1e-15), (1e-9, 1e-9)]):
        for factor in (1, -1, 0, 1.1, 1e-6, 1e6):
            if (name == "weak" and 0 < place < 1) or (name, place, factor < 1) == ("weak", 0, True):
                continue  # No step that x suggests shows in the data.
            F = Pointwise(
                lambda x, unit=unit, volts=volts: volts * function(x / unit),
                lambda x, unit=unit, volts=volts: volts / unit * slope(x / unit),
                factor,
            )
            check = pl.check_derivative(F, place * unit * np.linspace(1, 1.2, 5), seed=seed)
            assert check.passed == (factor == 1), (unit, volts, factor, check)


@pytest.mark.parametrize("size", [1, 20])
@pytest.mark.parametrize("name", ["affine", "exp"])
def test_noise_in_the_value_is_no_failure_and_hides_none(name, size):
    function, slope = FUNCTIONS[name]
    for seed in range(10):
        noise = np.random.default_rng(seed)
        for factor in (1, 1.01):
            F = Pointwise(
                lambda x, noise=noise: function(x) + 1e-8 * noise.standard_normal(size),
                slope,
                factor,
                size,
            )
            assert pl.check_derivative(F, np.ones(size), seed=seed).passed == (factor == 1)


def test_a_jump_fails_and_data_that_ignores_x_is_named():
    assert not pl.check_derivative(Pointwise(np.sign, np.zeros_like), np.zeros(5))
    check = pl.check_derivative(Pointwise(np.ones_like, np.zeros_like), np.ones(5))
    assert check
    assert "does not respond" in str(check)
    assert not pl.check_derivative(Pointwise(np.ones_like, np.ones_like), np.ones(5))


@pytest.mark.parametrize("tiny", [1e-14, 1, 1e14])
def test_no_unknown_and_no_equation_hides_behind_another(tiny):
    units = np.array([1, 1, 1, tiny, tiny])

    def operator(factor, volts=1.0):
        F = Pointwise(
            lambda x: volts * np.exp(x / units), lambda x: volts * np.exp(x / units) / units, factor
        )
        F.domain = JointSpace([pl.ArraySpace(3), pl.ArraySpace(2)])
        return F

    wrong = np.array([1, 1, 1, -1, -1])
    assert pl.check_derivative(operator(1), units)
    assert "FAILED for unknown 1:" in str(pl.check_derivative(operator(wrong), units))
    assert pl.check_derivative(pl.System([operator(1), operator(1, tiny)]), units)
    check = pl.check_derivative(pl.System([operator(1), operator(wrong, tiny)]), units)
    assert "FAILED for unknown 1 in equation 1:" in str(check)


def test_a_pde_is_tested_at_a_tiny_x():
    p = model("reaction", unit_mesh(6))
    x = field(p.x.function_space, 1e-10)
    assert pl.check_derivative(p.F, x).taylor_order == pytest.approx(2, abs=0.1)
    right = p.F.tangent

    def wrong(x, accuracy=None):
        at = right(x)
        return Tangent(at.value, lambda h: -at.derivative(h), lambda w: -at.adjoint(w))

    p.F.tangent = wrong
    assert not pl.check_derivative(p.F, x)


@pytest.mark.parametrize("cells", [8, 20, 200, 900])
def test_an_unknown_that_acts_through_rounding_alone_is_no_failure(cells):
    """The flux in a rod does not depend on the value at its end."""
    space = fem.functionspace(unit_mesh(cells, "interval"), ("P", 1))
    u, v = fem.Function(space), ufl.TestFunction(space)
    value, flux = fem.Constant(space.mesh, 1.0), fem.Constant(space.mesh, 1.0)
    F = pl.PDEOperator(
        2 * u.dx(0) * v.dx(0) * ufl.dx - flux * v * ufl.ds,
        u,
        [value, flux],
        bcs=[dirichlet(space, value, left)],
        observation=pl.PointObservation(-2 * u.dx(0), [0.13, 0.52, 0.91]),
    )
    assert pl.check_derivative(F).passed
