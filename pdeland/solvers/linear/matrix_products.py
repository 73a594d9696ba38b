"""A state's matrix applied to arrays of owned entries, and the scale of its rounding errors."""

from functools import cached_property

from pdeland.solvers.forms.state import State
from pdeland.solvers.petsc_arrays import ArrayCaller, petsc_matrix, rows_of
from pdeland.spaces.base import Array

import numpy as np
from petsc4py import PETSc


class MatrixProducts:
    """Every method is collective.

    Attributes:
        diagonal: The absolute values on the diagonal, as of the last `refresh`.
    """

    def __init__(self, matrix: PETSc.Mat, state: State) -> None:
        self.matrix, self.state, self.call = matrix, state, ArrayCaller(matrix)
        self.diagonal = np.zeros(state.size)

    def refresh(self) -> None:
        """Take note of new entries."""
        vars(self).pop("_absolute", None)
        self.diagonal = self.call(lambda _, out: self.matrix.getDiagonal(out), self.diagonal)
        np.abs(self.diagonal, out=self.diagonal)

    def multiply(self, vector: Array, *, transpose: bool = False) -> Array:
        return self.call(self.matrix.multTranspose if transpose else self.matrix.mult, vector)

    def magnitudes(self, vector: Array, *, transpose: bool = False) -> Array:
        """Return the size of the terms in each entry of `multiply`, for a vector ≥ 0."""
        if self.state.is_one_field:
            return self.diagonal * vector
        action = self._absolute.multTranspose if transpose else self._absolute.mult
        sizes = self.call(action, vector)
        # Between two fields a whole row can be rounding, so its neighbours count as well.
        return sizes + self.call(action, sizes / np.where(self.diagonal, self.diagonal, np.inf))

    @cached_property
    def _absolute(self) -> PETSc.Mat:
        return petsc_matrix(abs(rows_of(self.matrix)), self.state.size, self.state.comm)
