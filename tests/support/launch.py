"""Running Python in a child process, on one rank or several."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
MPIRUN = shutil.which("mpirun", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
# Open MPI needs leave to run as root, and to start more ranks than there are cores. It starts a
# second sooner if it need not look for networks.
_OPEN_MPI = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_btl": "^ofi,uct,openib,tcp",
}
os.environ.update(_OPEN_MPI | os.environ)
_LAUNCHERS_NOTICE = re.compile(r"^-{70,}\n.*?^-{70,}\n", re.MULTILINE | re.DOTALL)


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
    done.stderr = _LAUNCHERS_NOTICE.sub("", done.stderr)
    return done


def last_json(done):
    return json.loads(done.stdout.splitlines()[-1])
