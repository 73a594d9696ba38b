"""Direct solves with the matrix of a state, which the ranks share."""

from pdeland.solvers.communicators import admit
from pdeland.solvers.forms.state import State
from pdeland.solvers.linear.cost_model import Method
from pdeland.solvers.linear.direct.factorisation import Factorisation
from pdeland.solvers.linear.nullspace.singularity_check import SINGULAR
from pdeland.spaces.base import Array
from pdeland.spaces.collective import shared_errors

import numpy as np
from petsc4py import PETSc


class Factors(Factorisation):
    """A factorisation that is spread over the ranks as its matrix is."""

    is_direct = True

    def __init__(self, matrix: PETSc.Mat, state: State, method: Method, symmetric: bool) -> None:
        if is_pivoted := method == "pivoted":
            admit(self, state.comm)
        super().__init__(
            matrix,
            "symmetric" if symmetric else "general",
            f"{SINGULAR} (The direct solver failed: the matrix could not be factorised.)",
            by_mumps=is_pivoted,
            room=100,
            # Minimum fill is found faster, and nested dissection pays in three dimensions.
            minimum_fill=state.is_one_field and state.layouts[0].space.mesh.topology.dim < 3,
        )


class ReplicatedFactors(Factors):
    """Each rank factorises the whole of a small matrix, so that a solve is one exchange."""

    def __init__(self, matrix: PETSc.Mat, state: State, method: Method, symmetric: bool) -> None:
        self._distributed, self._comm = matrix, state.comm
        self._everything = PETSc.IS().createStride(state.global_size, comm=PETSc.COMM_SELF)
        self._whole = matrix.createSubMatrices(self._everything)
        self._ends = matrix.getOwnershipRanges()
        self._counts, self._own = np.diff(self._ends), slice(*matrix.getOwnershipRange())
        super().__init__(self._whole[0], state, method, symmetric)

    def set_up(self) -> None:
        self._distributed.createSubMatrices(self._everything, submats=self._whole)
        self._whole[0].stateIncrease()  # PETSc does not notice by itself that it has refilled it.
        super().set_up()

    def solve(self, load: Array, transpose: bool = False) -> Array:
        whole = np.empty(self._ends[-1])
        self._comm.Allgatherv(np.ascontiguousarray(load), (whole, self._counts))
        return super().solve(whole, transpose)[self._own]

    def solve_many(self, loads: Array, transpose: bool = False) -> Array:
        """Solve for each row. Each rank takes some of the rows."""
        comm = self._comm
        ours = np.hstack(comm.alltoall(np.array_split(loads, comm.size)))
        with shared_errors(comm):
            solutions = super().solve_many(ours, transpose) if len(ours) else ours
        return np.vstack(comm.alltoall(np.hsplit(solutions, self._ends[1:-1])))
