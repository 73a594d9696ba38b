"""Observations: linear maps from the state to the data."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any

from pdeland._jit import compile_form
from pdeland.errors import InputError
from pdeland.operators.location import locate
from pdeland.spaces.arrays import ArraySpace, real_array
from pdeland.spaces.base import Array, Space
from pdeland.spaces.fields import L2Space
from pdeland.spaces.layout import unroll

import numpy as np
import numpy.typing as npt
import scipy.sparse as sp
import ufl
from dolfinx import fem
from mpi4py import MPI


def _local_size(space: fem.FunctionSpace) -> int:
    """The length of `x.array` for this space, or for the mixed space that it is part of."""
    index_map = space.dofmap.index_map
    return (index_map.size_local + index_map.num_ghosts) * space.dofmap.index_map_bs


class Observation(ABC):
    """A linear map from the state to the data.

    Attributes:
        function_space: The space that is observed: the state's, or a part of a mixed one.
        space: The space of the data.
    """

    function_space: fem.FunctionSpace
    space: Space

    @abstractmethod
    def apply(self, state: Array) -> Array:
        """Map a state's local array (ghosts included) to the data's array form."""

    @abstractmethod
    def transpose(self, data: Array) -> Array:
        """Return this rank's share of the functional u ↦ ⟨data, apply(u)⟩, as a local array."""

    @cached_property
    def gain(self) -> float:
        """The norm of the data that an error of 1 in every entry of the state can cause."""
        return self.space.norm(self.apply(np.ones(_local_size(self.function_space))))

    def __call__(self, state: fem.Function) -> Any:
        """Return what this observation reads from a Function."""
        return self.space.element(self.apply(state.x.array))


class FieldObservation(Observation):
    """The state on the whole mesh, a subdomain or a boundary part, as a Function in L².

    Args:
        function_space: The state's space, or a subspace of a mixed state's.
        measure: Where it is seen, such as `dx(1)` or `ds(2)`; by default everywhere. The data is
            zero elsewhere, and its values there are ignored.
    """

    space: L2Space

    def __init__(
        self, function_space: fem.FunctionSpace, measure: ufl.Measure | None = None
    ) -> None:
        self.function_space = function_space
        self._entries = None
        if len(function_space.component()):
            function_space, entries = function_space.collapse()
            self._entries = np.ravel(entries)
        self.space = L2Space(function_space, ufl.dx if measure is None else measure)

    def apply(self, state: Array) -> Array:
        values = state if self._entries is None else state[self._entries]
        return values[: self.space.size] * self.space.counted

    def transpose(self, data: Array) -> Array:
        if self._entries is None:
            return self.space.dual(data)
        result = np.zeros(_local_size(self.function_space))
        result[self._entries] = self.space.dual(data)
        return result


class _MatrixObservation(Observation):
    """Readings that are sums, over the ranks, of a sparse matrix times the local state."""

    space: ArraySpace
    _matrix: sp.csr_array

    def apply(self, state: Array) -> Array:
        readings = self._matrix @ state
        self.function_space.mesh.comm.Allreduce(MPI.IN_PLACE, readings)
        return readings

    def transpose(self, data: Array) -> Array:
        return self._matrix.T @ (self.space.weights * data)

    @cached_property
    def gain(self) -> float:
        sizes = self.function_space.mesh.comm.allreduce(abs(self._matrix).sum(axis=1))
        return self.space.norm(sizes) or np.inf


class PointObservation(_MatrixObservation):
    """The state at points, as an array in the points' order, whole on every rank.

    A point just outside the mesh is moved onto it; one far outside is an error.

    Args:
        function_space: The state's space, or a subspace of a mixed state's.
        points: One row a point, the same on every rank. A vector state gives a row of readings.
        weights: wᵢ in the data's norm √(Σ wᵢ rᵢ²), such as 1/stdᵢ². 0 ignores a reading.

    Attributes:
        moved: The indices of the points that were moved onto the mesh.
    """

    def __init__(
        self,
        function_space: fem.FunctionSpace,
        points: npt.ArrayLike,
        *,
        weights: npt.ArrayLike | None = None,
    ) -> None:
        element = function_space.ufl_element()
        if element.is_mixed or element.pullback != ufl.identity_pullback:
            raise InputError(
                "Point readings need a Lagrange space. For a mixed state, observe one part of "
                "it: PointObservation(W.sub(0), points)."
            )
        self.function_space = function_space
        found = locate(function_space.mesh, points)
        self.moved = found.moved
        self.space = ArraySpace((found.count, *function_space.value_shape), weights)
        components = self.space.size // found.count
        basis = function_space.element.basix_element.tabulate(0, found.reference)[0]
        dofs = unroll(function_space.dofmap.list[found.cells], function_space.dofmap.bs)
        columns = dofs.reshape(len(found.cells), basis.shape[1], components)
        rows = found.rows[:, None, None] * components + np.arange(components)
        values, i, j = (a.ravel() for a in np.broadcast_arrays(basis, rows, columns))
        self._matrix = sp.csr_array(
            (values, (i.astype(np.int32), j)),
            shape=(self.space.size, _local_size(function_space)),
        )


class FunctionalObservation(_MatrixObservation):
    """Linear functionals of the state, such as averages, fluxes or electrode voltages.

    Args:
        functionals: UFL forms that are linear in a test function of the state's space, which
            stands for the state. They are assembled once, here.
        combinations: A matrix whose rows combine the functionals into readings. By default each
            functional is one reading.
        weights: wᵢ in the data's norm √(Σ wᵢ rᵢ²). 0 ignores a reading.
    """

    def __init__(
        self,
        functionals: Sequence[ufl.Form],
        *,
        combinations: npt.ArrayLike | None = None,
        weights: npt.ArrayLike | None = None,
    ) -> None:
        arguments: list[Any] = [
            f.arguments() if isinstance(f, ufl.Form) else () for f in functionals
        ]
        if not arguments or any(len(a) != 1 for a in arguments):
            raise InputError(
                "Each functional must be a UFL form that is linear in one test function, "
                "such as v * ds(1)."
            )
        self.function_space = arguments[0][0].ufl_function_space()
        if any(a[0].ufl_function_space() != self.function_space for a in arguments):
            raise InputError("All functionals must have their test function in the same space.")
        rows = [fem.assemble_vector(compile_form(form)).array.copy() for form in functionals]
        self._matrix = sp.vstack([sp.csr_array(row[None]) for row in rows], format="csr")
        if combinations is not None:
            mixing = real_array(combinations, "combinations")
            if mixing.ndim != 2 or mixing.shape[1] != len(rows):
                raise InputError(f"combinations needs {len(rows)} columns, one a functional.")
            self._matrix = sp.csr_array(mixing) @ self._matrix
        self.space = ArraySpace(self._matrix.shape[0], weights)


class RealObservation(_MatrixObservation):
    """The entries of a part of the state that is in a real element, such as electrode voltages."""

    def __init__(self, function_space: fem.FunctionSpace) -> None:
        self.function_space = function_space
        self.space = ArraySpace(function_space.value_size)
        is_owner = function_space.dofmap.index_map.size_local > 0
        shape = self.space.size, _local_size(function_space)
        self._matrix = sp.csr_array(is_owner * np.eye(*shape))
