"""Run `pdeland`, and wait at a chosen moment so that a test can send a signal just then.

Usage: paused_command.py MOMENT FOLDER ARGUMENTS...

MOMENT is an iteration's number, "start", or the name of a file that is about to be put in place.
A waiting process writes its id to FOLDER/waiting, and goes on once FOLDER/go exists.
"""

import os
import sys
import time
from pathlib import Path
from unittest import mock

from pdeland.cli import main
from pdeland.methods.progress import Progress
from pdeland.problem.problem import Problem

from mpi4py import MPI

moment, folder, *arguments = sys.argv[1:]
is_last_rank = MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1


def pause_before(owner, name, is_moment):
    original = getattr(owner, name)

    def paused(*given, **options):
        if is_moment(*given):
            Path(folder, "id").write_text(str(os.getpid()))
            os.rename(Path(folder, "id"), Path(folder, "waiting"))
            deadline = time.monotonic() + 120
            while not Path(folder, "go").exists() and time.monotonic() < deadline:
                time.sleep(0.02)
        return original(*given, **options)

    setattr(owner, name, paused)


pause_before(Progress, "show", lambda _, at: is_last_rank and str(at.iteration) == moment)
pause_before(Problem, "solve", lambda _: is_last_rank and moment == "start")
pause_before(Path, "replace", lambda _, target: target.name == moment)
with mock.patch("pdeland.report.results.writer.report_html", return_value=""):
    sys.exit(main(arguments))
