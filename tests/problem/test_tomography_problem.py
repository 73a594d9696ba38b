"""`kind = "tomography"` in a problem file."""

import json

import pdeland as pl
from pdeland.problem.config.settings import read_settings
from pdeland.problem.data.simulation import write_simulation
from pdeland.problem.problem import Problem

import numpy as np
import pytest
import scipy.io
from command import pdeland, solve, table, write_problem
from scipy.spatial.distance import cdist


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tomography")
    pdeland("init", "tomography", folder)
    return folder / "problem.toml"


def test_example_is_checked_and_solved(example, tmp_path):
    assert "ready to solve" in pdeland("check", example).out
    pdeland("solve", example, "--out", tmp_path)
    assert json.loads((tmp_path / "summary.json").read_text())["status"] == "converged"
    x, y, sigma = np.loadtxt(tmp_path / "solution.csv", delimiter=",", skiprows=1).T
    top = sigma > (1 + sigma.max()) / 2  # Edges make a plateau, on which the peak may lie anywhere.
    assert np.hypot(x[top].mean() - 0.35, y[top].mean() - 0.6) < 0.1 and sigma.max() > 1.5


def test_stochastic_method_with_missing_rows(example):
    lines = (example.parent / "readings.csv").read_text().splitlines()
    (example.parent / "some.csv").write_text("\n".join([lines[0], *lines[:10:-1]]))
    changes = ["data.file=some.csv", "method.stochastic=true", "method.batch_size=4"]
    changes += ["model.degree=1", "data.model_error=0.03", "method.penalty=l2"]
    problem = Problem(read_settings(example, changes))
    assert len(problem.operator.equations) == 8 and problem.operator.codomain.dimension == 54
    assert problem.solve().status == "converged"


def test_calibration_finds_the_background_from_a_wrong_start(example):
    water = read_settings(example, ["simulate.truth=1", "simulate.refine=0"])
    write_simulation(water, example.parent / "water.csv")
    changes = ["data.reference=water.csv", "model.calibrate=true", "unknown.initial=3"]
    problem = Problem(read_settings(example, [*changes, "model.contact_impedance=0.01"]))
    np.testing.assert_allclose(problem.context.parameter.x.array, 1, rtol=0.01)
    np.testing.assert_allclose(problem.data, Problem(read_settings(example)).data, atol=3e-3)


def test_named_electrodes_and_patterns_from_a_file(example):
    (example.parent / "currents.csv").write_text("1,-1\n-3,3\n")
    changes = ["model.electrodes=['left','right']", "model.injections=currents.csv"]
    changes += ["model.measurements=[[1,-1]]", "model.current=2", "mesh.cells=2"]
    settings = read_settings(example, [*changes, "simulate.truth=4", "simulate.noise_std=0"])
    write_simulation(settings, example.parent / "bar.csv")
    found = np.loadtxt(example.parent / "bar.csv", delimiter=",", skiprows=1)
    np.testing.assert_allclose(found, [[1, 1, 2 * 0.45], [2, 1, -6 * 0.45]])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("model.injections=opposite", "is not from 1 to 4"),
        ("model.injections=[[1,-1]]", "needs 8 numbers"),
        ("model.injections=adjacant", "Did you mean"),
        ("model.calibrate=true", "data.reference"),
        ("mesh.box=[[2,2],[3,3]]", "Electrode 1 .* covers no facet"),
        ("model.electrodes=['left']", "at least two"),
    ],
)
def test_bad_problems(example, change, message):
    with pytest.raises(pl.InputError, match=message):
        Problem(read_settings(example, [change]))


TANK = """\
[mesh]
radius = 1
cell_size = 0.12
[model]
kind = "tomography"
electrodes = 16
electrode_width = 0.2
[data]
file = "object.csv"
reference = "water.csv"
"""


@pytest.fixture(scope="module")
def tank(tmp_path_factory):
    """A problem with nothing stated. Its files list readings, and mirror.mat has a matrix."""
    path = write_problem(tmp_path_factory.mktemp("tank"), TANK, simulate=False)
    for name, place in {"water": 5, "object": 0.4, "mirror": -0.4}.items():
        truth = f"simulate.truth=0.02 + 0.3 * ((x - {place})^2 + y^2 < 0.06)"
        changes = [truth, "simulate.noise_std=5e-3", "model.contact_impedance=0.5"]
        settings = read_settings(path, [*changes, f"simulate.seed={len(name) + (place < 0)}"])
        write_simulation(settings, path.parent / f"{name}.csv")
    voltages = table(path.parent / "mirror.csv")["u"].reshape(16, 16)
    ring = np.eye(16) - np.roll(np.eye(16), 1, axis=1)
    for name, currents in {"mirror": ring, "other": ring[::-1]}.items():
        scipy.io.savemat(path.parent / f"{name}.mat", {"Uel": voltages.T, "Inj": currents.T})
    return path


def centre_of(columns, name):
    return [np.average(columns[axis], weights=columns[name] > 0.06) for axis in "xy"]


def test_a_reference_is_all_that_a_series_needs(tank):
    run = solve(tank, "data.frames=['mirror.mat']")
    assert run.findings["background_conductivity"] == pytest.approx(0.02, rel=0.03)
    assert run.noise_origin == "estimated" and not run.concerns
    assert run.chi_squared < 1
    assert np.std(run.fit["residual"]) < 0.1 * np.std(run.fit["measured"])
    np.testing.assert_allclose(centre_of(run.solution, "value"), [0.4, 0], atol=0.05)
    bars, truth = table(run.folder / "uncertainty.csv"), 0.02
    water = np.hypot(bars["x"] - 0.4, bars["y"]) > 0.35
    assert np.mean(((bars["lower"] < truth) & (truth < bars["upper"]))[water]) > 0.85
    frames = table(run.folder / "frames.csv")
    np.testing.assert_allclose(centre_of(frames, "frame1"), [-0.4, 0], atol=0.05)


def test_a_bound_holds_in_the_image(tank):
    plan = Problem(read_settings(tank, ["unknown.upper=where(x < 0.5, 1, 0.025)"])).plan
    sigma = plan.physical(
        pl.landweber(plan.operator, plan.data, **plan.arguments | {"max_iterations": 6}).x
    )
    beyond = sigma.function_space.tabulate_dof_coordinates()[:, 0] >= 0.5
    assert sigma.x.array[beyond].max() == pytest.approx(0.025) and sigma.x.array.max() > 0.04


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (["format=1"], "contact_impedance is missing.*format = 1"),
        (["method.tau=2"], "contact_impedance is missing.*method.tau"),
        (["model.contact_impedance=1", "method.penalty=tv", "data.frames=['a']"], "data.frames"),
        (["mesh.file=a.msh"], "builds a round tank"),
        (["model.electrode_width="], "electrode_width"),
        (["data.file=other.mat"], "other injections"),
        (["data.reference=mirror.mat", "model.electrodes=8"], "for 16 electrodes"),
    ],
)
def test_bad_tanks(tank, changes, message):
    with pytest.raises(pl.InputError, match=message):
        Problem(read_settings(tank, changes))


def test_two_rings_in_a_measured_tank_are_apart(shared, tmp_path):
    run = solve(
        shared / "data/kit4/problem.toml",
        "data.file=datamat_2_4.mat",
        "report.error_bars=false",
        out=tmp_path / "out",
    )
    x, y, sigma = (run.solution[name] for name in ("x", "y", "value"))
    # The rings' centres are read from the photograph.
    between = np.linspace([0.075, 0.025], [0.03, -0.06], 20)
    along = sigma[cdist(between, np.column_stack([x, y])).argmin(axis=1)] / np.median(sigma)
    assert min(along[[0, -1]]) > 5 and along.min() < 2
