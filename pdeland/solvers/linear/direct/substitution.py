"""A sparse LDLᵀ factorisation that substitutes for many right-hand sides in one pass."""

from pdeland.solvers.c_kernels import compiled
from pdeland.spaces.base import Array

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

# W right-hand sides lie side by side in `x`, so that each entry of L is read once for all.
_WIDTH = 16
_SOURCE = """void solve(long size, long count, const int *starts, const int *below, const double *l,
    const double *pivots, const int *places, const double *given, double *result, double *x) {
  for (long first = 0; first < count; first += W) {
    long used = count - first < W ? count - first : W;
    for (long i = 0; i < size; i++)
      for (long w = 0; w < W; w++)
        x[places[i] * (long)W + w] = w < used ? given[(first + w) * size + i] : 0;
    for (long j = 0; j < size; j++) {
      double own[W];
      for (int w = 0; w < W; w++) own[w] = x[j * W + w];
      for (int k = starts[j]; k < starts[j + 1]; k++) {
        double factor = l[k], *other = x + below[k] * (long)W;
        for (int w = 0; w < W; w++) other[w] -= factor * own[w];
      }
    }
    for (long j = size - 1; j >= 0; j--) {
      double own[W];
      for (int w = 0; w < W; w++) own[w] = x[j * W + w] / pivots[j];
      for (int k = starts[j]; k < starts[j + 1]; k++) {
        const double factor = l[k], *other = x + below[k] * (long)W;
        for (int w = 0; w < W; w++) own[w] -= factor * other[w];
      }
      for (int w = 0; w < W; w++) x[j * W + w] = own[w];
    }
    for (long i = 0; i < size; i++)
      for (long w = 0; w < used; w++) result[(first + w) * size + i] = x[places[i] * (long)W + w];
  }
}"""


class BlockFactor:
    """Solves with a symmetric definite matrix, for a stack of rows.

    Attributes:
        is_available: False if there is no kernel, or if the matrix needed pivoting.
    """

    def __init__(self, matrix: sp.sparray) -> None:
        self._kernel = compiled(_SOURCE, W=_WIDTH)
        options = {"SymmetricMode": True}
        found = splu(sp.csc_array(matrix), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
        lower = sp.csc_array(sp.tril(found.L, -1, format="csc"))
        pattern = lower.indptr, lower.indices
        starts, below, places = (a.astype(np.int32) for a in (*pattern, found.perm_c))
        self._factor = starts, below, lower.data, (pivots := found.U.diagonal()), places
        is_symmetric = np.array_equal(found.perm_r, found.perm_c) and (pivots > 0).all()
        self.is_available = bool(self._kernel and is_symmetric)

    def __call__(self, rows: Array) -> Array:
        assert self._kernel is not None
        given, result = np.ascontiguousarray(rows, dtype=float), np.empty(rows.shape)
        work = np.empty(rows.shape[1] * _WIDTH)
        self._kernel("solve", *rows.shape[::-1], *self._factor, given, result, work)
        return result
