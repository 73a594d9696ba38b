"""Solves with one matrix and its transpose, under a preconditioner that is kept while it works."""

import logging
import math
from contextlib import suppress
from functools import cached_property

from pdeland.errors import SolverError
from pdeland.solvers.forms.state import State
from pdeland.solvers.linear.cost_model import CostModel, Method
from pdeland.solvers.linear.direct.factorisation import LinearSolveError, petsc_errors_as
from pdeland.solvers.linear.direct.factors import Factors, ReplicatedFactors
from pdeland.solvers.linear.direct_switch import DirectSolveSwitch
from pdeland.solvers.linear.matrix_products import MatrixProducts
from pdeland.solvers.linear.nullspace.singularity_check import SINGULAR, SingularityCheck
from pdeland.solvers.linear.petsc_options import Options
from pdeland.solvers.linear.preconditioners import Krylov
from pdeland.spaces.base import Array
from pdeland.spaces.collective import on_any_rank

import numpy as np
from petsc4py import PETSc

_LOG = logging.getLogger(__name__)
_MOST_DECADES = 140
TIGHT = 1e-13
_STALE_ITERATIONS = 40
# A solve whose true residual is above this fraction of the right-hand side has failed.
_WORST_RESIDUAL = 1e-5
# The relative errors that a factorisation may have: if there is another method, and if not.
_GOOD_ERROR, _WORST_ERROR = 1e-7, 1e-3
_REASONS = {
    value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if isinstance(value, int)
}
NOT_FINITE = (
    "The PDE has terms that are NaN or infinite. Check its coefficients, sources and boundary "
    "values, and bound the unknown if the form is undefined for some of its values."
)


class LinearSolver:
    """Solves A x = b and Aᵀ x = b for arrays of owned entries. Every method is collective.

    Unless the user chose the solver, one that fails hands over to a pivoted factorisation.

    Attributes:
        cycles: How many Krylov iterations the solves have taken.
        setups: How often a preconditioner has been built.
        has_nullspace: Whether the matrix may have null vectors, which `gauged` removes.
    """

    has_nullspace = False

    def __init__(
        self,
        matrix: PETSc.Mat,
        state: State,
        petsc_options: Options | None = None,
        solves_per_matrix: int = 2,
        *,
        methods: list[Method] | None = None,
    ) -> None:
        self.matrix, self.state, self._overrides = matrix, state, petsc_options or {}
        self._costs = CostModel(matrix, state)
        self._methods: list[Method] = methods or (
            ["multigrid"] if petsc_options else self._costs.methods(solves_per_matrix)
        )
        self._switch = DirectSolveSwitch(self._costs)
        self.products = MatrixProducts(matrix, state)
        self._probe = np.random.default_rng(state.comm.rank).uniform(0.5, 1.5, state.size)
        state.freed(self._probe)
        self.symmetric = True
        self.cycles = self.setups = 0
        self._backend: Krylov | Factors | None = None
        self._transposed: LinearSolver | None = None
        self._transposed_is_current = self._is_current = self._is_tested = False
        self._needs_setup = True
        self._best_rate = 0.0
        self._built_diagonal = np.zeros(0)

    @property
    def is_direct(self) -> bool:
        return self._backend.is_direct if self._backend else self._methods[0] != "multigrid"

    def multiply(self, vector: Array, *, transpose: bool = False) -> Array:
        return self.products.multiply(vector, transpose=transpose and not self.symmetric)

    def gauged(self, u: Array) -> Array:
        """Choose among the states that differ by a null vector. A regular matrix has none."""
        return u

    def reducible(self, defect: Array) -> Array:
        """Return a residual without the net load that no state can balance."""
        return defect

    def require_balanced(self, u: Array, defect: Array, solution: Array) -> None:
        """Refuse a net load, given the residual at some u, and the state that was found."""

    def matrix_changed(self, *, known_symmetric: bool = False) -> None:
        """Take note of new entries: are they still symmetric, and close to the old ones?"""
        self._transposed_is_current = self._is_current = self._is_tested = False
        self._switch.restart()
        self.products.refresh()
        skewed = drifted = False
        if self.symmetric and not known_symmetric:
            image = self.multiply(self._probe)
            with np.errstate(invalid="ignore"):
                skew = np.abs(image - self.products.multiply(self._probe, transpose=True))
            skewed = on_any_rank(
                self.state.comm, (skew > 1e-12 * (self.products.diagonal + np.abs(image))).any()
            )
        if not self._needs_setup:
            now, then = self.products.diagonal, self._built_diagonal
            drifted = on_any_rank(self.state.comm, (now > 2 * then).any() or (then > 2 * now).any())
        if skewed:
            self.symmetric, self._backend = False, None
        self._needs_setup |= skewed or drifted or self.is_direct

    def solve(
        self, rhs: Array, *, error: float = 0.0, rtol: float = TIGHT, transpose: bool = False
    ) -> Array:
        """Solve until the error's 2-norm is about `error`, or `rtol` of the solution's."""
        is_tight = error == 0 and rtol == TIGHT
        if self._switch.serves(is_tight=is_tight) and (
            (found := self._by_factors(rhs[None], transpose)) is not None
        ):
            return found[0]
        solver = self
        if transpose and not self.symmetric and not self.is_direct:
            solver, transpose = self._transposed_solver(), False
        before = solver.cycles
        solution = solver._solve(rhs, error, rtol, transpose)
        if not (self._overrides or self.is_direct):
            self._switch.record(solver.cycles - before, is_tight=is_tight)
        return solution

    def solve_many(self, loads: Array, *, rtol: float = TIGHT, transpose: bool = False) -> Array:
        """Solve for each row of `loads`, to `rtol` or better."""
        if not math.isfinite(self.state.norm(loads.ravel())):
            raise SolverError(NOT_FINITE)
        solutions: list[Array] = []
        for done, load in enumerate(loads):
            rest, found = loads[done:], None
            if isinstance(self._backend, Factors) and self._is_ready and len(loads) > 1:
                found = self._backend.solve_many(rest, transpose and not self.symmetric)
            elif self._switch.consider(len(rest)):
                found = self._by_factors(rest, transpose)
            if found is not None:
                return np.vstack([*solutions, found]) if solutions else found
            solutions.append(self.solve(load, rtol=rtol, transpose=transpose))
        return np.reshape(solutions, loads.shape)

    @property
    def _is_ready(self) -> bool:
        is_built = self._backend is not None and bool(self._backend.ksp)
        return is_built and self._is_tested and not self._needs_setup

    @cached_property
    def _factored(self) -> "LinearSolver":
        return LinearSolver(self.matrix, self.state, methods=["pivoted"])

    def _by_factors(self, loads: Array, transpose: bool) -> Array | None:
        """Solve with a factorisation that stands in for multigrid until the matrix changes."""
        if not self._switch.is_current:
            self._factored.matrix_changed(known_symmetric=self.symmetric)
            self._switch.is_current = True
        with suppress(SolverError):
            return self._factored.solve_many(loads, transpose=transpose)
        self._switch.close()
        return None

    def _solve(self, rhs: Array, error: float, rtol: float, transpose: bool) -> Array:
        size = self.state.norm(rhs)
        if not math.isfinite(size):
            raise SolverError(NOT_FINITE)
        methods = self._methods
        while True:
            try:
                if self._backend is not None and not self._backend.ksp:  # `admit` destroyed it.
                    self._backend = None
                if self._backend is None or self._needs_setup:
                    self._set_up()
                if not self._is_tested:
                    self._test_method()
                return self._iterate(rhs, size, error, rtol, transpose and not self.symmetric)
            except LinearSolveError as failure:
                _LOG.debug("The linear solver (%s) starts again: %s", self._methods[0], failure)
                self._needs_setup = True
                if self._is_current:
                    # If every method fails, the matrix is to blame, and the next starts afresh.
                    self._backend, untried = None, self._methods[1:]
                    self._methods = untried or methods
                    if not untried:
                        raise

    def _transposed_solver(self) -> "LinearSolver":
        # PETSc cannot transpose a Gauss-Seidel sweep, so the adjoint gets its own hierarchy.
        if self._transposed is None:
            flipped = self.matrix.transpose(PETSc.Mat())
            self._transposed = LinearSolver(flipped, self.state, self._overrides)
        elif not self._transposed_is_current:
            self.matrix.transpose(self._transposed.matrix)
        if not self._transposed_is_current:
            self._transposed.matrix_changed()
            self._transposed_is_current = True
        return self._transposed

    def _set_up(self) -> None:
        self._is_current, self._best_rate, self._built_diagonal = True, 0.0, self.products.diagonal
        comm, free = self.state.comm, self.state.freed(np.ones(self.state.size))
        row_sums = np.abs(self.multiply(free))
        # PETSc's multigrid crashes on entries whose products overflow or vanish.
        sizes = self.products.diagonal[self.products.diagonal > 0]
        is_extreme = (np.abs(np.log10(sizes)) > _MOST_DECADES).any()
        if on_any_rank(comm, is_extreme or not np.isfinite(row_sums).all()):
            raise SolverError(NOT_FINITE)
        if on_any_rank(comm, free.any()) and not on_any_rank(
            comm, (row_sums > 2e-15 * self.products.diagonal).any()
        ):
            raise SolverError(SINGULAR)
        if self._backend is None:
            self._backend = self._new_backend(self._methods[0])
        with petsc_errors_as("PETSc could not build the preconditioner"):
            self._backend.set_up()
        self._is_tested = False
        # A user's own solver may be slow, so it is put to this test only once.
        if not self._backend.is_direct and not (self._overrides and self.setups):
            self._test_uniqueness()
        self.setups += 1
        self._needs_setup = False

    def _new_backend(self, method: Method) -> Krylov | Factors:
        _LOG.debug("Linear solver for %d unknowns: %s", self.matrix.getSize()[0], method)
        if method == "multigrid":
            return Krylov(self.matrix, self.state, self.symmetric, self._overrides)
        kind = ReplicatedFactors if self._costs.replicates else Factors
        return kind(self.matrix, self.state, method, self.symmetric)

    def _test_uniqueness(self) -> None:
        """An iteration solves a singular system without a sign, if the load happens to fit."""
        assert isinstance(self._backend, Krylov)
        self._test_method()
        is_recovered = False
        with suppress(PETSc.Error):
            is_recovered = self._singularity.recovers(self._probe, self._backend.solve)
        if not (is_recovered or self._overrides):
            raise LinearSolveError("multigrid does not recover a known solution")

    @cached_property
    def _singularity(self) -> SingularityCheck:
        return SingularityCheck(self.products)

    def _test_method(self) -> None:
        """Try the method on a generic load, where a fault that the KSP cannot see will show."""
        assert self._backend is not None
        norm, probe = self.state.norm, self._probe
        if self._backend.is_direct:
            # A singular matrix factorises with a tiny pivot. Then a step of iterative refinement
            # is as large as the solution; unlike the residual, this does not depend on units.
            solution = self._iterate(probe, 1.0, 0.0, TIGHT, False)
            refinement = self._iterate(probe - self.multiply(solution), 1.0, 0.0, TIGHT, False)
            last_resort = len(self._methods) == 1 and not self._overrides
            allowed = _WORST_ERROR if last_resort else _GOOD_ERROR
            if not norm(refinement) <= allowed * norm(solution):
                raise LinearSolveError(self._explain("its solution has hardly a correct digit"))
        else:
            self._singularity.refuse_rigid_null_vectors()
            if not (self.symmetric or self._overrides):
                # Under strong advection the cycle blows up, and GMRES then misjudges its error.
                cycled = self.products.call(self._backend.ksp.getPC().apply, self.multiply(probe))
                if not norm(cycled - probe) <= norm(probe):
                    raise LinearSolveError("multigrid is unstable for this matrix")
        self._is_tested = True

    def _iterate(
        self, rhs: Array, size: float, error: float, rtol: float, transpose: bool
    ) -> Array:
        assert self._backend is not None
        if size == 0:
            return np.zeros_like(rhs)
        if isinstance(self._backend, Factors):
            self.cycles += 1
            return self._backend.solve(rhs, transpose)
        ksp, direct = self._backend.ksp, self._backend.is_direct
        limit, wanted = ksp.max_it, TIGHT if self._overrides else rtol
        if not (self._is_current or self._overrides):
            ksp.max_it = _STALE_ITERATIONS
        try:
            with petsc_errors_as("PETSc failed in a linear solve"):
                solution = self._backend.solve(rhs, error, wanted, transpose)
        finally:
            ksp.max_it = limit
        steps, reason = ksp.getIterationNumber(), ksp.getConvergedReason()
        self.cycles += steps
        if reason < 0:
            raise LinearSolveError(
                self._explain(f"it stopped with {_REASONS[reason]} after {steps} iterations")
            )
        if not direct and (self._overrides or (error == 0 and rtol == TIGHT)):
            left = self.state.norm(self.multiply(solution, transpose=transpose) - rhs) / size
            if not left <= (0.5 if self._backend.has_own_tolerance else _WORST_RESIDUAL):
                raise LinearSolveError(self._explain(f"it left {left:.1e} of the residual"))
        if steps >= 3 and not direct and (rate := self._backend.rate()):
            # A new preconditioner is due once an iteration gains much less than it used to.
            self._best_rate = self._best_rate or rate
            self._needs_setup |= not self._is_current and rate < 0.6 * self._best_rate
        return solution

    def _explain(self, symptom: str) -> str:
        if not self._overrides:
            return f"{SINGULAR} (The direct solver failed: {symptom}.)"
        return (
            f"The linear solver chosen by petsc_options={dict(self._overrides)} did not converge: "
            f"{symptom}. Allow more iterations, or leave the options out. If that does not help, "
            "the problem may be singular."
        )
