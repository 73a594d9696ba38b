"""Setting up a PETSc KSP: multigrid, or a factorisation."""

import itertools
import math
import warnings
from collections.abc import Mapping
from typing import Any, Literal

from pdeland.errors import InputError
from pdeland.solvers.convergence import UpdateTest
from pdeland.solvers.hierarchy import COARSEST_SIZE, prolongations
from pdeland.solvers.state import State

import numpy as np
from petsc4py import PETSc

# "factor" is PETSc's own factorisation: quick, but serial and without pivoting.
type Method = Literal["multigrid", "factor", "pivoted"]

_PREFIXES = (f"pdeland{n}_" for n in itertools.count())
_SMALL_SIZE = 1000
# Factorising pays from this many solves with one matrix, up to these sizes in 2-D and 3-D.
_MANY_SOLVES = 12
_LARGEST_FACTORED = {2: 300_000, 3: 20_000}
_LARGEST_COARSE_FACTOR = 10_000
_MOST_ITERATIONS = 200

_SMOOTHER = {
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}
# A forward sweep on the way down and a backward one on the way up: symmetric, at half the cost.
_HALF_SMOOTHER = (
    _SMOOTHER
    | {name.replace("levels", "levels_up"): value for name, value in _SMOOTHER.items()}
    | {
        "pc_mg_distinct_smoothup": None,
        "mg_levels_pc_sor_local_forward": None,
        "mg_levels_up_pc_sor_local_backward": None,
        "mg_levels_up_ksp_norm_type": "none",
    }
)


def methods_for(state: State, solves_per_matrix: int) -> list[Method]:
    """Return the methods to try, in order."""
    space = state.layouts[0].space
    dimension = space.mesh.topology.dim
    if len(state.layouts) > 1 or space.ufl_element().is_mixed:
        first: list[Method] = ["factor"] if solves_per_matrix >= _MANY_SOLVES else []
    elif (
        dimension == 1
        or state.global_size <= _SMALL_SIZE
        or (solves_per_matrix >= _MANY_SOLVES and state.global_size <= _LARGEST_FACTORED[dimension])
    ):
        first = ["factor"]
    else:
        first = ["multigrid"]
    return [m for m in (*first, "pivoted") if m != "factor" or state.comm.size == 1]


def _rigid_motions(state: State, matrix: PETSc.Mat) -> PETSc.NullSpace | None:
    layout = state.layouts[0]
    points = layout.coordinates
    if len(state.layouts) > 1 or not 1 < layout.block_size == points.shape[1]:
        return None
    coordinates = matrix.createVecRight()
    coordinates.array[:] = points.ravel()
    return PETSc.NullSpace().createRigidBody(coordinates)


def _multigrid_options(ksp: PETSc.KSP, state: State, chosen: Mapping[str, Any]) -> dict[str, Any]:
    levels = []
    if chosen.get("pc_type") in (None, "mg") and len(state.layouts) == 1:
        levels = list(prolongations(state.layouts[0], state.fixed))
    if not levels:
        matrix = ksp.getOperators()[0]
        if (motions := _rigid_motions(state, matrix)) is not None:
            matrix.setNearNullSpace(motions)
        return _SMOOTHER | {
            "pc_type": "gamg",
            "pc_gamg_coarse_eq_limit": min(COARSEST_SIZE, max(10, state.global_size // 20)),
            "pc_gamg_threshold": 0.01,
            "pc_gamg_reuse_interpolation": False,
        }
    pc = ksp.getPC()
    pc.setType("mg")
    pc.setMGLevels(len(levels) + 1)
    for level, interpolation in enumerate(reversed(levels), start=1):
        pc.setMGInterpolation(level, interpolation)
    large = levels[-1].getSize()[1] > _LARGEST_COARSE_FACTOR
    coarse = {f"mg_coarse_{k}": v for k, v in (_SMOOTHER | {"pc_type": "gamg"}).items()}
    # A user who changes the smoother means both sweeps.
    smoother = _SMOOTHER if chosen else _HALF_SMOOTHER
    return smoother | {"pc_mg_galerkin": "both"} | (coarse if large else {})


def _factor_options(method: Method, symmetric: bool) -> dict[str, Any]:
    options: dict[str, Any] = {"ksp_type": "preonly", "pc_type": "lu"}
    if method == "factor":
        # Pivots have units, so no fixed threshold can call one zero.
        options |= {
            "pc_factor_mat_ordering_type": "nd",
            "pc_factor_zeropivot": np.finfo(float).tiny,
        }
    elif PETSc.Sys.hasExternalPackage("mumps"):
        options |= {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 100}
        options["pc_type"] = "cholesky" if symmetric else "lu"
    return options


class Krylov:
    """A KSP with its options, which PETSc reads as late as the first solve."""

    def __init__(
        self,
        matrix: PETSc.Mat,
        state: State,
        method: Method,
        symmetric: bool,
        overrides: Mapping[str, Any],
    ) -> None:
        self.ksp = PETSc.KSP().create(state.comm)
        self.ksp.setOperators(matrix)
        self._prefix = next(_PREFIXES)
        self.ksp.setOptionsPrefix(self._prefix)
        self._unchecked = [name.lstrip("-") for name in overrides]
        chosen = dict(zip(self._unchecked, overrides.values(), strict=True))
        if method != "multigrid":
            self._options = _factor_options(method, symmetric)
        else:
            self._options = {"ksp_type": "cg" if symmetric else "gmres"}
            self._options["ksp_max_it"] = 10_000 if chosen else _MOST_ITERATIONS
            if chosen.get("pc_type") in (None, "mg", "gamg"):
                self._options |= _multigrid_options(self.ksp, state, chosen)
        self._options |= chosen
        self.has_own_tolerance = "ksp_rtol" in chosen or "ksp_atol" in chosen
        try:
            self._with_options(self.ksp.setFromOptions)
        except PETSc.Error as error:
            cause = str(error).splitlines()[-1].partition("] ")[2] or error
            raise InputError(f"PETSc does not accept petsc_options={chosen}: {cause}") from None
        self.is_direct = self.ksp.getType() == "preonly"
        self._test = None
        if self.ksp.getType() == "cg" and not chosen:
            self._test = UpdateTest(state.comm)
            self.ksp.setNormType(PETSc.KSP.NormType.NONE)
            self.ksp.setConvergenceTest(self._test)
        self.ksp.setConvergenceHistory(2, reset=True)

    def rate(self) -> float:
        """Return the last solve's gain per iteration, as a logarithm, or 0 if it is unknown."""
        steps, history = self.ksp.getIterationNumber(), self.ksp.getConvergenceHistory()
        if self._test:
            reduction, steps = self._test.reduction, steps - 1
        else:
            reduction = (
                self.ksp.getResidualNorm() / history[0] if len(history) and history[0] else 1
            )
        return -math.log(reduction) / steps if 0 < reduction < 1 else 0.0

    def _with_options(self, action: Any) -> None:
        database = PETSc.Options(self._prefix)
        for name, value in self._options.items():
            database[name] = value
        try:
            action()
            # Unlike the other methods, `used` does not add the prefix.
            self._unchecked = [n for n in self._unchecked if not database.used(self._prefix + n)]
        finally:
            for name in self._options:
                del database[name]

    def set_up(self) -> None:
        """Build the preconditioner for the matrix as it is now, and keep it until the next call."""
        pc = self.ksp.getPC()
        pc.setReusePreconditioner(False)
        self._with_options(lambda: (pc.setUp(), self.ksp.setUp(), self.ksp.setUpOnBlocks()))
        pc.setReusePreconditioner(True)
        unused = [name for name in self._unchecked if "view" not in name]
        self._unchecked = []
        if unused and self.ksp.comm.rank == 0:
            warnings.warn(f"PETSc did not use these petsc_options: {unused}.", stacklevel=2)
