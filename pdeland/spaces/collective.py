"""Running code on some ranks so that its errors reach all of them."""

from array import array
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from pdeland.errors import PdelandError

from mpi4py import MPI


@contextmanager
def shared_errors(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank what the block raises on any. The block must not communicate."""
    failure: Exception | None = None
    try:
        yield
    except Exception as error:
        failure = error
    if comm.size > 1 and on_any_rank(comm, failure is not None):
        # Only our own errors are sure to survive pickling.
        portable = failure
        if failure is not None and not isinstance(failure, PdelandError):
            portable = RuntimeError(f"rank {comm.rank} failed: {failure!r}")
        first = next(error for error in comm.allgather(portable) if error is not None)
        if failure is None or isinstance(failure, PdelandError):
            failure = first
    if failure is not None:
        raise failure


def on_root[T](comm: MPI.Comm, task: Callable[[], T]) -> T | None:
    """Run `task` on rank 0, which alone gets the result. Every rank gets its error."""
    with shared_errors(comm):
        return task() if comm.rank == 0 else None


def from_root[T](comm: MPI.Comm, task: Callable[[], T]) -> T:
    """Run `task` on rank 0, and give every rank its result or its error."""
    return comm.bcast(on_root(comm, task), root=0)


def reduced(comm: MPI.Comm, number: float, operation: MPI.Op = MPI.SUM) -> float:
    """Combine one number from each rank. `comm.allreduce` would take four rounds of messages."""
    if comm.size == 1:
        return float(number)
    buffer = array("d", [number])
    comm.Allreduce(MPI.IN_PLACE, buffer, op=operation)
    return buffer[0]


def on_any_rank(comm: MPI.Comm, condition: object) -> bool:
    """Tell every rank whether `condition` holds on at least one."""
    return reduced(comm, bool(condition)) > 0
