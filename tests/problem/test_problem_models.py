"""What the keys of a problem file mean, against closed forms."""

import pdeland as pl
from pdeland.problem.config.settings import read_settings
from pdeland.problem.problem import Problem

import meshio
import numpy as np
import pytest
from command import (
    SMALL,
    THREE_EXPERIMENTS,
    assert_same_solution,
    pdeland,
    refusal,
    results,
    sets,
    solve,
    table,
    write_problem,
)
from launch import run_python

ROD = """
mesh = { box = [0, 1], cells = 8 }
model = { kind = "diffusion", degree = 2 }
data.file = "readings.csv"
simulate = { truth = 2, sensors = [0, 0.3, 0.7, 1], noise_std = 0, refine = 0 }
"""
SQUARE = ROD.replace("[0, 1], cells = 8", "[[0, 0], [1, 1]], cells = 4").replace(
    "[0, 0.3, 0.7, 1]", "[[0, 0], [0.3, 0], [0.7, 0.4], [1, 1], [0, 1]]"
)
HEAT = """
mesh = { box = [0, 1], cells = 16 }
model = { kind = "heat", degree = 2 }
time = { end = 0.1, steps = 20, theta = 0.5 }
data = { file = "readings.csv", noise_std = 1e-4 }
simulate = { sensors = 12, times = 5, refine = 0 }
"""


def readings(folder, text, *overrides):
    write_problem(folder, text, *overrides)
    return table(folder / "readings.csv")


@pytest.mark.parametrize(
    ("right", "slope"),
    [
        ("dirichlet = 4", 3),
        ("neumann = 6", 3),
        # 2 s = 3 (11 − (1 + s))
        ("robin = { coefficient = 3, ambient = 11 }", 6),
    ],
)
def test_boundary_conditions_have_the_stated_signs(tmp_path, right, slope):
    found = readings(tmp_path, f"{ROD}boundary.left.dirichlet = 1\nboundary.right.{right}")
    np.testing.assert_allclose(found["u"], 1 + slope * found["x"], rtol=1e-8)


def test_a_named_boundary_overrides_all_wherever_it_is_written(tmp_path):
    # u = x (1 − x) has the inflow 2 ∂u/∂n = −2 at both ends, and none at the top and bottom.
    text = SQUARE + "boundary.right.neumann = -2\nboundary.top.neumann = 0\n"
    text += "boundary.all.dirichlet = 0\nboundary.bottom.neumann = 0"
    found = readings(tmp_path, text, "model.f=4")
    np.testing.assert_allclose(found["u"], found["x"] * (1 - found["x"]), atol=1e-9)


@pytest.mark.parametrize("names", [("left", "bottom"), ("bottom", "left")])
def test_the_later_dirichlet_boundary_has_the_shared_corner(tmp_path, names):
    text = SQUARE + "".join(f"boundary.{n}.dirichlet = {k}\n" for k, n in enumerate(names, 1))
    assert readings(tmp_path, text)["u"][0] == pytest.approx(2)


@pytest.fixture
def layers(tmp_path):
    """A strip of regions 1 (x < ½) and 2, whose cell field `a` is 1 and 3."""
    points = np.array([(x, y, 0) for x in np.linspace(0, 1, 9) for y in (0, 0.5, 1)])
    quads = [[k, k + 3, k + 4, k + 1] for k in range(23) if k % 3 < 2]
    region = np.repeat([1, 2], 8)
    fields = {"region": [region], "a": [2.0 * region - 1]}
    meshio.write(tmp_path / "strip.vtu", meshio.Mesh(points, [("quad", quads)], cell_data=fields))
    return """
    mesh.file = "strip.vtu"
    model.kind = "reaction"
    boundary.all.dirichlet = "where(x < 0.5, 3*x, 1 + x)"
    data = { file = "readings.csv", noise_std = 1e-4 }
    simulate = { truth = 0, sensors = 40, refine = 0 }
    """


@pytest.mark.parametrize(
    "a",
    [
        "{ 1 = 1, 2 = 3 }",
        '{ 2 = "3 + 0*sin(x) + (y > 5)", all = 1 }',
        '{ file = "strip.vtu", field = "a" }',
        "where(x < 0.5, 1, 3)",
    ],
)
def test_a_known_coefficient_by_region_file_or_formula(tmp_path, layers, a):
    found = readings(tmp_path, layers, f"model.a={a}", "simulate.noise_std=0")
    np.testing.assert_allclose(found["u"], np.minimum(3 * found["x"], 1 + found["x"]), atol=1e-8)


def test_a_table_by_region_must_cover_the_mesh(tmp_path, layers):
    problem = write_problem(tmp_path, layers)
    assert "without a value" in refusal("check", problem, "--set", "model.a={ 1 = 1 }")
    assert "Use one of: 1, 2" in refusal("check", problem, "--set", "unknown.region=core")


def test_the_unknown_keeps_its_start_outside_its_region(tmp_path, layers):
    problem = write_problem(tmp_path, layers, "simulate.truth={ all = 1, 2 = 5 }")
    run = solve(problem, "unknown.region=2", "unknown.initial=1", "unknown.weight=sensitivity")
    outside = run.solution["x"] < 0.5
    assert (run.values[outside] == 1).all() and run.values[~outside].max() > 4


def test_a_number_for_each_region(tmp_path, layers):
    changes = ["format=2", "model.kind=diffusion", "model.f=4", "unknown.type=regions"]
    changes += ["simulate.truth={ 1 = 1, 2 = 3 }", "unknown.initial=2"]
    run = solve(write_problem(tmp_path, layers, *changes), *changes)
    assert run.solution["name"].tolist() == ["a in 1", "a in 2"]
    np.testing.assert_allclose(run.values, [1, 3], rtol=0.01)
    stored = pl.read_readings(run.folder / "solution.xdmf", dimension=2)
    np.testing.assert_array_equal(stored.values, run.values[1 * (stored.points[:, 0] > 0.5)])


def test_bounds_are_in_physical_scale_and_may_vary(tmp_path):
    overrides = ["unknown.scale=log", "unknown.lower=2", "unknown.upper=5 + 4*x"]
    run = solve(write_problem(tmp_path), *overrides, "method.max_iterations=15", status=3)
    assert run.values.min() == pytest.approx(2)
    assert (run.values - 4 * run.solution["x"]).max() == pytest.approx(5)


def test_experiments_share_one_matrix_unless_theirs_differ(tmp_path):
    more = "\n[[experiment]]\nmodel.a = 2\n"
    robin = '[boundary.top]\nrobin = { coefficient = "1 + x" }\n'
    path = write_problem(tmp_path, SMALL + robin + THREE_EXPERIMENTS + more)
    matrices = [id(f.operator.residual.jacobian) for f in Problem(read_settings(path)).forwards]
    assert len(set(matrices[:3])) == 1 and matrices[3] != matrices[0]
    run = solve(path)
    assert list(dict.fromkeys(run.fit["experiment"])) == ["low", "mid", "high", "4"]
    assert run.error < 0.25


def test_a_half_space_from_far_away_does_not_spoil_the_result(tmp_path):
    # Here the first iterates break the tangential cone condition with the default eta.
    run = solve(write_problem(tmp_path, SMALL + THREE_EXPERIMENTS), "method.penalty=tv")
    assert run.iterations < 60 and run.error < 0.25


def test_changing_a_number_compiles_nothing_new(tmp_path):
    path = write_problem(tmp_path, SMALL + "[boundary.top]\nrobin = { coefficient = 2 }")
    changes = ["model.f=7", "model.a=2*pi", "boundary.top.robin.ambient=3"]
    first, second = (
        Problem(read_settings(path, overrides)).forwards[0].operator.residual.matrix_key()[0]
        for overrides in ([], changes)
    )
    assert first == second


def test_heat_decays_a_sine_at_its_rate(tmp_path):
    overrides = ["model.unknown=initial", "simulate.truth=sin(pi*x)", "mesh.cells=200"]
    text = HEAT + "boundary.all.dirichlet = 0"
    found = readings(tmp_path, text, *overrides, "model.c=2", "simulate.noise_std=0")
    exact = np.sin(np.pi * found["x"]) * np.exp(-(np.pi**2 + 2) * found["t"])
    np.testing.assert_allclose(found["u"], exact, atol=2e-4)


def test_heat_takes_time_in_sources_and_boundary_values(tmp_path):
    # u = t (1 + x), carried by a wind of 3
    text = HEAT + 'boundary.left.dirichlet = "t"\nboundary.right.neumann = "t"'
    overrides = ["model.wind=[3]", "model.f=1 + x + t", "model.profile=t", "simulate.truth=2"]
    found = readings(tmp_path, text, *overrides, "simulate.noise_std=0")
    np.testing.assert_allclose(found["u"], found["t"] * (1 + found["x"]), atol=1e-9)


@pytest.mark.parametrize("unknown", ["coefficient", "initial"])
def test_heat_recovers_each_sort_of_unknown(tmp_path, unknown):
    overrides = [
        f"model.unknown={unknown}",
        "simulate.truth=1 + 0.5*sin(pi*x)",
        "unknown.initial=1",
    ]
    problem = write_problem(tmp_path, HEAT + "boundary.left.neumann = 3", *overrides)
    assert "passed" in pdeland("check", problem, *sets(*overrides)).out
    assert solve(problem, *overrides).error < 0.1


@pytest.mark.parametrize(
    "method",
    [
        "{ penalty = 'l1', beta = 30 }",
        "{ penalty = 'tv', memory = 5 }",
        "{ penalty = 'h1', beta = 0.002 }",
        "{ penalty = 'entropy', mass = 3.1 }",
        "{ step = 'adaptive', gamma = 1.5, max_step = 1e6, tau = 3, eta = 0.1 }",
        "{ step = 'minimal-error', tau = 5 }",
        "{ step = 'constant', stochastic = true, decay = 0.1, seed = 3, tau = 30 }",
        "{ stochastic = true, batch_size = 2, order = 'cyclic', tau = 2 }",
    ],
)
def test_every_method_is_reachable(tmp_path, method):
    run = solve(write_problem(tmp_path, SMALL + THREE_EXPERIMENTS), f"method={method}")
    assert run.residual_norm <= run.threshold and run.error < 0.7


def test_the_a_priori_stop_takes_its_planned_iterations(tmp_path):
    stop = ["method.stop=a-priori", "method.constant=0.1"]
    run = solve(write_problem(tmp_path), *stop, "data.noise_std=", "data.noise_level=0.0125")
    assert (run.iterations, run.noise_level) == (8, 0.0125)


def test_the_background_of_l1_is_the_initial_value(tmp_path):
    spot = "simulate.truth=3 + 30*exp(-((x-0.6)^2 + (y-0.4)^2) / 0.01)"
    run = solve(write_problem(tmp_path, SMALL, spot), "method.penalty=l1", "unknown.initial=3")
    assert np.mean(run.values == 3) > 0.7


def test_petsc_options_reach_the_solver(tmp_path):
    problem = write_problem(tmp_path)
    direct = solve(problem, "solver.petsc_options={ ksp_type = 'preonly', pc_type = 'lu' }")
    assert_same_solution(direct, solve(problem))
    assert "nonsense" in refusal("check", problem, "--set", "solver.petsc_options.pc_type=nonsense")


def test_regions_files_and_boundaries_do_not_depend_on_the_partition(tmp_path, layers):
    overrides = [
        "mesh.refine=1",
        'model.a={ file = "strip.vtu", field = "a" }',
        "model.f={ all = 1, 2 = 'y' }",
        "unknown.initial={ 2 = 2, 1 = 1 }",
        "unknown.region=2",
        "unknown.weight=sensitivity",
        "simulate.truth={ 2 = 5, 1 = 1 }",
    ]
    problem, out = write_problem(tmp_path, layers, *overrides), tmp_path / "two"
    split = sets(*overrides, "solver.split=mesh")
    run_python("-m", "pdeland", "solve", problem, "--out", out, *split, ranks=2)
    assert_same_solution(solve(problem, *overrides), results(out))
