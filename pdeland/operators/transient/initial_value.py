"""Unknowns that give the initial state of a time-dependent operator, or a part of it."""

from collections.abc import Sequence

from pdeland.errors import InputError
from pdeland.operators.unknowns import Unknown
from pdeland.solvers.forms.subfunctions import shares_values
from pdeland.solvers.petsc_arrays import interpolation
from pdeland.spaces.base import Array
from pdeland.spaces.fields import cell_entries, local_size, same_element

import numpy as np
from dolfinx import fem


class InitialValue:
    """The linear map from an unknown to the owned entries of one block of the state.

    Args:
        unknown: A Function.
        block: The block's number.
        target: The block's space, or the subspace of it that is unknown.
    """

    def __init__(self, unknown: Unknown, block: int, target: fem.FunctionSpace) -> None:
        self.block, source = block, unknown.function.function_space
        self._entries: Array | slice = slice(None)
        self._map = None
        if same_element(source, target):
            entries = np.zeros(local_size(source), dtype=np.int32)
            entries[cell_entries(source)] = cell_entries(target)
            self._entries = entries[: unknown.space.size]
        elif source.value_shape != target.value_shape or source.ufl_element().degree == 0:
            raise InputError(
                "An unknown initial state must be in P1 or Q1, with the state's shape."
            )
        else:
            self._map = interpolation(source, target)

    def write(self, block: Array, x: Array) -> None:
        """Set the entries of the block that the unknown gives."""
        block[self._entries] = self._map(x) if self._map else x

    def transpose(self, block: Array) -> Array:
        """Apply the transpose of `write`."""
        return self._map.transpose(block) if self._map else block[self._entries]


def initial_values(
    unknowns: Sequence[Unknown], previous: Sequence[fem.Function], *, first: bool
) -> dict[Unknown, InitialValue]:
    """Find the unknowns that are stored in `previous`. With `first`, the first one counts too."""
    found = {
        unknown: InitialValue(unknown, block, unknown.holder.function_space)
        for unknown in unknowns
        for block, function in enumerate(previous)
        if shares_values(unknown.holder, function)
    }
    if first and not found:
        if not isinstance(unknowns[0].holder, fem.Function):
            raise InputError("unknown_initial needs a Function as the first parameter.")
        found[unknowns[0]] = InitialValue(unknowns[0], 0, previous[0].function_space)
    elif first and unknowns[0] not in found:
        raise InputError(
            "unknown_initial makes the first parameter the initial state, but previous is among "
            "the parameters already. Leave unknown_initial out."
        )
    return found
