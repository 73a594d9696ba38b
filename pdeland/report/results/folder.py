"""The output folder: nothing in it is overwritten unasked, and its summary is written last."""

import fcntl
import os
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from pdeland.checkpoints.checkpoint import stored_aspects
from pdeland.errors import InputError
from pdeland.files.atomic import move_into_place, writing
from pdeland.report.results.summary import Summary
from pdeland.spaces.collective import from_root, on_root

from mpi4py import MPI

SUMMARY, CHECKPOINT, REPORT = "summary.json", "checkpoint.zip", "report.html"
_FIELDS = [
    f"{name}.{suffix}"
    for name in ("solution", "uncertainty", "state", "sensitivity", "frames")
    for suffix in ("h5", "xdmf")
]
_TABLES = [f"{name}.csv" for name in ("solution", "uncertainty", "history", "fit", "frames")]
_RESULTS = (*_TABLES, *_FIELDS, REPORT, SUMMARY)
FINAL_STATUSES = ("converged", "stalled")


class Folder:
    """Where a run's results go. Every rank calls every method, and rank 0 does the work."""

    def __init__(self, path: Path, comm: MPI.Comm) -> None:
        self.path, self._comm = path, comm
        self.checkpoint, self._staging = path / CHECKPOINT, path / ".partial"

    def _holds(self, *names: str) -> bool:
        return any((self.path / name).exists() for name in names)

    @contextmanager
    def claimed(self, *, must_be_new: bool) -> Iterator[None]:
        """Make the folder, show that it can be written, and keep other runs out of it."""
        with ExitStack() as stack:
            on_root(self._comm, lambda: self._claim(stack, must_be_new))
            yield

    def _claim(self, stack: ExitStack, must_be_new: bool) -> None:
        with writing(self.path):
            for folder in reversed([self.path, *self.path.parents]):
                if not folder.exists():
                    folder.mkdir(exist_ok=True)
                    stack.callback(_remove_if_empty, folder)
            descriptor = os.open(self.path, os.O_RDONLY | os.O_DIRECTORY)
            stack.callback(os.close, descriptor)
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(
                    f"Another run is writing to {self.path}. Wait for it, or choose another --out."
                ) from None
            except OSError:  # Some cluster file systems have no locks.
                pass
            if must_be_new and self._holds(CHECKPOINT, *_RESULTS):
                resume = "--resume to go on with it, " * self._holds(CHECKPOINT)
                raise InputError(
                    f"{self.path} holds an earlier run. Pass {resume}--overwrite to replace it, "
                    "or another --out."
                )
            shutil.rmtree(self._staging, ignore_errors=True)
            self._staging.mkdir()
            self._staging.rmdir()

    def finished_summary(self, digest: dict[str, str]) -> Summary | None:
        """For a resumed run: return its summary if it is over, or None if there is work left."""
        return from_root(self._comm, lambda: self._finished_summary(digest))

    def _summary(self) -> Summary | None:
        """Return the earlier run's summary, if there is one that can be read."""
        with suppress(OSError, UnicodeError):
            return Summary.from_json((self.path / SUMMARY).read_text(encoding="utf-8"))
        return None

    def recorded_aspects(self) -> list[str]:
        """Return the aspects of its problem that the earlier run has recorded, if there is one."""

        def read() -> list[str]:
            summary = self._summary()
            return stored_aspects(self.checkpoint) or list(summary.digest if summary else ())

        return from_root(self._comm, read)

    def _finished_summary(self, digest: dict[str, str]) -> Summary | None:
        summary = self._summary()
        stored = summary.digest if summary else {}
        if summary and stored == digest:
            return summary if summary.status in FINAL_STATUSES else None
        # A run has a checkpoint from its start until its summary is in place.
        if self._holds(*_RESULTS) and not self._holds(CHECKPOINT):
            aspect = next(name for name in digest | stored if digest.get(name) != stored.get(name))
            raise InputError(
                f"{self.path} holds the results of a different problem"
                f"{f': it differs in the {aspect}' if stored else ''}. Pass --overwrite in place "
                "of --resume to replace them, or another --out."
            )
        return None

    @contextmanager
    def staged(self) -> Iterator[Path]:
        """Yield a scratch folder. When the block ends, its files replace the earlier results."""
        on_root(self._comm, writing(self.path)(self._staging.mkdir))
        try:
            yield self._staging
        except InputError:
            # Give the room back, since the disk may be full.
            if self._comm.rank == 0:
                shutil.rmtree(self._staging, ignore_errors=True)
            raise
        on_root(self._comm, self._publish)

    def _publish(self) -> None:
        with writing(self.path):
            summary = self._summary()
            earlier = [
                f"{stem}-{name}.{suffix}"
                for name in list(summary.unknowns if summary else ())[1:]
                if name.isidentifier()
                for stem in ("solution", "uncertainty", "sensitivity")
                for suffix in ("csv", "h5", "xdmf")
            ]
            (self.path / SUMMARY).unlink(missing_ok=True)
            further = sorted({*earlier, *os.listdir(self._staging)} - {*_RESULTS})
            for name in (*further, *_RESULTS):
                if (self._staging / name).exists():
                    move_into_place(self._staging / name, self.path / name)
                else:
                    (self.path / name).unlink(missing_ok=True)
            shutil.rmtree(self._staging, ignore_errors=True)

    def remove_checkpoint(self) -> None:
        on_root(self._comm, lambda: self.checkpoint.unlink(missing_ok=True))


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()
