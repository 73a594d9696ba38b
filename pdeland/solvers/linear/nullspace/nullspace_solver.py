"""Solves with a matrix that has null vectors: a constant, a pressure, a rigid motion.

With the null vectors C and the mass matrix M, put G = M C. A solve gives the u of

    A u + G λ = b,    Gᵀ u = 0,

so u has no mean part along any of them, and G λ is the evenly spread load that balances b. That
system has dense rows. Instead, a spring at one entry for each null vector makes A regular. A
balanced load does not stretch the springs, so they only choose one solution among many.
"""

from collections.abc import Sequence
from typing import Literal

from pdeland._jit import compile_form
from pdeland.errors import InputError, SolverError, warn
from pdeland.solvers.forms.state import State
from pdeland.solvers.linear.linear_solver import NOT_FINITE, TIGHT, LinearSolver
from pdeland.solvers.linear.nullspace.null_vectors import (
    is_null,
    null_vectors_among,
    pieces_of,
    rigid_body_modes,
    triangle,
)
from pdeland.solvers.linear.petsc_options import Options
from pdeland.spaces.base import Array
from pdeland.spaces.collective import on_any_rank
from pdeland.spaces.fields import same_space

import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI
from petsc4py import PETSc

type NullSpace = (
    Literal["auto", "balance"]
    | fem.Function
    | Sequence[fem.Function | Sequence[fem.Function]]
    | None
)


def checked_nullspace(nullspace: NullSpace, state: State) -> str | Array | None:
    """Return the `nullspace` argument as a word, or as orthonormal rows of owned entries."""
    if nullspace is None or (isinstance(nullspace, str) and nullspace in ("auto", "balance")):
        return nullspace
    given = [nullspace] if isinstance(nullspace, fem.Function) else nullspace
    if not isinstance(given, list | tuple) or not given:
        raise InputError(
            f'nullspace must be "auto", "balance" or a list of Functions, but it is {nullspace!r}.'
        )
    vectors = [vector if isinstance(vector, list | tuple) else [vector] for vector in given]
    for vector in vectors:
        if len(vector) != len(state.layouts) or not all(
            isinstance(part, fem.Function) and same_space(part.function_space, layout.space)
            for part, layout in zip(vector, state.layouts, strict=True)
        ):
            raise InputError(
                "Each entry of nullspace must be a Function in the state's space. For a state of "
                "several Functions, it must be a list with one for each."
            )
    rows = np.array([state.owned([part.x.array for part in vector]) for vector in vectors])
    norms = np.array([state.norm(row) for row in rows])
    if np.isfinite(norms).all() and norms.all():
        rows /= norms[:, None]
        factor = triangle(rows, state.comm)
        if np.abs(factor.diagonal()).min() > NullspaceSolver.GIVEN_ROUNDING:
            return np.linalg.inv(factor).T @ rows
    raise InputError("The Functions in nullspace must be finite, nonzero and independent.")


class NullspaceSolver(LinearSolver):
    """A `LinearSolver` for a state whose `nullspace` is set."""

    has_nullspace = True
    GIVEN_ROUNDING = 1e-10  # How far from null a user's vector may be.
    # A net load as a fraction of the whole. Interpolating a balanced load on a coarse mesh leaves
    # about a percent, so up to the second figure it is removed, and from the first with a warning.
    NOTABLE_IMBALANCE, WORST_IMBALANCE = 1e-6, 0.02
    ROUNDING_LOAD = 1e-11  # Relative to the terms of A u.

    def __init__(
        self, matrix: PETSc.Mat, state: State, options: Options | None, solves_per_matrix: int
    ) -> None:
        super().__init__(matrix, state, options, solves_per_matrix)
        self._solves_per_matrix, self._has_warned = solves_per_matrix, False
        self._pinned: LinearSolver | None = None
        self._is_prepared = False
        self._basis = self._means = self._loads = np.zeros((0, state.size))
        self._right = self._left = self._pins = self._basis
        self._rigid_modes = rigid_body_modes(state) if isinstance(state.nullspace, str) else []
        self._pieces: list[Array] = []

    @property
    def is_direct(self) -> bool:
        return self._prepared().is_direct

    def matrix_changed(self, *, known_symmetric: bool = False) -> None:
        super().matrix_changed(known_symmetric=known_symmetric)
        self._is_prepared = False

    def solve(
        self, rhs: Array, *, error: float = 0.0, rtol: float = TIGHT, transpose: bool = False
    ) -> Array:
        pinned = self._prepared()
        load = self._balanced(rhs, transpose)
        return self._centred(
            pinned.solve(load, error=error, rtol=rtol, transpose=transpose), transpose
        )

    def solve_many(self, loads: Array, *, rtol: float = TIGHT, transpose: bool = False) -> Array:
        pinned = self._prepared()
        loads = self._balanced(loads, transpose)
        return self._centred(pinned.solve_many(loads, rtol=rtol, transpose=transpose), transpose)

    def gauged(self, u: Array) -> Array:
        self._prepared()
        return self._without(u, self._right, self._means)

    def reducible(self, defect: Array) -> Array:
        self._prepared()
        return self._without(defect, self._loads, self._basis)

    def require_balanced(self, u: Array, defect: Array, solution: Array) -> None:
        self._prepared()
        if not len(self._basis) or str(self.state.nullspace) == "balance":
            return
        load = self.multiply(self.state.freed(u.copy())) - defect
        terms = self.products.magnitudes(self.state.freed(np.abs(u) + np.abs(solution)))
        weights = np.abs(self._left)
        net = np.abs(self._dots(self._left, defect))
        net -= self.ROUNDING_LOAD * self._dots(weights, terms)
        whole = self._dots(weights, np.abs(load))
        imbalance = min(float(np.max(net[net > 0] / whole[net > 0], initial=0)), 1.0)
        if imbalance > self.WORST_IMBALANCE:
            raise InputError(
                f"The load is incompatible with the null space, so the PDE has no solution: "
                f"{imbalance:.0%} of it is not balanced. Sources and boundary fluxes, or forces "
                'and moments, must add up to zero. Correct them, or pass nullspace="balance" to '
                "cancel the net load by an evenly spread one, as an unknown load needs."
            )
        if imbalance > self.NOTABLE_IMBALANCE and not self._has_warned:
            self._has_warned = True
            if self.state.comm.rank == 0:
                warn(
                    f"The load is slightly incompatible with the null space: {imbalance:.1e} of it "
                    'is not balanced, and was removed. Pass nullspace="balance" if that is meant.'
                )

    def _dots(self, rows: Array, others: Array) -> Array:
        products = np.ascontiguousarray(rows @ others.T)
        self.state.comm.Allreduce(MPI.IN_PLACE, products)
        return products

    def _without(self, vectors: Array, directions: Array, tests: Array) -> Array:
        """Move a vector, or each row, along `directions` until it is orthogonal to `tests`."""
        if not len(tests):
            return vectors
        amounts = np.linalg.solve(self._dots(tests, directions), self._dots(tests, vectors))
        return vectors - amounts.T @ directions

    def _balanced(self, loads: Array, transpose: bool) -> Array:
        return self._without(loads, self._loads, self._right if transpose else self._left)

    def _centred(self, solutions: Array, transpose: bool) -> Array:
        return self._without(solutions, self._left if transpose else self._right, self._loads)

    def _prepared(self) -> LinearSolver:
        """Return the solver of the matrix with springs, brought up to date."""
        if self._pinned is not None and self._is_prepared:
            return self._pinned
        state = self.state
        if not np.isfinite(state.norm(self.multiply(self._probe))):
            raise SolverError(NOT_FINITE)
        right = self._null_vectors(transpose=False)
        left = right if self.symmetric else self._null_vectors(transpose=True)
        vectors = right if len(right) >= len(left) else left
        if not isinstance(state.nullspace, str) and not len(vectors):
            raise InputError(
                "The Functions in nullspace are not free modes of this PDE: adding one to the "
                'state changes the residual or a Dirichlet value. Try nullspace="auto".'
            )
        if self._pinned is None or not self._spanned_by(vectors):
            self._adopt(vectors)
        pinned = self._pin()
        self._right, self._left = (
            self._basis
            if self._spanned_by(null)
            else pinned.solve_many(self._pins, transpose=transpose)
            for null, transpose in ((right, False), (left, True))
        )
        self._is_prepared = True
        return pinned

    def _null_vectors(self, *, transpose: bool) -> Array:
        products, given = self.products, self.state.nullspace
        if not isinstance(given, np.ndarray):
            self._pieces = self._pieces or pieces_of(self.matrix, self.state)
            return null_vectors_among(
                products, self._rigid_modes, self._pieces, transpose=transpose
            )
        are_null = (is_null(products, z, self.GIVEN_ROUNDING, transpose=transpose) for z in given)
        return given if all(are_null) else given[:0]

    def _spanned_by(self, vectors: Array) -> bool:
        if len(vectors) != len(self._basis):
            return False
        rest = self._without(vectors, self._basis, self._basis)
        return self.state.norm(rest.ravel()) <= self.GIVEN_ROUNDING

    def _adopt(self, vectors: Array) -> None:
        """Take new null vectors: integrate them, and choose the entries that hold them."""
        state, self._basis = self.state, vectors
        self._means, self._pins = np.zeros_like(vectors), np.zeros_like(vectors)
        for layout, block in zip(state.layouts, state.slices, strict=True):
            used = np.flatnonzero(self._dots(np.abs(vectors[:, block]), np.ones(layout.owned_size)))
            if len(used):
                space, vector = layout.space, fem.Function(layout.space)
                form = compile_form(ufl.inner(vector, ufl.TestFunction(space)) * ufl.dx(space.mesh))
            for index in used:
                vector.x.array[:] = layout.with_ghosts(vectors[index, block])
                self._means[index, block] = layout.accumulate(fem.assemble_vector(form).array)
        self._loads = self._means * state.freed(np.ones(state.size))
        # Pivoting puts each spring where the vectors that remain move most, and the body is stiff.
        remaining = vectors * np.sqrt(self._stiffness())
        for k, pin in enumerate(self._pins):
            sizes = np.abs(remaining[k])
            best = state.comm.allgather(sizes.max(initial=0))
            if np.argmax(best) == state.comm.rank:
                pin[np.argmax(sizes)] = 1
            remaining[k + 1 :] = self._without(remaining[k + 1 :], remaining[k][None], pin[None])

    def _stiffness(self) -> Array:
        """The diagonal's size or, for a pressure, that of the Schur complement."""
        diagonal = self.products.diagonal
        if not on_any_rank(self.state.comm, not diagonal.all()):
            return diagonal
        softness = np.divide(1, np.sqrt(diagonal), out=np.zeros_like(diagonal), where=diagonal > 0)
        estimate = np.where(diagonal > 0, diagonal, self.products.magnitudes(softness) ** 2)
        return np.where(estimate > 0, estimate, 1.0)

    def _pin(self) -> LinearSolver:
        signed = self.matrix.getDiagonal()
        springs = self._pins.sum(axis=0) * self._stiffness()
        signed.array[:] = np.where(signed.array < 0, -springs, springs)
        if self._pinned is None:
            matrix = self.matrix.copy()
            matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
            matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATION_ERR, False)
        else:
            matrix = self._pinned.matrix
            matrix.zeroEntries()
            matrix.axpy(1.0, self.matrix, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        start = matrix.getOwnershipRange()[0]
        for entry in np.flatnonzero(springs):
            matrix.setValue(start + entry, start + entry, signed.array[entry], addv=True)
        matrix.assemble()
        signed.destroy()
        if self._pinned is None:
            self._pinned = LinearSolver(
                matrix, self.state, self._overrides, self._solves_per_matrix
            )
        self._pinned.matrix_changed(known_symmetric=self.symmetric)
        return self._pinned
