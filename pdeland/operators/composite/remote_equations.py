"""Sharing out a system's equations among groups of ranks, each of which has a copy of the mesh.

Only the solves are shared out. Every group holds all of the unknown and of the data, and takes the
same steps, so nothing else has to know of the groups.
"""

import zlib
from collections.abc import Callable, Sequence

from pdeland.errors import InputError
from pdeland.operators.base import Accuracy, ArrayOperator, Tangent
from pdeland.operators.composite.wrapper import Wrapper
from pdeland.spaces.base import Array, ArrayMap, Space
from pdeland.spaces.collective import on_any_rank, shared_errors

import numpy as np
from mpi4py import MPI

# MPI has few communicators, so all systems with the same groups use one.
_ACROSS: dict[tuple[tuple[int, ...], ...], MPI.Comm] = {}


def _world_ranks(comm: MPI.Comm) -> tuple[int, ...]:
    return tuple(comm.group.Translate_ranks(None, MPI.COMM_WORLD.group))


def across_groups[X, Y](comm: MPI.Comm, domain: Space[X], codomain: Space[Y]) -> MPI.Comm:
    """Return the ranks of `comm` that hold the same entries as this one, one from each group."""
    if not isinstance(comm, MPI.Intracomm):
        raise InputError(f"comm must be an MPI communicator, such as MPI.COMM_WORLD, not {comm!r}.")
    own = max(domain.comm, codomain.comm, key=lambda ranks: ranks.size)
    members = _world_ranks(own)
    if not set(members) <= set(_world_ranks(comm)):
        raise InputError("The mesh has ranks that comm lacks. comm must hold whole groups.")
    key = (_world_ranks(comm), *comm.allgather(members))
    if key not in _ACROSS:
        _ACROSS[key] = comm.Split(own.rank, members[0])
    across = _ACROSS[key]
    marks = [zlib.crc32(np.array(space.positions)) for space in (domain, codomain)]
    is_uneven = len({*map(len, key[1:])}) > 1
    if on_any_rank(comm, is_uneven or len(set(across.allgather((*marks,)))) > 1):
        raise InputError(
            "The groups of ranks do not hold the same problem. Each group needs equally many "
            "ranks, the same mesh with the same partition, and all the operators."
        )
    return across


def stacked(parts: Sequence[Tangent], size: int) -> Tangent:
    """Put the data of some tangents, or of none, one after another. x has `size` entries."""
    ends = np.cumsum([0, *(len(part.value) for part in parts)])
    spans = list(zip(parts, map(slice, ends[:-1], ends[1:]), strict=True))

    def adjoints(rows: Array) -> Array:
        shares = (part.adjoints(np.ascontiguousarray(rows[:, span])) for part, span in spans)
        return sum(shares, np.zeros((len(rows), size)))

    def matrix() -> Array:
        rows = np.empty((ends[-1], size))
        for part, span in spans:
            assert part.matrix
            rows[span] = part.matrix()
        return rows

    return Tangent(
        np.concatenate([np.zeros(0), *(part.value for part in parts)]),
        lambda h: np.concatenate([np.zeros(0), *(part.derivative(h) for part in parts)]),
        lambda w: sum((part.adjoint(w[span]) for part, span in spans), np.zeros(size)),
        all(part.tight for part in parts),
        matrix if all(part.matrix for part in parts) else None,
        lambda rows: np.hstack([rows[:, :0], *(part.derivatives(rows) for part in parts)]),
        adjoints,
    )


def joined(across: MPI.Comm, linearize: Callable[[], Tangent]) -> Tangent:
    """Put the data of each group's own tangent one after another. Any group's error reaches all."""
    with shared_errors(across):
        own = linearize()
    values, tights, offers = zip(
        *across.allgather((own.value, own.tight, own.matrix is not None)), strict=True
    )
    start = sum(map(len, values[: across.rank]))
    span = slice(start, start + len(own.value))

    def gathered(compute: Callable[..., Array], *arguments: Array, axis: int = -1) -> Array:
        with shared_errors(across):
            part = compute(*arguments)
        return np.concatenate(across.allgather(part), axis=axis)

    def summed(compute: ArrayMap, w: Array) -> Array:
        with shared_errors(across):
            total = np.array(compute(w[..., span]))
        across.Allreduce(MPI.IN_PLACE, total)
        return total

    matrix = own.matrix if all(offers) else None
    return Tangent(
        np.concatenate(values),
        lambda h: gathered(own.derivative, h),
        lambda w: summed(own.adjoint, w),
        all(tights),
        None if matrix is None else lambda: gathered(matrix, axis=0),
        lambda rows: gathered(own.derivatives, rows),
        lambda rows: summed(own.adjoints, rows),
    )


class RemoteEquation[X, Y](Wrapper[X, Y]):
    """One equation, which one group solves for all."""

    _keeps_equations = False

    def __init__(self, equation: ArrayOperator[X, Y], across: MPI.Comm, *, is_ours: bool) -> None:
        super().__init__(equation)
        self._across, self._is_ours = across, is_ours

    def tangent(self, x: Array, accuracy: Accuracy | None = None) -> Tangent:
        own = [self.inner] if self._is_ours else []
        return joined(self._across, lambda: stacked([e.tangent(x, accuracy) for e in own], len(x)))
