import functools

from pdeland.problem.ranks import copies_pay

import numpy as np
import pytest
from apart import assert_same_results, write_with_files
from command import solve, write_problem
from launch import ROOT, last_json, run_python

PROGRAM = ROOT / "tests/programs/core_runs.py"


@functools.cache
def runs(ranks):
    return last_json(run_python(PROGRAM, "runs", ranks=ranks))


@pytest.mark.parametrize("ranks", [2, 4])
def test_runs_do_not_depend_on_the_ranks(ranks):
    for name, (iterations, x) in runs(1).items():
        assert iterations > 0, name
        assert runs(ranks)[name][0] == iterations, name
        np.testing.assert_allclose(
            runs(ranks)[name][1], x, atol=1e-4 if name == "inexact" else 1e-7, err_msg=name
        )


def test_derivatives_and_the_fast_path_hold_on_three_ranks():
    figures = last_json(run_python(PROGRAM, "checks", ranks=3))
    assert max(figures["gaps"].values()) < 1e-9, figures
    assert all(figures["passed"].values()), figures


def test_results_and_checkpoints_do_not_depend_on_how_experiments_are_shared_out(tmp_path):
    def run(ranks, group):
        program = ROOT / "tests/programs/shared_experiments.py"
        return last_json(run_python(program, group, tmp_path / "run.zip", ranks=ranks))

    in_pairs, (alone,) = run(4, 2), run(1, 1)
    assert in_pairs[0]["stored"][0] == 2 < alone["stored"][0]
    np.testing.assert_allclose(alone["stored"][2:], alone["runs"]["subspace"][2:], atol=1e-7)
    for figures in in_pairs:
        for name, values in alone["runs"].items():
            np.testing.assert_allclose(figures["runs"][name], values, atol=1e-6, err_msg=name)
        assert "NaN or infinite" in figures["errors"]["failure"]
        assert "do not hold the same problem" in figures["errors"]["other mesh"]
        assert "already" in figures["errors"]["nested"]


def test_operators_do_not_use_up_the_communicators():
    figures = last_json(run_python(ROOT / "tests/programs/many_operators.py", 10, 30, 3, ranks=2))
    assert figures["leaked"] == 0
    assert figures["kept"] < 30
    assert figures["error"] < 1e-12


def test_ranks_may_have_no_cells_and_collect_their_garbage_at_different_times():
    program = ROOT / "tests/programs/uneven_ranks.py"
    alone, uneven = (last_json(run_python(program, ranks=n, timeout=300)) for n in (1, 3))
    np.testing.assert_allclose(uneven, alone, rtol=1e-4, atol=1e-12)


ELSEWHERE = """\
import os, sys
from pdeland.cli import main
from mpi4py import MPI
os.chdir(".." if MPI.COMM_WORLD.rank else ".")
sys.exit(main(sys.argv[1:]))
"""


@pytest.mark.parametrize("split", ["mesh", "experiments"])
def test_rank_0_alone_needs_to_see_the_input_files_and_the_results(tmp_path, split):
    problem = write_with_files(tmp_path / "files")
    (tmp_path / "run/.partial").mkdir(parents=True)  # The other rank has its own of that name.
    command = "solve", ".", "--out", "run", "--set", f"solver.split={split}"
    run_python("-c", ELSEWHERE, *command, ranks=2, cwd=problem.parent)
    assert_same_results(problem.parent / "run", solve(problem))


def test_the_command_ends_all_ranks_on_an_error_that_one_alone_has(tmp_path):
    script = ELSEWHERE.replace(
        'os.chdir(".." if MPI.COMM_WORLD.rank else ".")',
        "import pdeland.cli.console; pdeland.cli.console._SECONDS_TO_AGREE = 1\n"
        "if MPI.COMM_WORLD.rank: os.environ.update(CC='/absent/cc', XDG_CACHE_HOME='cache')",
    )
    command = "solve", write_problem(tmp_path), "--set", "solver.split=experiments"
    done = run_python("-c", script, *command, ranks=2, cwd=tmp_path, status=2, timeout=120)
    assert "/absent/cc was not found" in done.stderr


def test_an_error_on_one_rank_ends_them_all():
    done = run_python(PROGRAM, "failure", ranks=3, status=None, timeout=120)
    assert done.returncode != 0
    assert "ZeroDivisionError" in done.stderr


@pytest.mark.parametrize(
    "imports",
    [
        "pdeland, dolfinx.fem.petsc, h5py",
        "h5py, pdeland, dolfinx.fem.petsc",
        "mpi4py.MPI, dolfinx.fem.petsc, pdeland, h5py",
    ],
)
def test_the_stack_imports_in_any_order(imports, tmp_path):
    script = f"import {imports}; f = h5py.File('a.h5', 'w'); f['a'] = [1.5]; print(f['a'][0])"
    assert run_python("-c", script, cwd=tmp_path).stdout == "1.5\n"


def test_a_problem_file_copies_small_meshes_and_those_of_many_experiments():
    assert copies_pay(2401, 48, 2) and copies_pay(2401, 1, 64) and copies_pay(50_000, 64, 16)
    assert not (copies_pay(50_000, 1, 2) or copies_pay(50_000, 2, 16) or copies_pay(10**6, 64, 64))


def test_invert_and_its_checkpoints_agree_on_groups_of_one_rank_and_of_two(tmp_path):
    program = ROOT / "tests/programs/inversions.py"
    alone, *shared = last_json(run_python(program, tmp_path, ranks=3, timeout=300))
    for name, figures in alone.items():
        for others in shared:
            np.testing.assert_allclose(others[name], figures, rtol=1e-4, atol=1e-5, err_msg=name)
