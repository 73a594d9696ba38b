"""Input that would give a wrong answer is refused, or the result names the cause."""

import re

import pdeland as pl

import numpy as np
import pytest
import ufl
from command import SMALL, solve, write_problem
from dolfinx import fem
from problems import field, model, sensors, unit_mesh
from ufl import dx, grad, inner


@pytest.fixture(scope="module")
def rod():
    """Return a maker of operators for −k u″ + c u = 1, whose solution is 1/c, and k and c."""
    space = fem.functionspace(unit_mesh(8, "interval"), ("P", 1))
    u, v = fem.Function(space), ufl.TestFunction(space)
    k, c = fem.Constant(space.mesh, 1.0), field(space, 1.0)
    form, seen = (k * u.dx(0) * v.dx(0) + (c * u - 1) * v) * dx, pl.PointObservation(space, [[0.3]])
    return lambda unknowns: pl.PDEOperator(form, u, unknowns, observation=seen), k, c


@pytest.mark.parametrize(
    "wrap", [lambda F: F, pl.LogScale, lambda F: pl.Pointwise(F, np.log), lambda F: pl.System([F])]
)
def test_a_system_refuses_unknowns_in_another_order(rod, wrap):
    make, k, c = rod
    with pytest.raises(pl.InputError, match="place 1 of operator 0 is at place 0 of operator 1"):
        pl.System([wrap(make([k, c])), wrap(make([c, k]))])


def test_a_system_takes_unknowns_in_the_same_order(rod):
    make, k, c = rod
    readings = pl.System([make([k, c]), make([k, c])])([1.0, field(c.function_space, 4.0)])
    np.testing.assert_allclose(readings, 0.25)


@pytest.mark.parametrize("element", [("DG", 1), ("CR", 1)])
def test_an_unknown_that_cannot_be_smoothed_is_refused_where_it_would_be(element):
    p = model("linear source", unit_mesh(4), unknown=element, observation="points")
    data = p.F(field(p.x.function_space, 3.0))
    result = pl.landweber(p.F, data, noise_level=1e-2)
    assert result.status == "converged"
    for smoothing in (lambda: pl.invert(p.F, data), result.uncertainty):
        with pytest.raises(pl.InputError, match="P1, Q1 or DG0, but it is in"):
            smoothing()


def test_scattered_nodes_are_not_smoothed_without_a_word():
    generator = np.random.default_rng(0)
    matrix, nodes = generator.normal(size=(40, 12)), generator.random((12, 2))
    F = pl.IntegralOperator(lambda s, t: matrix, nodes, np.arange(40), weights=np.ones(12))
    with pytest.warns(UserWarning, match="neighbours.*unrelated"):
        pl.invert(F, F(np.ones(12)) + 1e-3 * generator.normal(size=40), noise_std=1e-3)


@pytest.fixture(scope="module")
def joule():
    """The heat of a current that starts from 0, beside a source s."""
    space = fem.functionspace(unit_mesh(6), ("P", 1))
    u, current, v = fem.Function(space), fem.Function(space), ufl.TestFunction(space)
    s = fem.Constant(space.mesh, 0.0)
    form = (inner(grad(u), grad(v)) + (10 * u - current**2 - s) * v) * dx
    seen = pl.PointObservation(space, sensors(50))
    one, both = (pl.PDEOperator(form, u, x, observation=seen) for x in (current, [s, current]))
    noise = 1e-4 * np.random.default_rng(0).normal(size=50)
    return one, both, one(field(space, lambda x: 1 + x[0] / 2)) + noise


RUNS = {
    "discrepancy": lambda F, y, **more: pl.landweber(F, y, noise_level=8e-4, **more),
    "rule 3": lambda F, y, **more: pl.landweber(F, y, noise_level=8e-4, step="adaptive", **more),
    "hold-out": pl.landweber,
    "invert": lambda F, y, **more: pl.invert(F, y, noise_std=1e-4, **more),
    "invert without a deviation": pl.invert,
}


@pytest.mark.parametrize("run", RUNS.values(), ids=RUNS)
def test_a_start_with_no_gradient_is_blamed_and_not_the_noise(joule, run):
    F, _, readings = joule
    result = run(F, readings)
    assert result.status == "stalled"
    assert "zero at its start" in result.message and "noise" not in result.message
    assert "its start" not in run(F, readings, x0=1.0, max_iterations=20).message


def test_one_of_several_unknowns_that_cannot_leave_its_start_is_named(joule):
    _, F, readings = joule
    with pytest.raises(pl.InputError, match="does not respond to unknown number 2 at the start"):
        RUNS["discrepancy"](F, readings)
    result = RUNS["discrepancy"](F, readings, penalty=pl.Separable([None, None], scales=[1, 1]))
    assert "at place 1 of the list is zero at its start" in result.message


def test_so_is_one_entry_of_a_constant():
    space = fem.functionspace(unit_mesh(6), ("P", 1))
    u, v, x = fem.Function(space), ufl.TestFunction(space), ufl.SpatialCoordinate(space.mesh)
    pair = fem.Constant(space.mesh, np.array([0.0, 1.0]))
    form = (inner(grad(u), grad(v)) + (u - pair[0] ** 2 * x[0] - pair[1]) * v) * dx
    F = pl.PDEOperator(form, u, pair, observation=pl.PointObservation(space, sensors(50)))
    assert "entry 0 of the unknown is zero at" in RUNS["discrepancy"](F, F([2.0, 1.0])).message


def test_the_report_blames_such_a_start_too(tmp_path):
    text = SMALL.replace("format = 1", "format = 2").replace("f = 1", 'f = "q^2"\nc = 1')
    text = text.replace("[unknown]\nlower = 0", '[unknown.q]\ntype = "number"')
    text = re.sub('truth = ".*', "truth.q = 3", text)
    found = solve(write_problem(tmp_path, text), status=3)
    assert "could not leave its start" in found.verdict and "initial" in found.message
    assert "noise" not in found.verdict + found.message
