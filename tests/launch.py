"""Running Python in a child process, on one rank or several."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
MPIRUN = shutil.which("mpirun", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")


def command_line(*arguments, ranks=1):
    launcher = [MPIRUN, "-n", str(ranks)] if ranks > 1 else []
    return [*launcher, sys.executable, *map(str, arguments)]


def run_python(*arguments, ranks=1, status=0, cwd=None, env=None, timeout=600):
    """Run `python ARGUMENTS` and check its exit status (None accepts any)."""
    done = subprocess.run(
        command_line(*arguments, ranks=ranks),
        capture_output=True,
        text=True,
        stdin=subprocess.DEVNULL,
        cwd=cwd,
        env=os.environ | (env or {}),
        timeout=timeout,
    )
    assert status is None or done.returncode == status, done.stdout + done.stderr
    return done


def last_json(done):
    return json.loads(done.stdout.splitlines()[-1])
