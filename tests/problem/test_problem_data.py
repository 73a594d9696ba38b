"""[data]: files as people save them, noise, references and stray sensors."""

import shutil
from pathlib import Path

import pdeland as pl
from pdeland.problem.config.settings import read_settings
from pdeland.problem.context import ProblemContext
from pdeland.problem.data.sensors import observe_sensors, read_sensors
from pdeland.problem.problem import Problem

import meshio
import numpy as np
import openpyxl
import pytest
import scipy.io
from command import SMALL, assert_same_solution, pdeland, refusal, sets, solve, write_problem
from dolfinx import fem


@pytest.fixture
def problem(tmp_path):
    return write_problem(tmp_path)


@pytest.fixture
def rows(problem):
    return np.loadtxt(problem.parent / "readings.csv", delimiter=",", skiprows=1)


def save(path, rows, header="x,y,u"):
    np.savetxt(path, rows, delimiter=",", header=header, comments="")


def test_every_format_gives_the_same_result(problem, rows, tmp_path):
    clean = solve(problem)
    lines = [f"{u!r};s{k};{y!r};{x!r}" for k, (x, y, u) in enumerate(rows.tolist())]
    text = "\r\n".join(["Messung 3", "", "U [°C];Sensor;Y (m);X (m)", *lines, ";;;"])
    (tmp_path / "wide.csv").write_text(text.replace(".", ","), encoding="utf-16")
    (tmp_path / "legacy.tsv").write_text(text.replace(";", "\t"), encoding="cp1252")
    np.save(tmp_path / "r.npy", rows)
    np.savez(tmp_path / "r.npz", points=rows[:, :2], u=rows[:, 2])
    scipy.io.savemat(tmp_path / "r.mat", dict(zip("xyu", rows.T, strict=True)))
    book = openpyxl.Workbook()
    for row in [["x", "y", "head"], *rows.tolist()]:
        book.active.append(row)
    book.save(tmp_path / "r.xlsx")
    for name in ("wide.csv", "legacy.tsv", "r.npy", "r.npz", "r.mat", "r.xlsx"):
        assert_same_solution(clean, solve(problem, f"data.file={name}"))


def test_a_written_state_serves_as_readings_on_another_mesh(problem):
    first = solve(problem)
    again = ["data.file=out/state.xdmf", "mesh.cells=24"]
    second = solve(problem, *again, out=problem.parent / "second")
    assert second.readings == 13**2 and second.error < 2 * first.error


def test_the_fields_hold_the_solution(problem):
    run = solve(problem)
    for name in ("solution", "sensitivity", "state"):
        assert len(pl.read_readings(run.folder / f"{name}.xdmf").values) == 13**2
    stored = pl.read_readings(run.folder / "solution.xdmf", dimension=2)
    np.testing.assert_array_equal(stored.values[np.lexsort(stored.points.T[::-1])], run.values)
    with meshio.xdmf.TimeSeriesReader(run.folder / "solution.xdmf") as other_reader:
        assert other_reader.num_steps == 1


def test_missing_values_and_moved_sensors_are_counted(problem, rows):
    rows[[3, 7], 2] = np.nan
    save(problem.parent / "readings.csv", [*rows, [1.001, 0.5, 1]])
    run = solve(problem)
    assert (run.readings, run.dropped_readings) == (149, 2)
    assert run.err.count("warning:") == len(run.warnings) == 2
    assert "dropped 2 of 151" in run.warnings[0] and "row 152" in run.warnings[1]


def test_a_far_sensor_is_named_by_its_row(problem, rows):
    rows[40, :2] = 350, 20
    save(problem.parent / "readings.csv", rows)
    message = refusal("check", problem)
    assert "row 42" in message and "(350.0, 20.0)" in message and "units" in message


def test_a_deviation_per_reading_discounts_bad_readings(problem, rows):
    clean, std = solve(problem, "format=2"), np.where(np.arange(len(rows)) % 5, 1e-3, 0.3)
    rows[::5, 2] += 0.3 * np.random.default_rng(0).standard_normal(30)
    save(problem.parent / "readings.csv", np.column_stack([rows, std]), "x,y,u,sigma")
    run = solve(problem, "data.noise_std=", "format=2")
    assert (run.noise_origin, run.grade) == ("column", "good")
    assert run.noise_level == pytest.approx(np.sqrt(150))
    assert run.error < 1.5 * clean.error


def test_noise_is_stated_estimated_or_unknown(tmp_path):
    problem = write_problem(tmp_path, SMALL, "simulate.sensors=1200", "simulate.refine=2")
    assert solve(problem, "data.model_error=0.1", "format=2").noise_std == pytest.approx(
        np.hypot(1e-3, 0.1 / 1200**0.5)
    )
    stated = solve(problem, "data.model_error=0.1")
    assert stated.noise_level == pytest.approx(pl.noise_level_of(1e-3, 1200, model_error=0.1))
    estimated = solve(problem, "data.noise_std=estimate", "mesh.cells=48")
    assert estimated.noise_std == pytest.approx(1e-3, rel=0.15)
    unknown = solve(problem, "data.noise_std=", report=True)
    assert unknown.heuristic and unknown.noise_level is None and "heuristic" in unknown.out
    assert "stop was heuristic" in (unknown.folder / "report.html").read_text()


def test_a_reference_cancels_each_sensors_offset(problem, rows, tmp_path):
    clean = solve(problem)
    pdeland("simulate", problem, "--truth", 0, "--noise-std", 0, "--out", tmp_path / "ref.csv")
    reference = np.loadtxt(tmp_path / "ref.csv", delimiter=",", skiprows=1)
    offsets = np.outer(np.random.default_rng(0).normal(0, 0.2, len(rows)), [0, 0, 1])
    save(tmp_path / "readings.csv", [*(rows + offsets), [0.5, 0.5, 9]])
    save(tmp_path / "ref.csv", (reference + offsets)[::-1])
    run = solve(problem, "data.reference=ref.csv")
    assert_same_solution(clean, run, tolerance=1e-5)
    assert run.dropped_readings == 1


def test_experiments_need_readings_of_their_own(problem):
    two = 'experiment=[{ name = "a" }, { name = "b" }]'
    assert "no experiment column" in refusal("check", problem, "--set", two)
    pdeland("simulate", problem, "--overwrite", "--set", two)
    assert "Add an [[experiment]]" in refusal("check", problem)
    assert 'None is "c"' in refusal("check", problem, *sets(two, "experiment.2.name=c"))
    apart = [
        two,
        "experiment.1.data.file=a.csv",
        "experiment.2.data={ file = 'b.csv', noise_std = 3e-3 }",
    ]
    pdeland("simulate", problem, *sets(*apart))
    assert set(solve(problem, *apart).fit["std"]) == {1e-3, 3e-3}


def test_sensors_in_too_large_a_unit_get_a_warning(problem, rows, tmp_path):
    assert "units" not in pdeland("check", problem).err
    save(tmp_path / "readings.csv", rows * [1e-3, 1e-3, 1])
    assert "same units" in pdeland("check", problem).err


def test_the_fraction_goes_with_a_hold_out_stop_that_is_the_default(problem, rows, tmp_path):
    blind = sets("data.noise_std=", "method.fraction=0.3")
    assert "heuristic" in pdeland("check", problem, *blind).out
    save(tmp_path / "readings.csv", np.column_stack([rows, np.ones(len(rows))]), "x,y,u,std")
    assert "only if method.stop is hold-out" in refusal("check", problem, *blind)


def test_check_and_the_report_say_which_columns_were_used(problem, rows, tmp_path):
    counted = np.column_stack([np.arange(len(rows)), rows])
    save(tmp_path / "readings.csv", counted, "Reading,x,y,<b>Head")
    said = pdeland("check", problem).out
    assert "value = <b>Head" in said and "Left      Reading" in said
    run = solve(problem, report=True)
    assert run.data_files[0]["columns"] == {"x": ["x"], "y": ["y"], "value": ["<b>Head"]}
    assert run.data_files[0]["unused"] == ["Reading"]
    assert "value = &lt;b&gt;Head" in (run.folder / "report.html").read_text()


def test_a_scalar_model_refuses_vectors(problem, rows, tmp_path):
    save(tmp_path / "readings.csv", rows[:, [0, 1, 2, 0]], "x,y,u,v")
    assert "holds vectors" in refusal("check", problem)
    assert "Left      v" in pdeland("check", problem, "--set", "data.columns.value=u").out


def test_a_relative_error_adds_to_the_deviation_in_quadrature(problem, rows, tmp_path):
    def std(*overrides):
        return Problem(read_settings(problem, ["data.relative_error=0.02", *overrides])).noise.std

    np.testing.assert_allclose(std(), np.sqrt(1e-6 + (0.02 * rows[:, 2]) ** 2))
    np.testing.assert_allclose(std("data.noise_std="), 0.02 * np.abs(rows[:, 2]))
    rows[4, 2] = 0
    save(tmp_path / "readings.csv", rows)
    with pytest.raises(pl.InputError, match=r"row 6.*data\.noise_std"):
        std("data.noise_std=")


def test_vector_images_come_flat_and_can_be_observed_and_written(tmp_path):
    x, y = np.meshgrid([1 / 6, 0.5, 5 / 6], [0.75, 0.25])
    np.save(tmp_path / "ux.npy", x + 2 * y)
    np.save(tmp_path / "uy.npy", -y)
    image = ["data.file='u{x,y}.npy'", "data.extent=[[0, 0], [1, 1]]"]
    settings = read_settings(write_problem(tmp_path, HEAT, simulate=False), image)
    context, (experiment,) = ProblemContext(settings), settings.experiments
    readings = read_sensors(context, experiment, "u{x,y}.npy", timed=False, components=2)
    assert readings.labels["component"].tolist() == ["x", "y"] * 6
    assert list(context.files) == ["ux.npy", "uy.npy"]
    state = fem.Function(fem.functionspace(context.mesh, ("P", 1, (2,))))
    state.interpolate(lambda p: [p[0] + 2 * p[1], -p[1]])
    observation = observe_sensors(context, readings, np.ones(12), state.function_space)
    np.testing.assert_allclose(observation(state).ravel(), readings.values)
    settings.kind.write(tmp_path / "again.csv", [("", readings)])
    again = pl.read_readings(tmp_path / "again.csv")
    np.testing.assert_allclose(again.values.ravel(), readings.values)


HEAT = """
mesh = { box = [[0, 0], [2, 1]], cells = 4 }
model.kind = "heat"
time = { end = 10, steps = 2 }
data.noise_std = 0.01
"""


def test_loggers_and_stamps_in_a_problem_file(tmp_path):
    shutil.copytree(
        Path(__file__).parents[1] / "fixtures" / "readings", tmp_path, dirs_exist_ok=True
    )
    path = write_problem(tmp_path, HEAT, simulate=False)

    def problem(*overrides):
        return Problem(read_settings(path, overrides))

    logged = problem("data.file=logger.csv", "data.positions=logger-positions.csv")
    assert len(logged.data) == 40 and "file logger-positions.csv" in logged.digest
    frugal = problem(
        "data.file=logger.csv", "data.positions=logger-positions.csv", "solver.memory_gb=1e-6"
    )
    assert frugal.digest == logged.digest
    assert frugal.forwards[0].operator._capacity in (4, 5)  # 25 nodes, and perhaps the time.
    assert problem("data.file=comsol-time.txt").readings[0].labels["t"].tolist() == [0.5] * 8
    with pytest.raises(pl.InputError, match="t is in s from 2024-05-01 12:01:00"):
        problem("data.file=stamps.csv")
    dated = problem("data.file=stamps.csv", "data.start=2024-05-01T12:00:00", "data.time_unit=min")
    assert dated.readings[0].labels["t"].tolist() == [*range(1, 11)] * 2
    (tmp_path / "slow.csv").write_text("x,y,t (min),u\n1,0.5,2,0.3\n")
    with pytest.warns(UserWarning, match="are in min"):
        problem("data.file=slow.csv")
