"""Operators made from others keep all that they do not change."""

import itertools
import pydoc
from types import SimpleNamespace

import pdeland as pl
from pdeland.operators.base import Accuracy, ArrayOperator, Tangent
from pdeland.operators.composite.remote_equations import RemoteEquation
from pdeland.operators.composite.reweighted import Reweighted
from pdeland.operators.composite.transforms import Transformed
from pdeland.problem.parameters.parameter_map import Link, ParameterMap

import numpy as np
import pytest
from mpi4py import MPI

SIZE = 6
MATRIX = np.random.default_rng(0).uniform(1, 2, (4, SIZE))
START = np.linspace(1, 2, SIZE)


class Model(ArrayOperator):
    """It states every setting, and has every fast path."""

    is_linear, smoothness_order, least_chi_squared = True, 3, 0.25

    def __init__(self):
        self.domain = pl.ArraySpace(SIZE, np.linspace(1, 3, SIZE))
        self.codomain, self.blocks = pl.ArraySpace(len(MATRIX)), 0

    def start(self):
        return START

    def physical(self, x):
        return -x

    def tangent(self, x, accuracy=None):
        def block(rows, matrix):
            self.blocks += 1
            return rows @ matrix

        return Tangent(
            MATRIX @ x,
            lambda h: MATRIX @ h,
            lambda w: w @ MATRIX / self.domain.weights,
            accuracy is None,
            lambda: MATRIX,
            lambda rows: block(rows, MATRIX.T),
            lambda rows: block(rows, MATRIX / self.domain.weights),
        )


def parameter_map(F):
    return ParameterMap(F, F.domain.with_origin(lambda: START), [(0, Link(None))])


WITH_SAME_UNKNOWN = {
    "Transformed": Transformed,
    "Restricted": lambda F: pl.Restricted(F, np.arange(SIZE)),
    "Weighted": lambda F: pl.Weighted(F, START),
    "Combined": lambda F: pl.Combined(F, 1 + np.eye(3, F.codomain.size)),
    "Pointwise": lambda F: pl.Pointwise(F, np.sqrt),
    "Reweighted": lambda F: Reweighted(F, np.ones(F.codomain.size)),
    "RemoteEquation": lambda F: RemoteEquation(F, MPI.COMM_SELF, is_ours=True),
    "System": lambda F: pl.System([F, F]),
}
WRAPPERS = WITH_SAME_UNKNOWN | {
    "LogScale": pl.LogScale,
    "ChangeOfVariable": lambda F: pl.ChangeOfVariable(F, lambda x: 1.5 + x**3, lambda x: 3 * x**2),
    "ParameterMap": parameter_map,
}


def nestings(names):
    """Each alone and each pair, the innermost first, but for those that are refused."""
    refused = {("Reweighted", "Combined"), ("ChangeOfVariable", "LogScale")}
    pairs = [pair for pair in itertools.product(names, repeat=2) if pair not in refused]
    return pytest.mark.parametrize("names", [*zip(names), *pairs], ids="-".join)


def wrapped(F, names):
    for name in names:
        F = WRAPPERS[name](F)
    return F


@nestings(WRAPPERS)
def test_settings_are_passed_on_even_if_they_change_later(names):
    G = wrapped(F := Model(), names)
    assert G.is_linear == (not {"LogScale", "ChangeOfVariable", "Pointwise"} & set(names))
    for each in (G, *G.equations):
        assert (each.smoothness_order, each.least_chi_squared, each.ranks) == (3, 0.25, None)
    F.smoothness_order, F.least_chi_squared, F.ranks = 1, 0.5, MPI.COMM_SELF
    assert (G.smoothness_order, G.least_chi_squared, G.ranks) == (1, 0.5, MPI.COMM_SELF)
    G.smoothness_order, G.least_chi_squared = None, 0.0
    assert (G.smoothness_order, G.least_chi_squared, F.smoothness_order) == (None, 0.0, 1)


@nestings([*WITH_SAME_UNKNOWN, "LogScale"])
def test_the_start_and_the_physical_scale_are_passed_on(names):
    if names == ("LogScale", "LogScale"):
        names = ("LogScale", "System", "Weighted")  # The start's logarithm is not positive.
    G = wrapped(Model(), names)
    np.testing.assert_allclose(G.physical(G.start()), -START)


@nestings(WRAPPERS)
def test_the_chain_rule_keeps_every_fast_path(names):
    G, generator = wrapped(F := Model(), names), np.random.default_rng(1)
    x = generator.uniform(0.1, 0.3, SIZE)
    assert pl.check_derivative(G, x)
    at = G.tangent(x)
    assert at.tight and not G.tangent(x, Accuracy(1.0, 1.0)).tight
    h, w = generator.normal(size=(3, SIZE)), generator.normal(size=(3, G.codomain.size))
    changes, gradients = [*map(at.derivative, h)], [*map(at.adjoint, w)]
    assert F.blocks == 0
    np.testing.assert_allclose(at.derivatives(h), changes, rtol=1e-10)
    np.testing.assert_allclose(at.adjoints(w), gradients, rtol=1e-10)
    assert F.blocks == 2 * 2 ** names.count("System")
    if "ParameterMap" not in names:
        np.testing.assert_allclose(h @ at.matrix().T, changes, rtol=1e-10)


def test_a_system_takes_the_more_cautious_settings():
    silent, first, second = pl.MatrixOperator(MATRIX), *(pl.MatrixOperator(MATRIX) for _ in "ab")
    first.smoothness_order, second.smoothness_order, first.least_chi_squared = 3, 2, 0.2
    for equations in itertools.permutations([silent, first, second]):
        system = pl.System(equations)
        assert (system.smoothness_order, system.least_chi_squared) == (2, 0.2)
    assert (pl.System([silent]).smoothness_order, pl.System([silent]).least_chi_squared) == (
        None,
        0,
    )


def blurring():
    places = np.linspace(0, 1, 40)
    matrix = np.exp(-(((places[:, None] - places) / 0.1) ** 2))
    return matrix, matrix @ np.sin(3 * places) + 0.01 * np.random.default_rng(0).normal(size=40)


@pytest.mark.parametrize("order", [1, 2])
def test_invert_treats_a_system_of_one_as_its_equation(order):
    matrix, data = blurring()
    F = pl.MatrixOperator(matrix)
    F.smoothness_order, F.least_chi_squared = order, 1.5
    alone, system = (
        pl.invert(*own, noise_std=0.01) for own in [(F, data), (pl.System([F]), [data])]
    )
    assert system.penalty.order == order
    np.testing.assert_allclose(system.x, alone.x, rtol=1e-8)


@pytest.mark.parametrize("base", [object, pl.MatrixOperator])
def test_the_attributes_of_a_users_operator_are_its_own(base):
    matrix, data = blurring()
    plain = pl.MatrixOperator(matrix)

    class Own(base):
        inner, physical = Model(), "a label"

        def __init__(self):
            self.domain, self.codomain, self.is_linear = plain.domain, plain.codomain, True

        def linearize(self, x):
            return plain.linearize(x)

    found, expected = (pl.invert(pl.System([F]), [data]) for F in (Own(), plain))
    np.testing.assert_array_equal(found.x, expected.x)
    np.testing.assert_array_equal(found.uncertainty().upper, expected.uncertainty().upper)


def test_a_subclass_may_have_an_inner_of_its_own():
    F = pl.MatrixOperator(MATRIX)
    F.inner = SimpleNamespace(inner=F)
    assert pl.check_derivative(pl.System([F, pl.Pointwise(F, np.exp)]))


def test_a_subclass_with_its_own_linearize_keeps_what_it_inherits():
    class Logged(pl.LogScale):
        def linearize(self, x):
            return super().linearize(x)

    G = pl.System([Logged(Model())])
    assert (G.smoothness_order, G.least_chi_squared) == (3, 0.25)
    np.testing.assert_allclose(G.physical(G.start()), -START)


def test_a_subclass_with_its_own_linearize_keeps_its_own_start():
    class Own(pl.MatrixOperator):
        def linearize(self, x):
            return super().linearize(x)

        def start(self):
            return START

    np.testing.assert_array_equal(pl.System([Own(MATRIX)]).start(), START)


def test_a_penalty_that_forwards_to_another_keeps_its_bounds():
    class Forwarding(pl.Penalty):
        def __init__(self, other):
            self.other = other

        def __getattr__(self, name):
            return getattr(vars(self).get("other"), name)

        def value(self, x):
            return x @ x / 2

        def mirror(self, xi):
            return np.maximum(xi, 0)

    F, penalty = pl.MatrixOperator(np.eye(3)), Forwarding(pl.Box(0))
    result = pl.landweber(F, np.arange(3.0), noise_level=0.1, penalty=penalty)
    assert result.uncertainty().lower[0] == 0


def test_help_describes_the_settings():
    assert "smoothness_order" in pydoc.render_doc(pl.LogScale, renderer=pydoc.plaintext)
