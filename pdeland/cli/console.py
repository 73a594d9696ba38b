"""What the commands share: exit statuses, output from one rank, and the problem's arguments."""

import argparse
import io
import logging
import os
import platform
import signal
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

from pdeland._stack import end_all_ranks
from pdeland.errors import InputError, PdelandError

if TYPE_CHECKING:
    from pdeland.problem.config.settings import Settings

    from mpi4py import MPI

DONE, BAD_INPUT, UNFINISHED = 0, 2, 3
_SECONDS_TO_AGREE = 10.0
_RANK_VARIABLES = ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK")


def is_speaker() -> bool:
    """Tell whether this is rank 0, without starting MPI."""
    if world := getattr(sys.modules.get("mpi4py.MPI"), "COMM_WORLD", None):
        return world.rank == 0
    return all(os.environ.get(name, "0") == "0" for name in _RANK_VARIABLES)


@contextmanager
def speaking_from_one_rank() -> Iterator[None]:
    """Drop what the other ranks print in the block."""
    if is_speaker():
        yield
        return
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
        yield


def _world() -> "MPI.Intracomm | None":
    """Start MPI, if it is installed."""
    with suppress(ImportError, RuntimeError):
        from mpi4py import MPI

        return MPI.COMM_WORLD
    return None


def _all_arrive(comm: "MPI.Comm") -> bool:
    arrival, deadline = comm.Ibarrier(), time.monotonic() + _SECONDS_TO_AGREE
    while not arrival.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.01)
    return True


def wait_for_speaker() -> None:
    """Open MPI kills all ranks once one has failed, perhaps before rank 0 has said why."""
    if any(name in os.environ for name in _RANK_VARIABLES) and (world := _world()):
        _all_arrive(world)


@contextmanager
def ending_all_ranks() -> Iterator[None]:
    """Abort on an error that the other ranks do not get, as when one host lacks a compiler."""
    comm = world.Dup() if (world := _world()) else None
    try:
        yield
    except PdelandError as error:
        if not (_all_arrive(comm) if comm else is_speaker()):
            print(f"error: On {platform.node()}: {error}", file=sys.stderr)
            end_all_ranks(BAD_INPUT)
        raise
    finally:
        if comm:
            comm.Free()


class _Outlet:
    """A stream whose failure, as after `| head`, does not end a run. Later text is dropped."""

    def __init__(self, stream: TextIO | None) -> None:
        self._stream = stream
        self.failure: OSError | None = None

    def __getattr__(self, name: str) -> object:
        return getattr(self._stream, name)

    def isatty(self) -> bool:
        return self._stream is not None and self._stream.isatty()

    def write(self, text: str) -> int:
        if self._stream is not None and self.failure is None:
            try:
                self._stream.write(text)
                self._stream.flush()
            except OSError as error:
                self.failure = error
                # Otherwise Python tries the buffered text again at exit, and complains.
                with suppress(OSError), open(os.devnull, "w") as nowhere:
                    os.dup2(nowhere.fileno(), self._stream.fileno())
        return len(text)

    def flush(self) -> None:
        """Do nothing: each write is flushed."""


@contextmanager
def surviving_closed_output() -> Iterator[None]:
    """Let the block finish whatever becomes of its output. Enter this once PETSc is loaded."""
    # PETSc takes a closed pipe for a crash.
    with suppress(ValueError):  # Only the main thread may set this.
        signal.signal(signal.SIGPIPE, signal.SIG_IGN)
    out: Any = _Outlet(sys.stdout)
    err: Any = _Outlet(sys.stderr)
    with redirect_stdout(out), redirect_stderr(err):
        yield
    if out.failure and not isinstance(out.failure, BrokenPipeError):
        raise InputError(f"Standard output cannot be written: {out.failure.strerror}.")


class Console:
    """Prints from rank 0.

    Attributes:
        warnings: The text of each warning so far.
    """

    def __init__(self) -> None:
        self.warnings: list[str] = []

    def _print(self, text: str, stream: TextIO) -> None:
        if is_speaker():
            with suppress(OSError):
                print(text, file=stream, flush=True)

    def say(self, text: str) -> None:
        self._print(text, sys.stdout)

    def complain(self, text: str) -> None:
        self._print(text, sys.stderr)

    @contextmanager
    def showing_progress(self) -> Iterator[None]:
        """Show what the library logs about steps that keep the user waiting."""
        logger, handler = logging.getLogger("pdeland"), logging.StreamHandler(sys.stderr)
        # On a terminal, a note takes the place of the live line of iterations.
        handler.setFormatter(
            logging.Formatter("\r\x1b[K" * sys.stderr.isatty() + "note: %(message)s")
        )
        level = logger.level
        if is_speaker():
            logger.addHandler(handler)
            logger.setLevel(logging.INFO)
        try:
            yield
        finally:
            logger.removeHandler(handler)
            logger.setLevel(level)

    @contextmanager
    def showing_warnings(self) -> Iterator[None]:
        """Show each warning once, in one line, and keep it for the report."""

        def show(message: object, category: type[Warning], *_: object, **__: object) -> None:
            if category is UserWarning and str(message) not in self.warnings:
                self.warnings.append(str(message))
                self.complain(f"warning: {message}")

        with warnings.catch_warnings(action="always", category=UserWarning):
            warnings.showwarning = show
            yield


def add_problem_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "problem", type=Path, help="the problem file, or a folder with problem.toml"
    )
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        dest="overrides",
        metavar="KEY=VALUE",
        help="override a key, as in method.penalty=tv; an empty value removes it",
    )


def add_override(parser: argparse.ArgumentParser, flag: str, key: str, meaning: str) -> None:
    """Add a flag that is short for `--set key=VALUE`."""
    parser.add_argument(
        flag,
        action="append",
        dest="overrides",
        type=lambda value: f"{key}={value}",
        metavar="VALUE",
        help=f"{meaning} ({key})",
    )


def settings_of(options: argparse.Namespace) -> "Settings":
    from pdeland.problem.config.settings import read_settings

    path = options.problem / "problem.toml" if os.path.isdir(options.problem) else options.problem
    return read_settings(path, options.overrides)
