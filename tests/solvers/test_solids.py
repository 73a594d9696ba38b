"""Large deformations against closed forms, whatever the load steps and the slenderness."""

import pdeland as pl
from pdeland.solvers.nonlinear.newton_iterate import NewtonIterate

import numpy as np
import pytest
import ufl
from dolfinx import fem
from solids import (
    beam,
    block,
    elastica,
    held,
    least_energy_stretches,
    pulled_block,
    squeezing_force,
)


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_rubber_block_has_the_same_force_for_any_count_of_load_steps(dimension):
    forces = block(dimension)
    for steps in (1, *range(3, 21)):
        strains = np.linspace(0, -0.3, steps + 1)
        expected = [squeezing_force(strain, dimension) for strain in strains[1:]]
        np.testing.assert_allclose(forces(strains), expected, rtol=1e-8, err_msg=f"{steps} steps")


@pytest.mark.parametrize("strain", [-0.7, 4.0])
def test_one_load_step_may_be_too_large_for_the_linear_step(strain):
    assert block(2)([0, strain]) == pytest.approx([squeezing_force(strain, 2)], rel=1e-8)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("dimension", "stiffening", "bulk", "load"),
    [(2, 1.0, 50.0, 50), (2, 0.1, 1000.0, 20), (2, 0.0, 50.0, 10), (3, 0.1, 1000.0, 20)],
)
def test_a_pulled_block_does_not_leap_through_itself(dimension, stiffening, bulk, load):
    stretches = pulled_block(dimension, stiffening, bulk)
    expected = least_energy_stretches(dimension, stiffening, bulk, load)
    for steps in (1, 2, 3, 5):
        np.testing.assert_allclose(stretches(np.linspace(0, load, steps + 1)), expected, rtol=1e-5)


def test_a_bar_that_is_pressed_beyond_its_strength_is_not_returned_inside_out():
    """St Venant–Kirchhoff's stress has its least value at −0.19, and below it an inverted root."""
    domain = pl.box_mesh([[0, 0], [1, 1]], 1)
    space = fem.functionspace(domain.mesh, ("P", 1, (2,)))
    u, v, load = fem.Function(space), ufl.TestFunction(space), fem.Constant(domain.mesh, -2.0)
    G = ufl.Identity(2) + ufl.grad(u)
    form = ufl.inner(G * (G.T * G - ufl.Identity(2)) / 2, ufl.grad(v)) * ufl.dx
    bcs = [held(domain, space.sub(i), side, 0.0) for i, side in enumerate(["left", "bottom"])]
    with pytest.raises(pl.SolverError, match="inverted cells"):
        pl.PDEOperator(form - load * v[1] * domain.ds("top"), u, load, bcs=bcs)(-2.0)


@pytest.mark.parametrize(
    ("dimension", "slenderness", "steps"),
    [(2, 20, 1), (2, 50, 3), (2, 100, 1), (2, 100, 20), (3, 20, 3), (3, 100, 1)],
)
def test_a_cantilever_follows_the_elastica(dimension, slenderness, steps):
    loads = np.linspace(0, 2, steps + 1)
    expected = list(map(elastica, loads[1:]))
    np.testing.assert_allclose(beam(dimension, slenderness)(loads), expected, rtol=0.01)


def test_the_elastica_has_its_series_and_its_tabulated_value():
    assert elastica(0.1) == pytest.approx(0.1 / 3 - 4 * 0.1**3 / 105, rel=1e-5)
    assert elastica(2.0) == pytest.approx(0.49346, abs=1e-5)


def test_a_solid_comes_back_to_rest_and_stays_there():
    loads = np.array([0, 0, 1, 0, 0, 1e-9, -1, 0])
    expected = [0, elastica(1), 0, 0, 1e-9 / 3, -elastica(1), 0]
    np.testing.assert_allclose(beam(2, 20)(loads), expected, rtol=0.01, atol=1e-13)


def test_the_scale_of_a_constraint_changes_neither_the_result_nor_the_steps(monkeypatch):
    states = []

    def noting(self, *given, original=NewtonIterate.__init__, **options):
        states.append(self)
        original(self, *given, **options)

    monkeypatch.setattr(NewtonIterate, "__init__", noting)
    counts = set()
    for scale in (1e-6, 1.0, 1e12):
        states.clear()
        deflection = beam(2, 50, constraint=scale)([0, 1])
        assert deflection == pytest.approx([elastica(1)], rel=0.02)
        counts.add(len(states))
    assert len(counts) == 1
