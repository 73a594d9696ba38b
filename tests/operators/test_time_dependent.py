import itertools
import re
import time
import weakref

import pdeland as pl
from pdeland.operators.transient.trajectory import TimeLevel, Trajectory

import numpy as np
import pytest
import ufl
from dolfinx import fem
from mpi4py import MPI
from problems import dirichlet, field, heat_problem, sensors, unit_mesh
from ufl import dx, grad, inner


@pytest.mark.parametrize(
    ("unknown", "options"),
    [
        ("a", {}),
        ("s", {"observe": "readings"}),
        ("initial", {"observe": "field"}),
        ("initial", {"degree": 2, "nonlinear": True}),
        ("a", {"nonlinear": True, "observe": "readings"}),
    ],
)
def test_adjoint_and_taylor(unknown, options):
    F = heat_problem(unit_mesh(5), unknown, **options)
    check = pl.check_derivative(F)
    assert check.adjoint_error < 1e-9
    assert check.taylor_order == (np.inf if F.is_linear else pytest.approx(2, abs=0.1))


def decaying_sine(times, **options):
    space = fem.functionspace(unit_mesh(400, "interval"), ("P", 1))
    u, before, v = (
        fem.Function(space),
        field(space, lambda x: np.sin(np.pi * x[0])),
        ufl.TestFunction(space),
    )
    dt = fem.Constant(space.mesh, -1.0)
    residual = ((u - before) / dt * v + inner(grad(u), grad(v))) * dx
    observation = pl.PointObservation(space, [0.5, 0.25])
    F = pl.TimeDependentOperator(
        residual,
        u,
        before,
        before,
        times=times,
        time_step=dt,
        bcs=[dirichlet(space, 0.0)],
        observation=observation,
        **options,
    )
    return F, before, dt


@pytest.mark.parametrize("times", [np.linspace(0, 0.1, 21), np.linspace(0, 0.3, 21) ** 2])
def test_backward_euler_has_its_closed_form(times):
    F, initial, dt = decaying_sine(times)
    amplitudes = np.cumprod(1 / (1 + np.pi**2 * np.diff(times)))
    np.testing.assert_allclose(F(initial), np.outer(amplitudes, [1, np.sqrt(0.5)]), rtol=1e-4)
    assert dt.value == -1
    assert len(list(F.solve(initial))) == len(times)
    between = decaying_sine(times, reading_times=[(times[3] + times[4]) / 2, 0])
    np.testing.assert_allclose(
        between[0](between[1]), [amplitudes[2:4].mean(), np.sqrt(0.5)], rtol=1e-4
    )


def test_a_constant_matrix_is_factorised_once():
    F, initial, _ = decaying_sine(np.linspace(0, 0.1, 21))
    pl.landweber(F, F(initial), noise_level=1e-6, x0=np.zeros(401))
    assert F.residual.jacobian._solver.setups == 1


def test_moving_boundary_values_and_coefficients_are_followed():
    # u = t + x²/2 solves u_t − a u″ = 1 − a for any a(t), and backward Euler is exact for it.
    space = fem.functionspace(unit_mesh(4), ("P", 2))
    u, v, edge = fem.Function(space), ufl.TestFunction(space), fem.Function(space)
    before, scale = (
        field(space, lambda x: x[0] ** 2 / 2),
        field(fem.functionspace(space.mesh, ("P", 1)), 1.0),
    )
    a, points = fem.Constant(space.mesh, 0.0), sensors(4)

    def update(t):
        a.value = 1 + t
        edge.interpolate(lambda x: t + x[0] ** 2 / 2)

    residual = ((u - before) / 0.5 * v + a * scale * inner(grad(u), grad(v)) - (1 - a) * v) * dx
    F = pl.TimeDependentOperator(
        residual,
        u,
        before,
        scale,
        times=[0, 0.5, 1],
        update=update,
        bcs=[dirichlet(space, edge)],
        observation=pl.PointObservation(space, points),
    )
    np.testing.assert_allclose(F(scale), np.add.outer([0.5, 1], points[:, 0] ** 2 / 2))
    assert pl.check_derivative(F)
    assert a.value == 0 and not edge.x.array.any()


@pytest.mark.parametrize("name", ["Box", "Sparsity", "TotalVariation", "Smoothness", "Entropy"])
def test_every_penalty_recovers_a_source(name):
    F = heat_problem(unit_mesh(8), "s")
    truth = field(
        F.parameter.function_space, lambda x: 0.2 + 5 * (np.hypot(x[0] - 0.6, x[1] - 0.5) < 0.3)
    )
    penalty = (
        pl.Entropy(F.domain.integral(truth.x.array))
        if name == "Entropy"
        else getattr(pl, name)(lower=0)
    )
    result = pl.landweber(
        F, pl.add_noise(F.codomain, F(truth), 5e-3), noise_level=5e-3, penalty=penalty
    )
    assert result.status == "converged"
    assert F.domain.distance(result.x, truth) < 0.6 * F.domain.distance(F.parameter, truth)


def test_bad_times_are_refused():
    for options, message in [
        ({"times": [0, 1, 1]}, "must increase"),
        ({"times": [0, 1], "observation_times": [2]}, "outside the simulated times"),
        ({"times": [0, 1], "reading_times": [1]}, "one time for each point"),
    ]:
        with pytest.raises(pl.InputError, match=message):
            decaying_sine(**options)


@pytest.mark.parametrize(
    ("unknown", "options", "memory"),
    [("a", {"nonlinear": True, "observe": "readings"}, 2400), ("s", {"observe": "readings"}, 6000)],
)
def test_recomputed_states_give_what_kept_ones_do(unknown, options, memory):
    def figures(**budget):
        F = heat_problem(unit_mesh(5), unknown, steps=13, **options, **budget)
        assert (F._capacity < 13) == bool(budget)
        at, generator = F.tangent(F.start()), np.random.default_rng(0)
        h, w = (generator.standard_normal((2, space.size)) for space in (F.domain, F.codomain))
        states = [u.x.array.copy() for u in F.solve(F.parameter)]
        F._previous[0].x.array[:] = 7  # A linearisation is not affected by later changes.
        blocks = at.derivatives(h), at.adjoints(w)
        np.testing.assert_allclose(blocks[0][1], at.derivative(h[1]), atol=1e-13)
        np.testing.assert_allclose(blocks[1][1], at.adjoint(w[1]), atol=1e-11)
        return at.value, *blocks, states

    for tight, plain in zip(figures(memory=memory), figures(), strict=True):
        np.testing.assert_allclose(tight, plain, atol=1e-10)


def test_recomputing_follows_an_update_that_acts_once_and_notices_one_that_changed():
    def problem(**budget):
        def update(now):
            if np.isclose(now, 0.03):
                step.value = lengths[0]

        space = fem.functionspace(unit_mesh(5), ("P", 1))
        u, before, a = fem.Function(space), field(space, lambda x: x[0]), field(space, 1.0)
        step, v = fem.Constant(space.mesh, 0.01), ufl.TestFunction(space)
        form = ((u - before) / step * v + a * inner(grad(u), grad(v))) * dx
        times = np.linspace(0, 0.2, 21)
        F = pl.TimeDependentOperator(form, u, before, a, times=times, update=update, **budget)
        return F.tangent(F.start())

    lengths = [0.05]
    tight, plain = problem(memory=2500), problem()
    np.testing.assert_allclose(tight.adjoint(tight.value), plain.adjoint(plain.value), atol=1e-12)
    lengths[0] = 0.06
    with pytest.raises(pl.InputError, match="update no longer sets"):
        tight.adjoint(tight.value)
    with pytest.raises(pl.InputError, match="must hold 4 of them"):
        problem(memory=500)


@pytest.mark.parametrize("capacity", [4, 5, 9, 19, 20, 100, 101])
def test_a_trajectory_stays_within_its_memory(capacity):
    last, alive, counts = 100, weakref.WeakSet(), {"steps": 0, "held": 0}

    class State:
        def __init__(self):
            alive.add(self)
            counts["held"] = max(counts["held"], len(alive))

    def march(level, end):
        for number in range(level.number + 1, end + 1):
            counts["steps"] += 1
            yield TimeLevel(number, State(), {}, {})

    trajectory, first = (
        Trajectory(march, last, capacity, MPI.COMM_SELF),
        TimeLevel(0, State(), {}, {}),
    )
    for _ in trajectory.record(itertools.chain([first], march(first, last))):
        pass
    for _ in range(2):
        counts["steps"] = 0
        assert [level.number for level in trajectory.backwards()] == [*range(last, -1, -1)]
        assert counts["steps"] < last or capacity < 20
        assert [level.number for level in trajectory.forwards()] == [*range(last + 1)]
    assert counts["held"] <= capacity + 2  # The step in hand has two levels as well.
    assert counts["steps"] == 0 or capacity <= last


def test_a_first_long_integration_shows_its_progress(monkeypatch, caplog):
    def wait_once(t):
        if np.isclose(t, 0.02):
            time.sleep(0.6)

    warm, initial, _ = decaying_sine([0, 0.1])
    warm(initial)  # FFCx takes the root logger's handlers away while it compiles.
    monkeypatch.setattr("pdeland._notices.Notice.FIRST_SECONDS", 0.0)
    F, initial, _ = decaying_sine(np.linspace(0, 0.1, 21), update=wait_once)
    with caplog.at_level("INFO", "pdeland"):
        F(initial), F(initial)
    (line,) = [message for message in caplog.messages if "Time step" in message]
    assert re.fullmatch(r"Time step [0-3] of 20 \.\.\.", line)
