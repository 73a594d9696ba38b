import functools
from dataclasses import dataclass

import pdeland as pl
from pdeland.penalties.total_variation.dual_field import DualField
from pdeland.spaces.fields import FieldSpace

import numpy as np
import pytest
import scipy.optimize
import ufl
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import DIMENSIONS, field, jittered, model, unit_mesh
from scipy.sparse.linalg import LinearOperator


def unit_ball(space):
    return pl.ConvexSet(lambda x: x / max(1, space.norm(x)))


PENALTIES = {
    "plain": lambda space: pl.Box(),
    "box": lambda space: pl.Box(np.linspace(-1, 0, space.size), 0.5),
    "ball": unit_ball,
    "l1": lambda space: pl.Sparsity(0.4),
    "l1 in a box": lambda space: pl.Sparsity(0.4, background=0.2, lower=-0.5, upper=1),
    "tv": lambda space: pl.TotalVariation(0.05),
    "tv in a box": lambda space: pl.TotalVariation(0.05, lower=0, upper=1),
    "h1 in a box": lambda space: pl.Smoothness(0.01, lower=0),
    "entropy": lambda space: pl.Entropy(),
    "heavy entropy": lambda space: pl.Entropy(mass=30),
}


@functools.cache
def space_of(cell="triangle", element=("P", 1), n=3):
    return model("diffusion", jittered(unit_mesh(n, cell), 0.05), unknown=element).F.domain


@pytest.mark.parametrize("element", [("P", 1), ("DG", 0)])
@pytest.mark.parametrize("name", PENALTIES)
@settings(max_examples=8)
@given(seed=st.integers(0, 10**6), size=st.sampled_from([0.1, 1.0, 10.0]))
def test_mirror_maps_are_optimal_and_lipschitz(name, element, seed, size):
    space, generator = space_of(element=element), np.random.default_rng(seed)
    R = PENALTIES[name](space).bind(space)
    xi, other = size * space.random(generator), size * space.random(generator)
    x, z = R.mirror(xi), R.mirror(other)
    slack = (1e-6 if name[:2] in ("tv", "h1") else 1e-12) * (1 + size**2)

    def norm(a):
        return space.integral(np.abs(a)) if "entropy" in name else space.norm(a)

    # x is optimal if no feasible point, near or far, beats it; strong convexity says by how much.
    for trial in (z, x + 1e-2 * (z - x)):
        trial = R.clip(trial) if hasattr(R, "clip") else trial
        assert R.bregman(trial, xi) >= norm(trial - x) ** 2 / 2 - slack
    assert norm(x - z) <= R.dual_norm(xi - other) + np.sqrt(slack)
    assert norm(R.mirror(R.subgradient(x)) - x) <= np.sqrt(slack)


@pytest.mark.parametrize("scale", [1e-20, 1.0, 1e20])
def test_rounding_does_not_put_a_field_outside_its_bounds(scale):
    space = pl.ArraySpace(2, [1, 1])
    box, entropy = pl.Box(0, scale).bind(space), pl.Entropy(scale).bind(space)
    rounded = scale * np.array([-1e-18, 1 + 4e-16])
    assert box.value(rounded) / scale**2 == pytest.approx(0.5)
    assert entropy.value(rounded) / scale**2 == pytest.approx(np.log(2))
    assert box.value(scale * np.array([0, 1 + 1e-12])) == np.inf
    assert box.value(scale * np.array([-1e-12, 1])) == np.inf
    assert entropy.value(scale * np.array([-1e-12, 1])) == np.inf


def test_entropy_cannot_overflow():
    space = pl.ArraySpace(4, [1, 2, 3, 4])
    x = pl.Entropy(mass=6).bind(space).mirror(np.array([-1e300, 1e300, 0, 1e10]))
    np.testing.assert_allclose(x, [0, 3, 0, 0], atol=1e-200)


@pytest.mark.parametrize("cell", ["interval", "quadrilateral", "hexahedron"])
def test_total_variation_lowers_a_step_by_the_closed_form(cell):
    # Each side of a jump moves by β × (the jump's area) / (the side's volume).
    space = model("diffusion", unit_mesh(4, cell), unknown=("DG", 0)).F.domain
    step = space.array(field(space.function_space, lambda x: 1.0 * (x[0] > 0.25)))
    x = pl.TotalVariation(0.06).bind(space).mirror(step)
    np.testing.assert_allclose(x, np.where(step, 1 - 0.06 / 0.75, 0.06 / 0.25), atol=1e-5)


@pytest.mark.parametrize("element", [("P", 1), ("DG", 0)])
@pytest.mark.parametrize("cell", DIMENSIONS)
def test_the_total_variation_is_the_integral_that_ufl_assembles(cell, element):
    domain = unit_mesh(3, cell)
    space = model(
        "diffusion", domain if cell == "hexahedron" else jittered(domain, 0.05), unknown=element
    ).F.domain
    x = space.element(space.random(np.random.default_rng(0)))
    length = (
        ufl.sqrt(ufl.inner(ufl.grad(x), ufl.grad(x))) * ufl.dx(degree=2)
        if element[1]
        else abs(ufl.jump(x)) * ufl.dS
    )
    expected = space.norm(x) ** 2 / 2 + 0.3 * fem.assemble_scalar(fem.form(length))
    assert pl.TotalVariation(0.3).bind(space).value(x) == pytest.approx(expected)


@pytest.mark.parametrize(("penalty", "power"), [(pl.TotalVariation, 0.5), (pl.Smoothness, 1)])
def test_gradient_penalties_agree_with_a_primal_solver(penalty, power):
    space = space_of()
    xi, x = space.random(np.random.default_rng(1)), fem.Function(space.function_space)
    smoothing = fem.Constant(x.function_space.mesh, 1.0)
    term = (
        0.03
        / (2 * power)
        * (ufl.inner(ufl.grad(x), ufl.grad(x)) + smoothing) ** power
        * ufl.dx(degree=1)
    )
    value, slope = fem.form(term), fem.form(ufl.derivative(term, x))

    def objective(z):
        x.x.array[:] = z
        gradient = space.weights * (z - xi) + fem.assemble_vector(slope).array
        return space.norm(z - xi) ** 2 / 2 + fem.assemble_scalar(value), gradient

    z, bounds, options = 0 * xi, scipy.optimize.Bounds(-0.3, 1), {"ftol": 0, "gtol": 1e-12}
    for smoothing.value in 10.0 ** np.arange(-2, -12, -2):
        z = scipy.optimize.minimize(objective, z, jac=True, bounds=bounds, options=options).x
    np.testing.assert_allclose(
        penalty(0.03, lower=-0.3, upper=1).bind(space).mirror(xi), z, atol=5e-4
    )


def test_total_variation_of_an_array():
    R = pl.TotalVariation(0.5).bind(pl.ArraySpace(6))
    np.testing.assert_allclose(
        R.mirror(np.array([0, 0, 4, 4, 4, 4.0])), [0.25] * 2 + [3.875] * 4, atol=1e-5
    )


def test_bad_penalties_are_refused():
    space = pl.ArraySpace(3)
    mistakes = {
        "lower bound is above": [
            lambda: pl.Box(2, 1),
            lambda: pl.Box(np.array([0, 2, 0]), 1).bind(space),
        ],
        "NaN": [lambda: pl.Box(np.nan).bind(space)],
        "greater than 0": [
            lambda: pl.Sparsity(-1),
            lambda: pl.TotalVariation(0),
            lambda: pl.Entropy(0),
        ],
        "P1, Q1 or DG0": [lambda: pl.TotalVariation().bind(space_of(element=("DG", 1)))],
        "shape": [lambda: pl.Box(np.zeros(2)).bind(space)],
    }
    for message, attempts in mistakes.items():
        for attempt in attempts:
            with pytest.raises(pl.InputError, match=message):
                attempt()


@pytest.mark.parametrize("name", [name for name in PENALTIES if "tv" not in name])
def test_the_linearization_is_the_derivative_of_the_mirror_map(name):
    space, generator = space_of(), np.random.default_rng(2)
    R = PENALTIES[name](space).bind(space)
    xi, *rows = (2 * space.random(generator) for _ in range(4))
    quotients = [(R.mirror(xi + 1e-6 * h) - R.mirror(xi - 1e-6 * h)) / 2e-6 for h in rows]
    np.testing.assert_allclose(R.linearized(xi, R.mirror(xi))(np.array(rows)), quotients, atol=1e-4)


@pytest.mark.parametrize("element", [("P", 1), ("DG", 0)])
@pytest.mark.parametrize("penalty", [pl.TotalVariation(0.03), pl.Inclusions(0.02, 0.2, upper=0.9)])
def test_the_linearization_of_total_variation_moves_flat_pieces_as_one(penalty, element):
    space, generator = space_of(element=element, n=8), np.random.default_rng(0)
    R, (a, b) = penalty.bind(space), space.layout.coordinates.T
    xi = 1.0 * (np.hypot(a - 0.4, b - 0.5) < 0.3) + 0.3 * space.random(generator)
    rows = np.array([np.cos(3 * a), np.sin(5 * a * b), space.random(generator)])
    quotients = [(R.mirror(xi + 1e-3 * h) - R.mirror(xi - 1e-3 * h)) / 2e-3 for h in rows]
    images = R.linearized(xi, R.follow(xi))(rows)
    for row, image, quotient in zip(rows, images, quotients, strict=True):
        assert space.distance(image, quotient) < 0.05 * space.norm(row)


@pytest.mark.parametrize("element", [("P", 1), ("DG", 0), ("P", 1, (2,))])
def test_the_fast_paths_of_total_variation_agree_with_the_plain_one(element, monkeypatch):
    space = FieldSpace(fem.functionspace(jittered(unit_mesh(6), 0.05), element))
    xi, penalty = space.random(np.random.default_rng(0)), pl.TotalVariation(0.05, upper=0.5)
    plain = penalty.bind(space)
    monkeypatch.setattr(DualField, "_LEAST_FUSED", 0)
    fused = penalty.bind(space)
    monkeypatch.setattr(DualField, "_LEAST_SPREAD", 0)
    assert fused._solver._fused is not None
    np.testing.assert_allclose(fused.follow(xi), plain.follow(xi), atol=1e-12)
    assert space.distance(penalty.bind(space).mirror(xi), plain.mirror(xi)) < 1e-4


def test_total_variation_of_a_vector_field_couples_its_components():
    # A jump in the direction (0.6, 0.8) shrinks as a scalar one of height 1 does.
    space = FieldSpace(fem.functionspace(unit_mesh(4, "quadrilateral"), ("DG", 0, (2,))))
    step = space.layout.coordinates[:, 0] > 0.25
    x = pl.TotalVariation(0.06).bind(space).mirror(np.outer(step, [0.6, 0.8]).ravel())
    heights = np.where(step, 1 - 0.06 / 0.75, 0.06 / 0.25)
    np.testing.assert_allclose(x, np.outer(heights, [0.6, 0.8]).ravel(), atol=1e-5)
    sparse = pl.Sparsity(0.7).bind(space).mirror(np.outer(step, [0.6, 0.8]).ravel())
    np.testing.assert_allclose(sparse, np.outer(step, [0, 0.1]).ravel(), atol=1e-12)


class Reusing(pl.Penalty):
    """x ≥ 0, by a mirror map that spoils its argument and always returns one buffer."""

    buffer = np.zeros(12)

    def value(self, x):
        return self.space.dot(x, x) / 2

    def mirror(self, xi):
        np.maximum(xi, 0, out=self.buffer)
        xi[:] = np.nan
        return self.buffer


@pytest.mark.parametrize("step", ["subspace", "adaptive"])
def test_reused_buffers_change_nothing(step):
    matrix, out = np.random.default_rng(0).standard_normal((12, 12)), np.zeros(12)
    data = matrix @ np.maximum(np.arange(12) - 4.0, 0)

    def solve(operator, penalty):
        return pl.landweber(operator, data, noise_level=1.0, penalty=penalty, step=step).x

    def spoiling(factor):
        return lambda x: (np.matmul(factor, x, out=out), x.fill(np.nan))[0]

    reusing = LinearOperator((12, 12), spoiling(matrix), spoiling(matrix.T), dtype=float)
    changed = matrix.copy()
    F = pl.MatrixOperator(changed)
    changed[:] = 0
    expected = solve(pl.MatrixOperator(matrix), pl.ConvexSet(lambda x: np.maximum(x, 0)))
    for penalty in (pl.ConvexSet(lambda x: np.maximum(x, 0, out=out)), Reusing()):
        for operator in (F, pl.MatrixOperator(reusing)):
            np.testing.assert_allclose(solve(operator, penalty), expected, atol=1e-6)


def test_a_checkpoint_knows_the_penalty(tmp_path):
    F, ramp = pl.MatrixOperator(np.tri(6)), np.arange(1.0, 7)
    pairs = [
        (pl.Inclusions(1, 1, weight=ramp), pl.Inclusions(1, 1, weight=ramp[::-1])),
        (pl.Smoothness(1), pl.Smoothness(1, order=2)),
        (pl.ConvexSet(lambda x: x.clip(0, 2)), pl.ConvexSet(lambda x: x.clip(0, 3))),
    ]
    for i, (penalty, other) in enumerate(pairs):
        checkpoint = pl.Checkpoint(tmp_path / f"{i}.zip", resume=True)
        run = functools.partial(pl.landweber, F, ramp**2, noise_level=0.01)
        run(penalty=penalty, checkpoint=checkpoint, max_iterations=2)
        resumed = run(penalty=penalty, checkpoint=checkpoint, max_iterations=5)
        np.testing.assert_allclose(resumed.x, run(penalty=penalty, max_iterations=5).x, rtol=1e-7)
        with pytest.raises(pl.InputError, match="differs in the penalty"):
            run(penalty=other, checkpoint=checkpoint)


def test_every_penalty_has_bounds_and_a_beta_that_are_no_part_of_its_identity():
    penalty = pl.Entropy().bind(pl.ArraySpace(3))
    assert (penalty.lower, penalty.upper, penalty.beta) == (-np.inf, np.inf, None)
    assert penalty.identity() == {"mass": 1.0}


def test_a_penalty_of_your_own_may_have_fields_named_like_those():
    @dataclass
    class Shrinking(pl.Penalty):
        beta: float
        lower: float
        label: str

        def value(self, x):
            return (1 + self.beta) * self.space.dot(x, x) / 2

        def mirror(self, xi):
            return np.maximum(xi / (1 + self.beta), self.lower)

    F, data = pl.MatrixOperator(np.eye(30)), np.linspace(-0.01, 1, 30)
    result = pl.landweber(F, data, noise_level=0.1, penalty=Shrinking(2.0, 0.0, "mine"))
    assert result.penalty.identity() == {"beta": 2.0, "lower": 0.0, "label": "mine"}
    assert result.uncertainty().lower.min() == 0
