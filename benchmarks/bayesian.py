"""A tuned Bayesian inversion by dense algebra, which shares no code with `invert`.

The prior's covariance is a multiple of A⁻¹MA⁻¹, where A = M + ℓ²K is made of the mass and stiffness
matrices. That is a Matérn field, as in hIPPYlib's bi-Laplacian prior. The marginal likelihood
chooses its length ℓ, its size, whether A has the Robin term that evens out the variance at the
boundary, and whether its mean is the start or the constant that fits best.
"""

import itertools
from collections.abc import Callable
from typing import Any

import pdeland as pl

import numpy as np
import scipy.linalg
import scipy.sparse as sp
import ufl
from dolfinx import fem
from scipy.optimize import minimize_scalar
from scipy.sparse.linalg import splu

LENGTHS = (0.025, 0.05, 0.1, 0.2, 0.4, 0.8)
ROBIN = (0.0, 1 / 1.42)
_TUNINGS, _STEPS = 4, 5
# The prior is tuned on so many of the best-determined combinations of the readings.
_MOST_TUNED = 450


class _Inversion:
    def __init__(self, F: Any, data: np.ndarray, std: float) -> None:
        self.F, self.data, self.std = F, data, std
        V = F.domain.function_space
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        forms = u * v * ufl.dx, ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx, u * v * ufl.ds
        self.M, K, B = (sp.csc_array(fem.assemble_matrix(fem.form(f)).to_scipy()) for f in forms)
        pairs = itertools.product(LENGTHS, ROBIN)
        self.matrices = [sp.csc_array(self.M + n**2 * K + robin * n * B) for n, robin in pairs]

    def misfit(self, x: np.ndarray) -> float:
        if not self.F.is_linear and np.abs(x).max() > 50:
            return np.inf
        try:
            return float(np.sum((self.F.tangent(x).value - self.data) ** 2)) / self.std**2
        except pl.SolverError:
            return np.inf

    def best_constant(self) -> np.ndarray:
        """Return the start, moved by the constant that fits best if the readings care."""
        start = self.F.start()
        found = minimize_scalar(lambda c: np.log(self.misfit(start + c)), bounds=(-45, 45))
        shifts = [found.x, *np.linspace(-12, 12, 25)]
        best = min(shifts, key=lambda c: self.misfit(start + c))
        return start + best * (self.misfit(start + best) < self.misfit(start) * 0.99)

    def linearised(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return J and b for which |Jz − b|² is the linearised misfit, up to a constant."""
        tangent, count = self.F.tangent(x), len(self.data)
        if count < len(x):
            J = tangent.adjoints(np.eye(count)) * self.F.domain.weights / self.std
        else:
            J = tangent.derivatives(np.eye(len(x))).T / self.std
        both = np.column_stack([J, (self.data - tangent.value) / self.std + J @ x])
        if count > len(x):
            both = np.linalg.qr(both, mode="r")[:-1]
        return both[:, :-1], both[:, -1]

    def tuned(
        self, J: np.ndarray, b: np.ndarray, means: list[np.ndarray]
    ) -> tuple[np.ndarray, sp.csc_array, float]:
        """Return the mean, the A and the size that have the greatest marginal likelihood."""
        if len(b) > _MOST_TUNED:
            half = splu(self.matrices[2]).solve(np.ascontiguousarray(J.T))
            leading = np.linalg.eigh(half.T @ (self.M @ half))[1][:, -_MOST_TUNED:].T
            J, b = leading @ J, leading @ b
        found = []
        for A in self.matrices:
            half = splu(A).solve(np.ascontiguousarray(J.T))
            values, vectors = np.linalg.eigh(half.T @ (self.M @ half))
            sizes = np.logspace(-1, 14, 151) / values[-1]
            variances = np.outer(sizes, np.maximum(values, 0)) + 1
            for mean in means:
                along = (b - J @ mean) @ vectors
                scores = np.sum(along**2 / variances + np.log(variances), axis=1)
                found.append((scores.min(), mean, A, sizes[scores.argmin()]))
        return min(found, key=lambda each: each[0])[1:]

    def mode(self) -> np.ndarray:
        x = self.best_constant()
        means, solve_mass = [self.F.start(), x], splu(self.M).solve
        J, b = self.linearised(x)
        for _ in range(1 if self.F.is_linear else _TUNINGS):
            mean, A, size = self.tuned(J, b, means)
            solve = splu(A).solve

            def objective(z: np.ndarray, mean: Any = mean, A: Any = A, size: float = size) -> float:
                image = A @ (z - mean)
                return self.misfit(z) + image @ solve_mass(image) / size

            for step in range(_STEPS):
                spread = size * solve(self.M @ solve(np.ascontiguousarray(J.T)))
                weights = scipy.linalg.solve(J @ spread + np.eye(len(b)), b - J @ mean)
                x, gain = _line_search(objective, x, mean + spread @ weights - x)
                if self.F.is_linear or (gain < 0.5 and step == 0):
                    return x
                if gain < 0.5:
                    break
                J, b = self.linearised(x)
        return x


def _line_search(
    objective: Callable[[np.ndarray], float], x: np.ndarray, step: np.ndarray
) -> tuple[np.ndarray, float]:
    before = objective(x)
    for share in 0.5 ** np.arange(15):
        if (after := objective(x + share * step)) < before:
            return x + share * step, before - after
    return x, 0.0


def posterior_mode(F: Any, data: np.ndarray, std: float, lower: float | None = None) -> np.ndarray:
    """Return the mode by Gauss–Newton steps, which tune the prior. It is cut off at the bound."""
    mode = _Inversion(F, data, std).mode()
    return mode if lower is None else np.maximum(mode, lower)
