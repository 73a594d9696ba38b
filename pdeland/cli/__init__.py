"""The `pdeland` command. Its modules import nothing heavy until a command runs."""

import argparse
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

from pdeland import __version__, _stack
from pdeland.checkpoints.signals import on_interruption
from pdeland.cli import check, init, mesh, simulate, solve
from pdeland.cli.console import (
    BAD_INPUT,
    UNFINISHED,
    Console,
    ending_all_ranks,
    is_speaker,
    speaking_from_one_rank,
    surviving_closed_output,
    wait_for_speaker,
)
from pdeland.errors import PdelandError


class _Parser(argparse.ArgumentParser):
    """Reports a mistake in one line."""

    def error(self, message: str) -> NoReturn:
        self.exit(BAD_INPUT, f"error: {message}. See `{self.prog} --help`.\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="pdeland",
        description="Recover the unknown coefficient or source of a PDE from noisy readings.",
        epilog="Exit status: 0 done, 2 bad input, 3 stopped without meeting the rule.",
    )
    parser.add_argument("--version", action="version", version=f"pdeland {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in (init, mesh, simulate, check, solve):
        name = module.__name__.rpartition(".")[2]
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


def _quit(_: int) -> None:
    """End at once: the other ranks may be anywhere, and nothing is half written in place."""
    if is_speaker():
        os.write(2, b"Interrupted.\n")
    os._exit(UNFINISHED)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, or those of the process. Return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # A legacy locale lacks letters such as δ.
            stream.reconfigure(errors="backslashreplace")
    try:
        with speaking_from_one_rank():
            options = _parser().parse_args(arguments)
    except SystemExit as stop:
        if stop.code:
            wait_for_speaker()
        return int(stop.code or 0)
    console = Console()
    try:
        with on_interruption(_quit), ending_all_ranks(), console.showing_warnings():
            _stack.require_dolfinx()
            # Set anew, because PETSc has just put in its own handlers, which report a crash.
            with on_interruption(_quit), surviving_closed_output(), console.showing_progress():
                return options.run(options, console)
    except PdelandError as error:
        console.complain(f"error: {error}")
        return BAD_INPUT
