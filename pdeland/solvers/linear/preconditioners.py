"""Setting up a PETSc KSP: multigrid, or what the user chose."""

import itertools
import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

from pdeland.errors import InputError
from pdeland.solvers.communicators import admit
from pdeland.solvers.forms.state import State
from pdeland.solvers.linear.convergence import UpdateTest
from pdeland.solvers.linear.multigrid.hierarchy import (
    COARSEST_SIZE,
    LARGEST_GATHERED,
    prolongations,
)
from pdeland.solvers.petsc_arrays import ArrayCaller
from pdeland.spaces.base import Array

from petsc4py import PETSc

type Options = Mapping[str, object]

_PREFIXES = (f"pdeland{n}_" for n in itertools.count())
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


def _rigid_motions(state: State, matrix: PETSc.Mat) -> PETSc.NullSpace | None:
    layout = state.layouts[0]
    is_vector = 1 < layout.block_size == layout.space.mesh.geometry.dim
    if len(state.layouts) > 1 or not (is_vector and layout.has_points):
        return None
    points = layout.coordinates
    coordinates = matrix.createVecRight()
    coordinates.array[:] = points.ravel()
    return PETSc.NullSpace().createRigidBody(coordinates)


def _multigrid_options(ksp: PETSc.KSP, state: State, chosen: Options) -> dict[str, Any]:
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
    coarse: dict[str, Any] = {}
    if levels[-1].getSize()[1] > LARGEST_GATHERED:
        coarse = _SMOOTHER | {"pc_type": "gamg"}
    elif state.comm.size > 1:
        # Rank 0 has the whole level. PETSc's default would copy it, on new communicators.
        coarse = {"pc_type": "bjacobi", "sub_pc_type": "lu", "sub_pc_factor_shift_type": "inblocks"}
    # A user who changes the smoother means both sweeps.
    smoother = _SMOOTHER if chosen else _HALF_SMOOTHER
    return smoother | {"pc_mg_galerkin": "both"} | {f"mg_coarse_{k}": v for k, v in coarse.items()}


class ConfiguredKSP:
    """A KSP with its options, which PETSc reads as late as the first solve.

    Attributes:
        is_released: Whether the KSP was destroyed to make room for another.
    """

    is_direct, has_own_tolerance, is_released = True, False, False

    def __init__(self, matrix: PETSc.Mat) -> None:
        self.ksp = PETSc.KSP().create(matrix.comm)
        self.ksp.setOperators(matrix)
        self._prefix = next(_PREFIXES)
        self.ksp.setOptionsPrefix(self._prefix)
        self._call = ArrayCaller(matrix)
        self._unchecked: list[str] = []

    def _configure(self, options: Options) -> None:
        self._options = options
        self._with_options(self.ksp.setFromOptions)

    def _with_options(self, action: Callable[[], object]) -> None:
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

    def solve(self, load: Array, transpose: bool) -> Array:
        return self._call(self.ksp.solveTranspose if transpose else self.ksp.solve, load)

    def rate(self) -> float:
        """Return the last solve's gain per iteration, as a logarithm, or 0 if it is unknown."""
        return 0.0

    def release(self) -> None:
        self.is_released = True
        self.ksp.destroy()


class Krylov(ConfiguredKSP):
    """CG or GMRES under multigrid, but for what the user's options override."""

    def __init__(
        self, matrix: PETSc.Mat, state: State, symmetric: bool, overrides: Options
    ) -> None:
        super().__init__(matrix)
        chosen = {name.lstrip("-"): value for name, value in overrides.items()}
        self._unchecked, self._is_users = list(chosen), bool(chosen)
        if chosen:  # They may name a package that takes communicators.
            admit(self, state.comm)
        options = {
            "ksp_type": "cg" if symmetric else "gmres",
            "ksp_max_it": 10_000 if chosen else _MOST_ITERATIONS,
        }
        if chosen.get("pc_type") in (None, "mg", "gamg"):
            options |= _multigrid_options(self.ksp, state, chosen)
        self.has_own_tolerance = "ksp_rtol" in chosen or "ksp_atol" in chosen
        try:
            self._configure(options | chosen)
        except PETSc.Error as error:
            cause = str(error).splitlines()[-1].partition("] ")[2] or error
            raise InputError(f"PETSc does not accept petsc_options={chosen}: {cause}") from None
        self.is_direct = self.ksp.getType() == "preonly"
        self._test = None
        if self.ksp.getType() == "cg" and not chosen:
            self._test = UpdateTest()
            self.ksp.setNormType(PETSc.KSP.NormType.NONE)
            self.ksp.setConvergenceTest(self._test)
        self.ksp.setConvergenceHistory(2, reset=True)

    def attempt(self, load: Array, error: float, rtol: float) -> Array | None:
        """Return the last iterate, converged or not; None if PETSc gave up."""
        if not self.has_own_tolerance:
            # The error can be estimated only under multigrid.
            self.ksp.setTolerances(rtol, 0.0 if self._is_users else error)
        try:
            return self.solve(load, False)
        except PETSc.Error:
            return None

    def rate(self) -> float:
        steps, history = self.ksp.getIterationNumber(), self.ksp.getConvergenceHistory()
        if self._test:
            reduction, steps = self._test.reduction, steps - 1
        else:
            reduction = (
                self.ksp.getResidualNorm() / history[0] if len(history) and history[0] else 1
            )
        return -math.log(reduction) / steps if 0 < reduction < 1 else 0.0
