"""Checkpoints: a zip archive of a JSON header and of arrays in pieces, each with its keys."""

import functools
import io
import itertools
import json
import math
import os
import signal
import time
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import Any

from pdeland.checkpoints.signals import on_interruption
from pdeland.errors import InputError, require_number
from pdeland.files.atomic import replacing
from pdeland.files.text import FilePath
from pdeland.methods.run import Notes
from pdeland.methods.run_identity import Identity, Marks
from pdeland.spaces.base import Array
from pdeland.spaces.collective import from_root, on_any_rank, on_root, shared_errors
from pdeland.spaces.saved import Saved

import numpy as np
from mpi4py import MPI

FORMAT = 1
_HEADER = "header.json"
_KEYS_IN_PIECE = 1 << 16
_TOLERANCE = 1e-8
# Launchers may deliver one Ctrl-C twice, so only a later one means "now".
_SECONDS_TO_INSIST = 1.0

type _Piece = tuple[Array, Array]


class Checkpoint:
    """Saves a run, so that it can go on later, on any number of ranks.

    A run is saved at its start, at intervals, at its iteration limit, and on Ctrl-C or SIGTERM.
    Only rank 0 opens the file, and it holds one piece of an array at a time.

    Args:
        path: The file. It is replaced atomically.
        every: The seconds between saves.
        resume: Whether to go on from the file. If there is none, the run starts afresh.
        overwrite: Whether a fresh run may replace an existing file.
        marks: Named texts of your own that must be the same when the run resumes. The
            mesh, data, model and method are compared in any case.
        comm: The ranks that take part in a run without a mesh; by default all. A run on a mesh
            has the mesh's ranks.
    """

    def __init__(
        self,
        path: FilePath,
        *,
        every: float = 60.0,
        resume: bool = False,
        overwrite: bool = False,
        marks: Mapping[str, str] | None = None,
        comm: MPI.Comm | None = None,
    ) -> None:
        if resume and overwrite:
            raise InputError("A checkpoint can be resumed or overwritten, not both.")
        self.path, self.every = Path(path), require_number("every", every, zero_allowed=True)
        self._resume, self._overwrite, self._given_comm = resume, overwrite, comm
        self._comm = comm or MPI.COMM_WORLD
        self._marks: dict[str, Marks] = {aspect: [word] for aspect, word in (marks or {}).items()}
        self._due, self._signalled_at = 0.0, math.inf

    def serve(self, comm: MPI.Comm | None) -> None:
        """Note the ranks of the run's mesh, if it has one."""
        given = self._given_comm
        if comm and given and comm.size > 1 and given.Compare(comm) == MPI.UNEQUAL:
            raise InputError("The checkpoint's comm has other ranks than the mesh. Leave it out.")
        self._comm = given or comm or MPI.COMM_WORLD

    def catching_signals(self) -> AbstractContextManager[None]:
        """Within this block Ctrl-C and SIGTERM only set a flag. A second Ctrl-C ends at once."""
        self._signalled_at = math.inf
        return on_interruption(self._note_signal)

    def _note_signal(self, number: int) -> None:
        now = time.monotonic()
        if number == signal.SIGINT and now > self._signalled_at + _SECONDS_TO_INSIST:
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)
        self._signalled_at = min(self._signalled_at, now)

    def poll(self) -> tuple[bool, bool]:
        """Tell every rank whether a save is due, and whether a signal has reached any."""
        flags = np.array([time.monotonic() >= self._due, self._signalled_at < math.inf])
        self._comm.Allreduce(MPI.IN_PLACE, flags, op=MPI.LOR)
        return bool(flags[0]), bool(flags[1])

    def save(self, identity: Identity, arrays: Mapping[str, Saved], notes: Notes) -> None:
        """Replace the file."""
        header = {"format": FORMAT, "identity": self._marks | identity.outline, "notes": notes}
        header["details"] = identity.details
        pieces = ((name, piece) for name in arrays for piece in self._sent_to_root(arrays[name]))
        with shared_errors(self._comm):
            try:
                if self._comm.rank == 0:
                    self._write(header, pieces)
            finally:
                # This sends, on the other ranks. After a failure it lets them finish sending.
                for _ in pieces:
                    pass
        self._due = time.monotonic() + self.every

    def _sent_to_root(self, saved: Saved) -> Iterator[_Piece]:
        """Yield every rank's pieces on rank 0, one at a time, and nothing elsewhere."""
        comm = self._comm
        spans = (slice(i, i + _KEYS_IN_PIECE) for i in range(0, len(saved.keys), _KEYS_IN_PIECE))
        own = ((saved.keys[span], saved.values[..., span]) for span in spans)
        if comm.rank == 0:
            yield from own
        if saved.comm.size == 1:
            return
        if comm.rank > 0:
            for piece in itertools.chain(own, [None]):
                comm.ssend(piece, dest=0)
            return
        for sender in range(1, comm.size):
            while (piece := comm.recv(source=sender)) is not None:
                yield piece

    def _write(self, header: dict[str, object], pieces: Iterator[tuple[str, _Piece]]) -> None:
        counts: dict[str, int] = {}
        with replacing(self.path) as partial, zipfile.ZipFile(partial, "w") as archive:
            for name, piece in pieces:
                index = counts.setdefault(name, 0)
                counts[name] += 1
                for part, array in zip(("keys", "values"), piece, strict=True):
                    with archive.open(f"{name}/{index}.{part}.npy", "w", force_zip64=True) as file:
                        np.save(file, array, allow_pickle=False)
            text = json.dumps(header | {"pieces": counts}, default=lambda number: number.item())
            archive.writestr(_HEADER, text)

    def load(self, identity: Identity, arrays: Mapping[str, Saved]) -> Notes | None:
        """Fill the arrays and return the notes, or return None if the run starts afresh."""
        comm, self._due = self._comm, 0.0
        if self._overwrite or not from_root(comm, lambda: os.path.exists(self.path)):
            return None
        if not self._resume:
            raise InputError(
                f"{self.path} exists. Pass resume=True to go on from it, or overwrite=True to "
                "start afresh."
            )
        archive = on_root(comm, self._open)
        try:
            header = from_root(comm, lambda: self._header(archive, identity))
            for name, saved in arrays.items():
                if name in header["pieces"]:  # An earlier release may not have kept it.
                    self._fill(archive, name, header["pieces"][name], saved)
        finally:
            if archive:
                archive.close()
        return header["notes"]

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except Exception:  # A damaged archive fails in many ways.
            raise InputError(
                f"{self.path} is truncated, corrupt or not a checkpoint. Restore it from a copy, "
                "or remove it to start afresh."
            ) from None

    def _open(self) -> zipfile.ZipFile:
        with self._reading():
            return zipfile.ZipFile(self.path)

    def _header(self, archive: Any, identity: Identity) -> dict[str, Any]:
        with self._reading():
            header = json.loads(archive.read(_HEADER))
            version = int(header["format"])
            outline = dict(header["identity"]) if version <= FORMAT else {}
            details = dict(header.get("details", identity.details))
        if version > FORMAT:
            raise InputError(
                f"{self.path} has checkpoint format {version}, and this pdeland reads up to "
                f"{FORMAT}. Upgrade pdeland, or remove the file to start afresh."
            )
        for stored, present in (
            (outline, self._marks | identity.outline),
            (details, identity.details),
        ):
            for aspect, marks in present.items():
                if not _agree(stored.get(aspect, []), marks):
                    raise InputError(
                        f"{self.path} is from a different problem: it differs in the {aspect}. "
                        "Undo the change to resume, or start afresh in another place."
                    )
        return header

    def _piece(self, archive: Any, stem: str) -> list[Array]:
        with self._reading():
            # Reading a member whole checks its CRC.
            members = (archive.read(f"{stem}.{part}.npy") for part in ("keys", "values"))
            return [np.load(io.BytesIO(member), allow_pickle=False) for member in members]

    def _fill(self, archive: Any, name: str, count: int, saved: Saved) -> None:
        missing = np.ones(len(saved.keys), dtype=bool)
        order = np.argsort(saved.keys)
        ordered = saved.keys[order]
        for index in range(count):
            read = functools.partial(self._piece, archive, f"{name}/{index}")
            keys, values = from_root(self._comm, read)
            if len(ordered) and values.shape[:-1] == saved.values.shape[:-1]:
                places = np.minimum(np.searchsorted(ordered, keys), len(ordered) - 1)
                mine = ordered[places] == keys
                saved.values[..., order[places[mine]]] = values[..., mine]
                missing[order[places[mine]]] = False
        if on_any_rank(self._comm, missing.any()):
            raise InputError(
                f"{self.path} is from a different problem: its array {name} does not fit this "
                "mesh. Undo the change to resume, or start afresh in another place."
            )


def stored_aspects(path: Path) -> list[str]:
    """Return the aspects that a checkpoint has marks of, or none if it cannot be read."""
    with suppress(Exception), zipfile.ZipFile(path) as archive:  # Loading it will say why.
        return list(json.loads(archive.read(_HEADER))["identity"])
    return []


def _agree(stored: Sequence[str | float], present: Sequence[str | float]) -> bool:
    return len(stored) == len(present) and all(
        a == b
        if isinstance(a, str) or isinstance(b, str)
        else math.isclose(a, b, rel_tol=_TOLERANCE)
        for a, b in zip(stored, present, strict=True)
    )
