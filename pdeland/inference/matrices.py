"""Checking a covariance matrix that a user gives."""

from typing import Any

from pdeland.errors import InputError
from pdeland.spaces.arrays import real_array

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, splu

# Asymmetry and negative eigenvalues up to this share of the correlations are rounding.
_ROUNDING = 1e-6


def _is_semidefinite(correlations: Any) -> bool:
    shift = _ROUNDING * sp.eye_array(correlations.shape[0])
    try:
        if not sp.issparse(correlations):
            return bool(np.linalg.cholesky(correlations + shift.toarray()).size)
        options = {"SymmetricMode": True}
        found = splu(sp.csc_array(correlations + shift), "MMD_AT_PLUS_A", 0, options=options)
        return bool((found.U.diagonal() > 0).all())
    except (np.linalg.LinAlgError, RuntimeError):
        return False


def checked_covariance(given: object, name: str) -> Any:
    """Return a copy of a symmetric positive semidefinite matrix, or refuse it."""
    matrix: Any = given
    if not isinstance(given, LinearOperator):
        matrix = sp.csr_array(given, dtype=float) if sp.issparse(given) else real_array(given, name)
    if len(matrix.shape) != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        raise InputError(f"{name} must be a square matrix, but it has the shape {matrix.shape}.")
    if isinstance(matrix, LinearOperator):
        probes = np.random.default_rng(0).standard_normal((matrix.shape[0], 4))
        checked = probes.T @ (matrix @ probes)
    else:
        checked = matrix = matrix.copy()
    if not np.isfinite(checked.data if sp.issparse(checked) else checked).all():
        raise InputError(f"{name} has entries that are NaN or infinite.")
    variances = np.abs(checked.diagonal())
    inverse = sp.diags_array(np.where(variances > 0, variances, 1.0) ** -0.5)
    correlations = inverse @ checked @ inverse
    if abs(correlations - correlations.T).max() > _ROUNDING:
        raise InputError(f"{name} must be symmetric. Is it a factor, and not the covariance?")
    if not _is_semidefinite(correlations):
        raise InputError(f"{name} has a negative eigenvalue, so it is no covariance. Check it.")
    return matrix
