"""The DOLFINx, the compiler and the launcher that pdeland finds, and how `make setup` chooses."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from command import write_problem
from launch import ROOT, run_python

PRETENDING = """\
import sys, pdeland._compat, dolfinx
from pdeland.cli import main
dolfinx.__version__ = sys.argv[1]
sys.exit(main(["mesh", "meshes/bracket.msh"]))
"""


def test_a_newer_dolfinx_gets_a_warning_and_an_older_a_refusal():
    newer = run_python("-c", PRETENDING, "0.12.0.dev0", cwd=ROOT).stderr
    assert re.fullmatch(r"warning: pdeland is tested with [^\n]*0\.12\.0\.dev0[^\n]*\n", newer)
    older = run_python("-c", PRETENDING, "0.9.0", cwd=ROOT, status=2).stderr
    assert re.fullmatch(r"error: pdeland needs DOLFINx 0\.10 or newer[^\n]*\n", older)


UNEQUAL = """\
import sys, time
from pdeland.cli import main
from pdeland.cli.console import is_speaker
if is_speaker():
    time.sleep(2)
elif sys.argv[1]:
    sys.modules[sys.argv[1]] = None
sys.exit(main(sys.argv[2:]))
"""


@pytest.mark.parametrize(
    ("absent", "argument", "words"),
    [("", "--fast", "error: [^O]"), ("dolfinx", "meshes/bracket.msh", "error: On .*DOLFINx")],
)
def test_an_error_is_heard_if_rank_0_is_late_or_does_not_share_it(absent, argument, words):
    done = run_python("-c", UNEQUAL, absent, "mesh", argument, ranks=2, cwd=ROOT, status=2)
    assert len(re.findall(words, done.stderr)) == 1


def test_a_rank_does_not_go_on_when_its_abort_returns():
    script = (
        "import sys; from unittest.mock import Mock; from pdeland._stack import end_all_ranks\n"
        "sys.modules['mpi4py.MPI'] = Mock(Is_finalized=bool, COMM_WORLD=Mock(size=2))\n"
        "end_all_ranks(2); print('went on')"
    )
    assert run_python("-c", script, status=2).stdout == ""


def test_without_mpi_every_rank_says_what_to_install():
    env = {"PMIX_RANK": "1"}
    done = run_python("-c", UNEQUAL, "mpi4py", "mesh", "m.msh", env=env, status=2)
    assert re.fullmatch(r"error: On [^\n]*make setup[^\n]*\n", done.stderr)


@pytest.mark.parametrize(("compiler", "words"), [("/absent/cc", "not found"), ("false", "failed")])
def test_a_missing_or_broken_compiler_is_one_message_with_the_remedy(tmp_path, compiler, words):
    env = {"CC": compiler, "XDG_CACHE_HOME": str(tmp_path / "cache")}
    done = run_python("-m", "pdeland", "check", write_problem(tmp_path), status=2, env=env)
    assert re.fullmatch(rf"error: [^\n]*C compiler[^\n]*{words}[^\n]* CC[^\n]*\n", done.stderr)


@pytest.mark.skipif(not Path(sys.base_prefix, "conda-meta").is_dir(), reason="not conda's Python")
def test_a_conda_environment_compiles_without_being_activated(tmp_path):
    env = {"PATH": str(tmp_path), "CC": "", "XDG_CACHE_HOME": str(tmp_path)}
    assert "works" in run_python(ROOT / "scripts/check_stack.py", env=env).stdout


def test_the_check_of_a_stack_needs_a_compiler_whatever_is_in_the_cache():
    run_python(script := ROOT / "scripts/check_stack.py")
    assert "C compiler" in run_python(script, env={"CC": "/absent/cc"}, status=1).stderr


@pytest.fixture
def setup(tmp_path):
    """Run the script among stand-ins for the tools, which note their arguments and then fail."""
    tools, log = tmp_path / "bin", tmp_path / "log"
    tools.mkdir()
    log.touch()
    for name in ("sh", "mkdir", "rm", "mv", "ls", "sed", "awk", "tr", "xargs", "dirname", "uname"):
        (tools / name).symlink_to(shutil.which(name))

    def run(*stand_ins, folder="venv", **variables):
        for name in stand_ins:
            (tools / name).write_text(f'#!/bin/sh\necho {name} "$@" >>"{log}"\nexit 1\n')
            (tools / name).chmod(0o755)
        done = subprocess.run(
            ["sh", "scripts/setup.sh", tmp_path / folder],
            cwd=ROOT,
            env={"PATH": str(tools), "HOME": str(tmp_path)} | variables,
            capture_output=True,
            text=True,
        )
        assert done.returncode == 1
        return done.stdout + done.stderr, log.read_text().split()

    return run


@pytest.mark.parametrize("tool", ["micromamba", "mamba", "conda"])
def test_setup_asks_any_conda_tool_for_openblas_and_goes_on_to_the_wheel(setup, tool):
    said, call = setup(tool)
    assert call[:2] == [tool, "create"] and "--override-channels" in call
    assert {"conda-forge", "fenics-dolfinx=0.11", "libblas=*=*openblas"} <= set(call)
    assert re.search(r"not set up with conda-forge.*not set up with the binary wheel", said, re.S)


def test_setup_replaces_the_packages_that_are_named_and_then_takes_no_other_route(setup):
    said, call = setup("conda", PDELAND_CONDA_SPECS="fenics-dolfinx=0.10 mpi=*=openmpi")
    chosen = [word for word in call if word.startswith(("fenics", "mpi"))]
    assert chosen == ["fenics-dolfinx=0.10", "mpi=*=openmpi"] and "wheel" not in said


@pytest.mark.parametrize(
    ("variables", "words"),
    [
        ({"PDELAND_STACK": "wheel"}, "wheel"),
        ({"PYTHON": "absent"}, "wheel"),
        ({"PDELAND_STACK": "active"}, "active Python has no DOLFINx"),
        ({"PDELAND_STACK": "spack"}, "must be active, conda or wheel"),
    ],
)
def test_setup_leaves_conda_alone_when_told_to(setup, variables, words):
    said, call = setup("conda", **variables)
    assert words in said and call == []


def test_setup_goes_on_from_a_broken_conda_tool_to_the_next(setup):
    call = setup("micromamba", "conda")[1]
    assert [word for word in call if word in ("micromamba", "conda")] == ["micromamba", "conda"]


def test_setup_does_not_install_conda_under_a_path_with_a_space(setup):
    said, call = setup("conda", folder="my venv")
    assert "no space" in said and "wheel" in said and call == []


@pytest.mark.parametrize(
    ("marker", "variables", "words"),
    [
        (".stack", {}, "does not work"),
        (".stack", {"PDELAND_STACK": "conda"}, "is as it was"),
        ("pyvenv.cfg", {}, "is as it was"),
    ],
)
def test_a_setup_that_fails_leaves_the_earlier_environment(
    setup, tmp_path, marker, variables, words
):
    (venv := tmp_path / "venv").mkdir()
    (venv / marker).write_text("wheel\n")
    (venv / "added").touch()
    assert words in setup("conda", **variables)[0]
    assert sorted(os.listdir(venv)) == sorted([marker, "added"])


def test_setup_deletes_no_folder_that_is_not_an_environment(setup, tmp_path):
    (tmp_path / "venv").mkdir()
    (tmp_path / "venv/thesis.tex").touch()
    assert "holds other files" in setup("conda")[0]
    assert os.listdir(tmp_path / "venv") == ["thesis.tex"]
