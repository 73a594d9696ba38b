"""Setting up a PETSc KSP: multigrid, or what the user chose."""

import math
from collections.abc import Callable

from pdeland._compat import petsc_complaint
from pdeland.errors import InputError, warn
from pdeland.solvers.communicators import admit
from pdeland.solvers.forms.state import State
from pdeland.solvers.linear.convergence import UpdateTest
from pdeland.solvers.linear.multigrid.hierarchy import (
    COARSEST_SIZE,
    LARGEST_GATHERED,
    prolongations,
)
from pdeland.solvers.linear.petsc_options import PREFIXES, Options, options_in_force
from pdeland.solvers.petsc_arrays import ArrayCaller
from pdeland.spaces.base import Array

from petsc4py import PETSc

_MOST_ITERATIONS = 200

_SMOOTHER: dict[str, object] = {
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


def _rigid_motions(state: State, matrix: PETSc.Mat) -> PETSc.NullSpace | None:
    layout = state.layouts[0]
    is_vector = 1 < layout.block_size == layout.space.mesh.geometry.dim
    if len(state.layouts) > 1 or not (is_vector and layout.has_points):
        return None
    points = layout.coordinates
    coordinates = matrix.createVecRight()
    coordinates.array[:] = points.ravel()
    return PETSc.NullSpace().createRigidBody(coordinates)


def _multigrid_options(ksp: PETSc.KSP, state: State, chosen: Options) -> dict[str, object]:
    levels = []
    if chosen.get("pc_type") in (None, "mg") and len(state.layouts) == 1:
        levels = prolongations(state.layouts[0], state.fixed)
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
    coarse: dict[str, object] = {}
    if levels[-1].getSize()[1] > LARGEST_GATHERED:
        coarse = _SMOOTHER | {"pc_type": "gamg"}
    elif state.comm.size > 1:
        # Rank 0 has the whole level. PETSc's default would copy it, on new communicators.
        coarse = {"pc_type": "bjacobi", "sub_pc_type": "lu", "sub_pc_factor_shift_type": "inblocks"}
    # A user who changes the smoother means both sweeps.
    smoother = _SMOOTHER if chosen else _HALF_SMOOTHER
    return smoother | {"pc_mg_galerkin": "both"} | {f"mg_coarse_{k}": v for k, v in coarse.items()}


class Krylov:
    """CG or GMRES under multigrid, but for what the user's options override."""

    def __init__(
        self, matrix: PETSc.Mat, state: State, symmetric: bool, overrides: Options
    ) -> None:
        self.ksp, self._prefix = PETSc.KSP().create(matrix.comm), next(PREFIXES)
        self.ksp.setOperators(matrix)
        self.ksp.setOptionsPrefix(self._prefix)
        self._call = ArrayCaller(matrix)
        chosen = {name.lstrip("-"): value for name, value in overrides.items()}
        self._unchecked, self._is_users = list(chosen), bool(chosen)
        if chosen:  # They may name a package that takes communicators.
            admit(self, state.comm)
        options: dict[str, object] = {
            "ksp_type": "cg" if symmetric else "gmres",
            "ksp_max_it": 10_000 if chosen else _MOST_ITERATIONS,
        }
        if chosen.get("pc_type") in (None, "mg", "gamg"):
            options |= _multigrid_options(self.ksp, state, chosen)
        self.has_own_tolerance = "ksp_rtol" in chosen or "ksp_atol" in chosen
        self._options = options | chosen
        try:
            self._with_options(self.ksp.setFromOptions)
        except PETSc.Error as error:
            cause = petsc_complaint(error)
            raise InputError(f"PETSc does not accept petsc_options={chosen}: {cause}") from None
        self.is_direct = self.ksp.getType() == "preonly"
        self._test = None
        if self.ksp.getType() == "cg" and not chosen:
            self._test = UpdateTest()
            self.ksp.setNormType(PETSc.KSP.NormType.NONE)
            self.ksp.setConvergenceTest(self._test)
        self.ksp.setConvergenceHistory(2, reset=True)

    def _with_options(self, action: Callable[[], object]) -> None:
        with options_in_force(self._prefix, self._options) as database:
            action()
            # Unlike the other methods, `used` does not add the prefix.
            self._unchecked = [n for n in self._unchecked if not database.used(self._prefix + n)]

    def set_up(self) -> None:
        """Build the preconditioner for the matrix as it is now, and keep it until the next call."""
        pc = self.ksp.getPC()
        pc.setReusePreconditioner(False)
        # PETSc reads some options only now.
        self._with_options(lambda: (pc.setUp(), self.ksp.setUp(), self.ksp.setUpOnBlocks()))
        pc.setReusePreconditioner(True)
        unused = [name for name in self._unchecked if "view" not in name]
        self._unchecked = []
        if unused and self.ksp.comm.rank == 0:
            warn(f"PETSc did not use these petsc_options: {unused}.")

    def solve(self, load: Array, error: float, rtol: float, transpose: bool = False) -> Array:
        """Return the last iterate, converged or not."""
        if not self.has_own_tolerance:
            # The error can be estimated only under multigrid.
            self.ksp.setTolerances(rtol, 0.0 if self._is_users else error)
        return self._call(self.ksp.solveTranspose if transpose else self.ksp.solve, load)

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
