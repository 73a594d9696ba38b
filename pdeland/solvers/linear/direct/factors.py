"""Direct solves, for one right-hand side or a stack of them."""

from pdeland.solvers.communicators import admit
from pdeland.solvers.forms.state import State
from pdeland.solvers.linear.cost_model import Method
from pdeland.solvers.linear.preconditioners import ConfiguredKSP, Options
from pdeland.spaces.base import Array

import numpy as np
from petsc4py import PETSc

# MUMPS's orderings. Minimum fill is found faster, and nested dissection pays in three dimensions.
_MINIMUM_FILL, _AUTOMATIC = 2, 7


def _options(method: Method, symmetric: bool, state: State) -> Options:
    options: dict[str, object] = {"ksp_type": "preonly", "pc_type": "lu"}
    if method == "factor":
        # Pivots have units, so no fixed threshold can call one zero.
        options |= {
            "pc_factor_mat_ordering_type": "nd",
            "pc_factor_zeropivot": np.finfo(float).tiny,
        }
    elif PETSc.Sys.hasExternalPackage("mumps"):
        space = state.layouts[0].space
        is_plain = len(state.layouts) == 1 and not space.ufl_element().is_mixed
        options |= {
            "pc_type": "cholesky" if symmetric else "lu",
            "pc_factor_mat_solver_type": "mumps",
            "mat_mumps_icntl_14": 100,
            "mat_mumps_icntl_7": _MINIMUM_FILL
            if is_plain and space.mesh.topology.dim < 3
            else _AUTOMATIC,
        }
    return options


class Factors(ConfiguredKSP):
    """A factorisation that is spread over the ranks as its matrix is."""

    def __init__(self, matrix: PETSc.Mat, state: State, method: Method, symmetric: bool) -> None:
        super().__init__(matrix)
        if method == "pivoted":
            admit(self, state.comm)
        self._configure(_options(method, symmetric, state))

    def solve_many(self, loads: Array, transpose: bool) -> Array:
        """Solve for each row."""
        matrix, solutions = self.ksp.getOperators()[0], np.empty(loads.shape)
        sizes = matrix.getSizes()[0], (PETSc.DECIDE, len(loads))
        stacks = [
            PETSc.Mat().createDense(sizes, array=rows.T, comm=matrix.comm)
            for rows in (np.ascontiguousarray(loads, dtype=float), solutions)
        ]
        try:
            (self.ksp.matSolveTranspose if transpose else self.ksp.matSolve)(*stacks)
        finally:
            for stack in stacks:
                stack.destroy()
        return solutions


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

    def solve(self, load: Array, transpose: bool) -> Array:
        whole = np.empty(self._ends[-1])
        self._comm.Allgatherv(np.ascontiguousarray(load), (whole, self._counts))
        return super().solve(whole, transpose)[self._own]

    def solve_many(self, loads: Array, transpose: bool) -> Array:
        """Solve for each row. Each rank takes some of the rows."""
        comm = self._comm
        ours = np.hstack(comm.alltoall(np.array_split(loads, comm.size)))
        solutions = super().solve_many(ours, transpose) if len(ours) else ours
        return np.vstack(comm.alltoall(np.hsplit(solutions, self._ends[1:-1])))
