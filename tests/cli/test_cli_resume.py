"""Nothing is lost: real signals, --resume, and earlier results."""

import os
import signal
import subprocess
import time
from contextlib import contextmanager
from unittest import mock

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
    write_problem,
)
from launch import ROOT, command_line, run_python
from mpi4py import MPI

METHODS = {
    "default": ["format=2"],
    "subspace": [],
    "tv": ["method.penalty=tv", "unknown.element=DG0"],
    "stochastic": ["method.stochastic=true", "method.step=adaptive", "data.noise_std=4e-3"],
}


@pytest.fixture
def problem(tmp_path):
    return write_problem(tmp_path, SMALL + THREE_EXPERIMENTS)


@contextmanager
def paused(problem, moment, overrides=(), ranks=1):
    """Yield the launcher of a run that waits at `moment`, and the id of the waiting process."""
    folder = problem.parent
    arguments = ["solve", problem, "--out", folder / "run", "--checkpoint-every", "0"]
    program = ROOT / "tests/programs/paused_command.py"
    with subprocess.Popen(
        command_line(program, moment, folder, *arguments, *sets(*overrides), ranks=ranks),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        env=os.environ,  # Without what Open MPI has set in this process, behind Python's back.
    ) as process:
        try:
            while not (folder / "waiting").exists():
                assert process.poll() is None, process.communicate()[0]
                time.sleep(0.02)
            yield process, int((folder / "waiting").read_text())
        finally:
            (folder / "go").touch()
            process.wait(120)


def resumed(problem, overrides=()):
    return solve(problem, *overrides, out=problem.parent / "run", flag="--resume")


@pytest.mark.parametrize(
    ("method", "number", "ranks"),
    [
        ("default", signal.SIGINT, 1),
        ("stochastic", signal.SIGTERM, 1),
        ("tv", signal.SIGINT, 2),
        ("subspace", signal.SIGTERM, 2),
    ],
)
def test_a_signal_saves_the_run_and_writes_results(problem, method, number, ranks):
    with paused(problem, 4, METHODS[method], ranks) as (process, waiting):
        # Open MPI's launcher kills its ranks a moment after it has passed a signal on.
        os.kill(waiting if MPI.get_vendor()[0] == "Open MPI" else process.pid, number)
        time.sleep(0.5 * (ranks > 1))  # The launcher has to pass it on.
        (problem.parent / "go").touch()
        output = process.communicate(timeout=120)[0]
    assert "Traceback" not in output and output.count("--resume") == 1, output
    assert process.returncode == 3, output
    stopped = results(problem.parent / "run")
    assert (stopped.status, stopped.iterations) == ("interrupted", 5)
    assert_same_solution(resumed(problem, METHODS[method]), solve(problem, *METHODS[method]))


@pytest.mark.parametrize(
    ("method", "moment", "ranks"),
    [
        ("subspace", "start", 1),
        ("subspace", "checkpoint.zip", 1),
        ("default", "fit.csv", 1),
        ("tv", 4, 1),
        ("stochastic", 7, 2),
    ],
)
def test_resume_after_kill_9(problem, method, moment, ranks):
    with paused(problem, moment, METHODS[method], ranks) as (process, waiting):
        assert "Another run" in refusal("solve", problem, "--out", problem.parent / "run")
        os.kill(waiting, signal.SIGKILL)
        process.communicate(timeout=120)
    assert not (problem.parent / "run/summary.json").exists()
    again, whole = resumed(problem, METHODS[method]), solve(problem, *METHODS[method])
    assert f"iteration {moment if isinstance(moment, int) else ''}" in again.err
    assert_same_solution(again, whole)
    assert sorted(os.listdir(again.folder)) == sorted(os.listdir(whole.folder))


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_before_the_first_iteration_ends_quietly(problem, number):
    with paused(problem, "start") as (process, _):
        process.send_signal(number)
        assert process.communicate(timeout=120)[0] == "Interrupted.\n"
    assert process.returncode == 3


def test_a_second_ctrl_c_ends_at_once_and_loses_nothing(problem):
    with paused(problem, 4) as (process, _):
        process.send_signal(signal.SIGINT)
        time.sleep(1.5)
        process.send_signal(signal.SIGINT)
        assert "Traceback" not in process.communicate(timeout=60)[0]
    assert process.returncode == -signal.SIGINT
    assert_same_solution(resumed(problem), solve(problem))


def test_a_serial_run_resumes_on_two_ranks_with_a_higher_limit(problem):
    out, tv = problem.parent / "run", "method.penalty=tv"
    assert solve(problem, tv, "method.max_iterations=3", out=out, status=3).iterations == 3
    longer = [tv, "method.max_iterations=6"]
    arguments = ["solve", problem, "--out", out, "--resume", *sets(*longer, "solver.split=mesh")]
    done = run_python("-m", "pdeland", *arguments, ranks=2, status=3)
    assert "iteration 3:" in done.stderr and "iteration 0:" not in done.stderr
    assert_same_solution(results(out), solve(problem, *longer, status=3))


def test_resuming_a_finished_run_changes_nothing(problem):
    folder = resumed(problem).folder
    before = {path: path.stat().st_mtime_ns for path in folder.iterdir()}
    assert "already finished" in resumed(problem).out
    assert before == {path: path.stat().st_mtime_ns for path in folder.iterdir()}


@pytest.mark.parametrize("limit", [2, 1000])
def test_resume_refuses_any_edit(problem, limit):
    out = solve(problem, f"method.max_iterations={limit}", status=None).folder
    again = ["solve", problem, "--out", out, "--resume"]
    assert "section [method]" in refusal(*again, "--set", "method.tau=1.2")
    assert "section [unknown]" in refusal(*again, "--set", "unknown.lower=")
    assert "[experiment]" in refusal(*again, "--set", "experiment.2.model.f=4.0000000001")
    with (problem.parent / "readings.csv").open("a") as file:
        file.write("low,0.5,0.5,1\n")
    assert "file readings.csv" in refusal(*again)


def test_earlier_results_are_kept_unless_asked(problem):
    out = solve(problem).folder
    before = (out / "solution.csv").read_bytes()
    (out / "notes.txt").write_text("mine")
    assert "--overwrite" in refusal("solve", problem, "--out", out)
    assert "tau" in refusal("solve", problem, "--out", out, "--overwrite", "--set", "method.tau=1")
    assert (out / "solution.csv").read_bytes() == before
    solve(problem, "method.tau=3")
    assert (out / "solution.csv").read_bytes() != before
    assert (out / "notes.txt").read_text() == "mine"


def test_an_unwritable_folder_is_found_before_any_other_file_is_read(tmp_path):
    problem = write_problem(tmp_path, simulate=False)
    for out in (problem, problem / "results"):
        assert "cannot be written" in refusal("solve", problem, "--out", out)


def test_the_default_folder_is_named_after_the_problem(problem, monkeypatch):
    monkeypatch.chdir(problem.parent)
    refusal("solve", problem, "--set", "data.file=absent.csv")
    assert not os.path.exists("problem-results")
    pdeland("solve", ".")
    assert results(problem.parent / "problem-results").status == "converged"


def test_a_form_cache_broken_by_a_kill_does_not_block_the_next_run(problem, tmp_path):
    env = {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    arguments = ["-m", "pdeland", "simulate", problem, "--overwrite"]
    run_python(*arguments, env=env)
    # A killed compilation leaves its source without the mark that it is done.
    marks = sorted(tmp_path.glob("cache/**/*.c.cached"))
    marks[0].unlink()
    run_python(*arguments, env=env)
    assert marks[0].exists()


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_form_cache_that_cannot_be_written_is_explained(problem, tmp_path, ranks):
    env = {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    (tmp_path / "cache").mkdir()
    (tmp_path / "cache" / "fenics").touch()  # Unlike a mode, this stops root too.
    done = run_python("-m", "pdeland", "solve", problem, ranks=ranks, status=2, env=env)
    assert done.stderr.count("XDG_CACHE_HOME") == 1 and "Traceback" not in done.stderr


def test_a_disk_too_full_for_the_fields_leaves_a_run_to_resume(problem):
    out = problem.parent / "run"
    with mock.patch("tempfile.TemporaryFile", lambda **_: open("/dev/full", "wb")):
        done = pdeland("solve", problem, "--out", out, status=2)
    assert "No space left" in done.err and os.listdir(out) == ["checkpoint.zip"]
    assert resumed(problem).status == "converged"
