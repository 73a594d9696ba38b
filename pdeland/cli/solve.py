"""Solve a problem, and write its results and a report."""

import argparse
import gc
import importlib
import sys
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from pdeland._notices import Notice
from pdeland.cli.console import (
    DONE,
    UNFINISHED,
    Console,
    add_override,
    add_problem_arguments,
    settings_of,
)
from pdeland.errors import require_number
from pdeland.report.results.summary import Summary
from pdeland.report.wording import message_with_fit, model_lines, result_lines

if TYPE_CHECKING:
    from pdeland.checkpoints.checkpoint import Checkpoint
    from pdeland.methods.result import Result
    from pdeland.problem.problem import Problem


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_problem_arguments(parser)
    add_override(parser, "--truth", "simulate.truth", "a truth to compare the result with")
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="default: NAME-results, for the file NAME.toml"
    )
    earlier = parser.add_mutually_exclusive_group()
    earlier.add_argument("--resume", action="store_true", help="go on with the run in DIR, if any")
    earlier.add_argument("--overwrite", action="store_true", help="replace the results in DIR")
    parser.add_argument(
        "--checkpoint-every", type=float, default=60.0, metavar="SECONDS", help="default: 60"
    )


def _conclude(summary: Summary, report: Path, console: Console) -> int:
    console.say(f"{message_with_fit(summary)}\n{summary.verdict}")
    for concern in summary.concerns:
        console.complain(f"warning: {concern}")
    for line in (*model_lines(summary), *result_lines(summary)):
        console.say(line)
    if summary.status in ("interrupted", "max_iterations"):
        higher = " and a higher method.max_iterations" * (summary.status == "max_iterations")
        console.say(f"To go on, repeat the command with --resume{higher}.")
    console.say(f"Report: {report}")
    return DONE if summary.status == "converged" else UNFINISHED


def _solved(problem: "Problem", checkpoint: "Checkpoint") -> "Result":
    from pdeland.methods.result import Interrupted

    with ExitStack() as first:
        first.enter_context(Notice("Solving the model for the first time").if_slow())
        try:
            return problem.solve(
                checkpoint=checkpoint, progress=True, callback=lambda _: first.close()
            )
        except Interrupted as interruption:
            return interruption.result


def _load(module: str) -> None:
    """Import it without the garbage collector, which would go through its objects many times."""
    if module in sys.modules or not gc.isenabled():
        return
    gc.disable()
    try:
        importlib.import_module(module)
    finally:
        gc.freeze()
        gc.enable()


def run(options: argparse.Namespace, console: Console) -> int:
    _load("pdeland.report.outcome")
    from pdeland.checkpoints.checkpoint import Checkpoint
    from pdeland.problem.config.digest import INCLUDED, NEW_DEFAULTS
    from pdeland.problem.problem import Problem
    from pdeland.report.outcome import Outcome
    from pdeland.report.results.folder import FINAL_STATUSES, REPORT, Folder

    from mpi4py import MPI

    settings = settings_of(options)
    every = require_number("--checkpoint-every", options.checkpoint_every, zero_allowed=True)
    folder = Folder(options.out or Path(f"{settings.path.stem}-results"), MPI.COMM_WORLD)
    with folder.claimed(must_be_new=not (options.resume or options.overwrite)):
        recorded = folder.recorded_aspects() if options.resume else []
        is_older = bool(recorded) and NEW_DEFAULTS not in recorded
        problem = Problem(replace(settings, format=1) if is_older else settings)
        if is_older and INCLUDED not in recorded:
            problem.digest.pop(INCLUDED, None)
        if options.resume and (summary := folder.finished_summary(problem.digest)):
            console.say("This run has already finished.")
            return _conclude(summary, folder.path / REPORT, console)
        checkpoint = Checkpoint(
            folder.checkpoint,
            every=every,
            resume=options.resume,
            overwrite=options.overwrite,
            marks=problem.digest,
        )
        result = _solved(problem, checkpoint)
        if is_older and not settings.is_classic:
            console.say("This run began with the defaults of format 1, and has kept them.")
        with checkpoint.catching_signals():
            outcome = Outcome(problem, result)
            with Notice("Writing the results").if_slow():
                # Only now, so that bad input is reported without the wait for matplotlib.
                _load("pdeland.report.results.writer")
                from pdeland.report.results.writer import write_results

                summary = write_results(folder, outcome, console.warnings)
            if summary.status in FINAL_STATUSES:
                folder.remove_checkpoint()
    return _conclude(summary, folder.path / REPORT, console)
