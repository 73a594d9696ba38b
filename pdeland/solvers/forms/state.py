"""The entries of a state, which is one Function or several, and its Dirichlet conditions."""

import itertools
import math
from collections.abc import Sequence
from functools import cached_property

from pdeland._compat import contains
from pdeland.errors import InputError
from pdeland.solvers.forms.snapshots import Input, Values, installed, storage, update_ghosts
from pdeland.solvers.forms.subfunctions import shares_values
from pdeland.spaces.base import Array
from pdeland.spaces.collective import on_any_rank, reduced
from pdeland.spaces.layout import Layout, bounding_box

import numpy as np
from dolfinx import fem
from scipy.linalg.blas import ddot


def blocks_with(
    functions: Sequence[fem.Function], space: fem.FunctionSpace, user: str
) -> list[int]:
    """Return the blocks of a state whose space is, or contains, the given one."""
    blocks = [i for i, f in enumerate(functions) if contains(f.function_space, space)]
    if not blocks:
        raise InputError(
            f"{user} is on a function space that is not the state's. "
            "Make it with the same FunctionSpace object as the state, or with a subspace of it."
        )
    return blocks


class State:
    """Joins the blocks of a state into one array of owned entries, as the solver sees it.

    Attributes:
        fixed: Which owned entries have a Dirichlet condition.
        is_one_field: Whether the state is one Function, whose element is not mixed.
        nullspace: How null vectors are treated; see `nullspace_solver.py`.
    """

    def __init__(self, functions: Sequence[fem.Function], bcs: Sequence[fem.DirichletBC]) -> None:
        self.functions = list(functions)
        self.layouts = [Layout.of(function.function_space) for function in functions]
        self.comm = self.layouts[0].comm
        ends = np.cumsum([0, *(layout.owned_size for layout in self.layouts)])
        self.slices = [slice(int(a), int(b)) for a, b in itertools.pairwise(ends)]
        self.size = int(ends[-1])
        self.global_size = self.comm.allreduce(self.size)
        self.is_one_field = len(functions) == 1 and not functions[0].ufl_element().is_mixed
        self.nullspace: str | Array | None = None
        # As in DOLFINx, a condition holds for every block that has its space.
        self._bcs = [
            (block, bc)
            for bc in bcs
            for block in blocks_with(functions, bc.function_space, "A Dirichlet value")
        ]
        mask = np.zeros(self.size, dtype=bool)
        for block, bc in self._bcs:
            dofs = bc.dof_indices()[0]
            mask[self.slices[block]][dofs[dofs < self.layouts[block].owned_size]] = True
        self.fixed = np.flatnonzero(mask)

    @property
    def boundary_sources(self) -> list[Input]:
        """The Functions and Constants that hold the Dirichlet values."""
        return [bc.g for _, bc in self._bcs]

    def boundary_values(self) -> Array:
        """Return the present Dirichlet values of the fixed entries. Collective."""
        update_ghosts(self.boundary_sources)
        return self._boundary_values()

    def copied_from(self, source: Input) -> tuple[Array, Array] | None:
        """If this is a Dirichlet value, return the entries that it fixes, and its own for each."""
        if not any(shares_values(g, source) for g in self.boundary_sources):
            return None
        shape, probes = storage(source).shape, []
        for probe in (np.zeros(shape), 1.0 + np.arange(np.prod(shape)).reshape(shape)):
            with installed([source], {source: probe}):
                probes.append(self._boundary_values())
        numbers = np.nan_to_num(probes[1] - probes[0]).astype(np.int64)
        if not on_any_rank(self.comm, numbers.any()):
            return None
        return self.fixed[numbers > 0], numbers[numbers > 0] - 1

    def _boundary_values(self) -> Array:
        blocks = [np.zeros(layout.local_size) for layout in self.layouts]
        for block, bc in self._bcs:
            bc.set(blocks[block])
        return self.owned(blocks)[self.fixed]

    def owned(self, blocks: Sequence[Array]) -> Array:
        """Join local arrays, dropping their ghosts."""
        pairs = zip(self.layouts, blocks, strict=True)
        return np.concatenate([block[: layout.owned_size] for layout, block in pairs])

    def blocks(self, owned: Array) -> list[Array]:
        """Split into local arrays, with ghosts."""
        pairs = zip(self.layouts, self.slices, strict=True)
        return [layout.with_ghosts(owned[part]) for layout, part in pairs]

    def values(self, owned: Array) -> Values:
        return dict(zip(self.functions, self.blocks(owned), strict=True))

    def sum(self, shares: Sequence[Array]) -> Array:
        """Sum the ranks' shares of a dual vector."""
        pairs = zip(self.layouts, shares, strict=True)
        return np.concatenate([layout.accumulate(share) for layout, share in pairs])

    def freed(self, owned: Array) -> Array:
        """Zero the fixed entries, in place."""
        owned[self.fixed] = 0
        return owned

    def zero_shares(self) -> list[Array]:
        return [np.zeros(layout.local_size) for layout in self.layouts]

    def norm(self, owned: Array) -> float:
        # Unlike `@`, this overflows without a warning. Callers test for infinity.
        return math.sqrt(reduced(self.comm, ddot(owned, owned) if len(owned) else 0.0))

    def field_norms(self, owned: Array) -> Array:
        """Return the norm of each block, or part of a mixed one, since their units may differ."""
        return np.array([self.norm(owned[entries]) for entries in self.fields])

    @cached_property
    def fields(self) -> list[Array | slice]:
        """The owned entries of each block, or of each part of a mixed one."""
        fields: list[Array | slice] = []
        for layout, part in zip(self.layouts, self.slices, strict=True):
            if not layout.space.ufl_element().is_mixed:
                fields.append(part)
                continue
            for i in range(layout.space.num_sub_spaces):
                entries = np.unique(layout.space.sub(i).dofmap.list)
                fields.append(part.start + entries[entries < layout.owned_size])
        return fields

    @cached_property
    def vector_fields(self) -> Array:
        """Which of the `fields` have a component for each axis, as a displacement does."""
        found = []
        for space in (layout.space for layout in self.layouts):
            element = space.ufl_element()
            for part in element.sub_elements if element.is_mixed else [element]:
                found.append(part.reference_value_shape == (space.mesh.geometry.dim,))
        return np.array(found)

    @cached_property
    def extent(self) -> float:
        """The longest side of the mesh's bounding box."""
        return float(np.ptp(bounding_box(self.layouts[0].space.mesh), axis=0).max())

    def global_numbers(self) -> tuple[Array, list[Array]]:
        """Number the entries across ranks: the owned ones, and each block's local ones.

        In the second result the fixed entries are −1, which PETSc ignores.
        """
        numbers = (self.comm.exscan(self.size) or 0) + np.arange(self.size)
        free = numbers.astype(float)
        free[self.fixed] = -1
        return numbers, [block.astype(np.int64) for block in self.blocks(free)]
