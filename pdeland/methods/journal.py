"""A run's history, its progress display and its checkpoint."""

import logging
import time
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Protocol

from pdeland.methods.iterate import Iterate
from pdeland.methods.progress import Progress
from pdeland.methods.result import Record, Status
from pdeland.methods.run import Notes, Part, Run
from pdeland.methods.run_identity import Identity
from pdeland.methods.stops.base import Stop
from pdeland.spaces.saved import Saved

from mpi4py import MPI

_LOG = logging.getLogger(__name__)


class Store(Protocol):
    """Saves and loads a run. Every method is collective."""

    def serve(self, comm: MPI.Comm | None) -> None:
        """Note the ranks of the run's mesh, if it has one."""

    def load(self, identity: Identity, arrays: Mapping[str, Saved]) -> Notes | None:
        """Fill the arrays and return the notes, or return None if the run starts afresh."""

    def save(self, identity: Identity, arrays: Mapping[str, Saved], notes: Notes) -> None:
        """Replace the checkpoint atomically."""

    def catching_signals(self) -> AbstractContextManager[None]:
        """Within this block Ctrl-C and SIGTERM only set a flag."""

    def poll(self) -> tuple[bool, bool]:
        """Tell whether a save is due, and whether a signal has come."""


class Journal(Stop):
    """Records a run, and ends it at a signal or at the iteration limit, once it is saved."""

    def __init__(self, run: Run, limit: int, progress: Progress) -> None:
        self.run, self._limit, self._progress = run, limit, progress
        self._store: Store | None = None
        self._signalled, self._began = False, time.monotonic()

    def keep_in(self, store: Store, identity: Identity, parts: Sequence[Part]) -> None:
        """Save these parts in a checkpoint from now on. If it holds a run, go on from there."""
        self._store, self._identity, self._parts = store, identity, parts
        arrays = self._arrays()
        notes = store.load(identity, arrays)
        if notes and notes["history"]:
            self.run.history[:] = [Record(*record) for record in notes["history"]]
            self._began -= self.run.history[-1].seconds
            for part in parts:
                part.restore(arrays, notes)

    def _arrays(self) -> dict[str, Saved]:
        arrays = {f"penalty_{name}": saved for name, saved in self.run.penalty.memory().items()}
        return arrays | {k: v for part in self._parts for k, v in part.memory().items()}

    def save_if_due(self) -> None:
        if self._store:
            due, self._signalled = self._store.poll()
            if due or self._signalled or len(self.run.history) >= self._limit:
                notes = {"history": self.run.history}
                notes |= {k: v for part in self._parts for k, v in part.notes().items()}
                self._store.save(self._identity, self._arrays(), notes)

    def check(self, iterate: Iterate) -> Status | None:
        if self._signalled:
            return Status.INTERRUPTED
        return Status.MAX_ITERATIONS if iterate.iteration >= self._limit else None

    def record(self, iterate: Iterate) -> None:
        seconds = time.monotonic() - self._began
        self.run.history.append(
            Record(iterate.iteration, iterate.residual_norm, iterate.step_size, seconds)
        )
        _LOG.debug("Iterate %d: residual %.6g, step size %.3g, %.2f s", *self.run.history[-1])
        self._progress.show(iterate)
