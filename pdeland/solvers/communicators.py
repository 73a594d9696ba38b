"""Keeping PETSc within MPI's supply of communicators, which is 2,048 under MPICH.

Destroying a distributed PETSc object is collective, and Python's garbage collector runs at
different times on different ranks. So petsc4py only sets such objects aside, on their
communicator, until all ranks ask for them to be freed.
"""

from typing import Protocol
from weakref import WeakSet

from pdeland.spaces.collective import on_any_rank

from mpi4py import MPI
from petsc4py import PETSc

# A MUMPS factorisation holds five communicators, so this is a quarter of the supply.
_MOST_HOLDERS = 100


class Holder(Protocol):
    """Something whose KSP holds communicators, and that its owner can build again."""

    ksp: PETSc.KSP


_HOLDERS: WeakSet[Holder] = WeakSet()


class _Ranks:
    """A group of ranks. Its communicator outlives any mesh, so its garbage can always be freed."""

    def __init__(self, comm: MPI.Comm) -> None:
        self.comm = comm.Dup()
        self.guest: Holder | None = None


_GROUPS: list[_Ranks] = []


def _ranks_of(comm: MPI.Comm) -> _Ranks:
    for ranks in _GROUPS:
        if ranks.comm.Compare(comm) in (MPI.IDENT, MPI.CONGRUENT):
            return ranks
    _GROUPS.append(_Ranks(comm))
    return _GROUPS[-1]


def petsc_comm(comm: MPI.Comm) -> MPI.Comm:
    """Free what all ranks have discarded, and return the communicator for a new PETSc object."""
    lasting = _ranks_of(comm).comm
    if lasting.size > 1:
        PETSc.garbage_cleanup(lasting)
    return lasting


def admit(holder: Holder, comm: MPI.Comm) -> None:
    """Make room for a new holder. Past a limit, each one's KSP is destroyed when the next comes."""
    petsc_comm(comm)
    if not on_any_rank(comm, len(_HOLDERS) >= _MOST_HOLDERS):
        _HOLDERS.add(holder)
        return
    ranks = _ranks_of(comm)
    if ranks.guest is not None:
        ranks.guest.ksp.destroy()
    ranks.guest = holder
