"""What a user would do without pdeland: a DOLFINx script, or dolfinx-adjoint. One rank."""

from typing import Any, Protocol

import numpy as np
import scipy.optimize
import ufl
from cases import ETA, GAMMA, MAX_STEP, NOISE_LEVEL, TAU, Case
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from ufl import dx

SOLVERS: dict[str, dict[str, Any]] = {
    "gamg": {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-8},
    "mumps": {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"},
}
_NEWTON = {"snes_rtol": 1e-8, "snes_atol": 1e-13, "snes_error_if_not_converged": True}


class Misfit(Protocol):
    case: Case

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """Return ‖r‖, and the assembled derivative of ½‖r‖²."""


def _forward(library: Any, case: Case, options: dict[str, Any], **extra: Any) -> Any:
    common = {"bcs": case.bcs, "petsc_options_prefix": "forward_", **extra}
    if not case.is_linear:
        return library.NonlinearProblem(
            case.residual(case.u), case.u, petsc_options=options | _NEWTON, **common
        )
    a, load = ufl.system(case.residual(ufl.TrialFunction(case.space)))
    return library.LinearProblem(a, load, u=case.u, petsc_options=options, **common)


class Script:
    """A forward problem, a hand-derived adjoint problem and an assembled gradient."""

    def __init__(self, model: str, domain: mesh.Mesh, data: np.ndarray, solver: str) -> None:
        self.case = case = Case(model, domain)
        y, p, v = fem.Function(case.space), fem.Function(case.space), ufl.TestFunction(case.space)
        y.x.array[:] = data
        residual = case.residual(case.u)
        self._forward = _forward(petsc, case, SOLVERS[solver])
        self._adjoint = petsc.LinearProblem(
            ufl.adjoint(ufl.derivative(residual, case.u)),
            (y - case.u) * v * dx,
            u=p,
            bcs=[fem.dirichletbc(0.0, case.boundary, case.space)],
            petsc_options=SOLVERS[solver],
            petsc_options_prefix="adjoint_",
        )
        self._square = fem.form((case.u - y) ** 2 * dx)
        self._gradient = fem.form(ufl.derivative(ufl.replace(residual, {v: p}), case.x, v))

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        self.case.x.x.array[:] = x
        self._forward.solve()
        self._adjoint.solve()
        return np.sqrt(fem.assemble_scalar(self._square)), fem.assemble_vector(
            self._gradient
        ).array.copy()


class DolfinxAdjoint:
    """A taped forward problem and its reduced functional."""

    def __init__(self, model: str, domain: mesh.Mesh, data: np.ndarray, solver: str) -> None:
        import dolfinx_adjoint
        import pyadjoint

        self.case = case = Case(model, domain, dolfinx_adjoint.Function)
        y, self._trial = (dolfinx_adjoint.Function(case.space) for _ in range(2))
        y.x.array[:] = data
        self._problem = _forward(
            dolfinx_adjoint, case, SOLVERS[solver], adjoint_petsc_options=SOLVERS[solver]
        )
        self._problem.solve()
        misfit = dolfinx_adjoint.assemble_scalar(0.5 * (case.u - y) ** 2 * dx)
        self._functional = pyadjoint.ReducedFunctional(misfit, pyadjoint.Control(case.x))

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        self._trial.x.array[:] = x
        value = float(self._functional(self._trial))
        derivative = self._functional.derivative()
        return np.sqrt(2 * value), getattr(derivative, "x", derivative).array.copy()


ALTERNATIVES = {"script": Script, "dolfinx-adjoint": DolfinxAdjoint}


def lumped_masses(case: Case) -> np.ndarray:
    return fem.assemble_vector(fem.form(ufl.TestFunction(case.space) * dx)).array.copy()


def rule_3_step(misfit: Misfit, masses: np.ndarray, xi: np.ndarray) -> float:
    """Take one step of the paper's Rule 3 in place, and return the residual before it."""
    residual, derivative = misfit(np.maximum(xi, 0))
    gradient = derivative / masses
    margin = ((1 - ETA) * residual - (1 + ETA) * NOISE_LEVEL) * residual
    xi -= min(GAMMA * margin / (gradient @ derivative), MAX_STEP) * gradient
    return residual


class _Fitted(Exception):
    pass


def bounded_lbfgs(misfit: Misfit, masses: np.ndarray) -> tuple[np.ndarray, int]:
    """Run L-BFGS-B to the discrepancy, in a variable whose Euclidean norm is the L² norm."""
    roots, evaluations = np.sqrt(masses), 0

    def objective(z: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal evaluations
        evaluations += 1
        residual, derivative = misfit(z / roots)
        if residual <= TAU * NOISE_LEVEL:
            raise _Fitted(z / roots)
        return (residual / NOISE_LEVEL) ** 2 / 2, derivative / roots / NOISE_LEVEL**2

    try:
        bounds = scipy.optimize.Bounds(0, np.inf)
        options = {"ftol": 0, "gtol": 0, "maxiter": 500}
        scipy.optimize.minimize(
            objective, 0 * roots, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
    except _Fitted as fitted:
        return fitted.args[0], evaluations
    raise RuntimeError("L-BFGS-B stopped above the noise level.")
