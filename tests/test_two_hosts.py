"""Four ranks on two hosts with their own disks. `make compat` runs these; they need root."""

import os
import signal
import subprocess
import sys
import time

import pytest
from apart import assert_same_results, write_with_files
from command import solve
from launch import MPIRUN, ROOT, last_json

pytestmark = pytest.mark.two_hosts
# On the second host the folder $0 is empty.
HIDING = """case $(hostname) in
    *b) exec unshare --mount sh -c 'mount -t tmpfs none "$0" && exec "$@"' "$0" "$@" ;;
    *) exec "$@" ;;
esac"""


def launched(folder, *arguments, script=HIDING):
    command = [ROOT / "scripts/two-hosts", MPIRUN, "-n", 4, "sh", "-c", script, folder]
    return subprocess.Popen(
        [*map(str, command), sys.executable, *map(str, arguments)],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        env=os.environ,
    )


def finished(process, status=0):
    try:
        output = process.communicate(timeout=600)[0]
    finally:
        process.terminate()
    assert status in (process.returncode, None), output
    return subprocess.CompletedProcess(process.args, process.returncode, output)


def test_rule_3_takes_the_84_iterations_of_table_2(tmp_path):
    options = "--noise", "1e-4", "--step", "adaptive", "--json", "--out", tmp_path
    done = finished(launched(tmp_path, ROOT / "demos/coefficient.py", *options))
    assert last_json(done)["iterations"] == 84


@pytest.mark.parametrize("split", ["mesh", "experiments"])
def test_a_run_with_all_files_on_one_host_resumes_after_the_other_is_killed(tmp_path, split):
    problem = write_with_files(folder := tmp_path / "first host")
    command = ["solve", problem, "--out", folder / "run", "--set", f"solver.split={split}"]
    pausing = ROOT / "tests/programs/paused_command.py", 4, tmp_path
    process = launched(folder, *pausing, *command, "--checkpoint-every", 0)
    while not (tmp_path / "waiting").exists():
        assert process.poll() is None, process.communicate()[0]
        time.sleep(0.1)
    on_second_host = subprocess.check_output(["ip", "netns", "pids", f"host{process.pid}b"])
    for number in on_second_host.split():
        os.kill(int(number), signal.SIGKILL)
    assert finished(process, None).returncode != 0
    assert not (folder / "run/summary.json").exists()

    output = finished(launched(folder, "-m", "pdeland", *command, "--resume")).stdout
    assert "iteration 4:" in output and "iteration 0:" not in output
    assert_same_results(folder / "run", solve(problem))


def test_a_host_without_a_compiler_ends_the_run_with_the_remedy(tmp_path):
    problem = write_with_files(tmp_path / "files")
    script = 'case $(hostname) in *b) export CC=/absent/cc ;; esac; exec "$@"'
    command = "-m", "pdeland", "solve", problem, "--out", tmp_path / "run"
    output = finished(launched(tmp_path, *command, script=script), 2).stdout
    assert "/absent/cc was not found" in output and "Traceback" not in output
