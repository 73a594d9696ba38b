"""A parameter tensor whose cells all combine the same few element tensors.

On straight cells with constant factors, the element tensor of cell c is

    E[c, k, j, i] = Σ shapes[c, r] mixing[q, k] reference[r, q, j, i]

for the parameter k, the trial function j and the test function i. A mass term needs one number for
each cell. So this reads a fraction of the memory that the sparse tensor does.
"""

from collections.abc import Iterable, Sequence

from pdeland.solvers.assembly.cached_forms import Pattern
from pdeland.solvers.c_kernels import compiled
from pdeland.spaces.base import Array

import numpy as np

_SOURCE = """
void locate(long cells, const int *rows, const int *columns, const int *starts,
    const int *indices, int *slots) {
  for (long c = 0; c < cells; c++, rows += NI, columns += NJ)
    for (int j = 0; j < NJ; j++)
      for (int i = 0; i < NI; i++) {
        int slot = starts[rows[i]], end = starts[rows[i] + 1];
        while (slot < end && indices[slot] != columns[j]) slot++;
        *slots++ = slot < end ? slot : -1;
      }
}
void entries(long cells, const int *slots, const int *nodes, const double *restrict shapes,
    const double *restrict mixing, const double *restrict reference, const double *restrict x,
    double *restrict out) {
  for (long c = 0; c < cells; c++, slots += NI * NJ, nodes += NK, shapes += NR) {
    double element[NI * NJ] = {0};
    for (int q = 0; q < NQ; q++) {
      double mixed = 0;
      for (int k = 0; k < NK; k++) mixed += mixing[q * NK + k] * x[nodes[k]];
      for (int r = 0; r < NR; r++)
        for (int m = 0; m < NI * NJ; m++)
          element[m] += mixed * shapes[r] * reference[(r * NQ + q) * NI * NJ + m];
    }
    for (int m = 0; m < NI * NJ; m++) out[slots[m]] += element[m];
  }
}
void gradient(long cells, const int *rows, const int *columns, const int *nodes,
    const double *restrict shapes, const double *restrict mixing, const double *restrict flipped,
    const double *restrict left, const double *restrict right, double *restrict out) {
  for (long c = 0; c < cells; c++, rows += NI, columns += NJ, nodes += NK, shapes += NR) {
    double sums[NR * NQ] = {0}, mixed[NQ] = {0};
    for (int j = 0; j < NJ; j++)
      for (int i = 0; i < NI; i++) {
        double product = left[rows[i]] * right[columns[j]];
        for (int s = 0; s < NR * NQ; s++) sums[s] += product * flipped[(j * NI + i) * NR * NQ + s];
      }
    for (int r = 0; r < NR; r++)
      for (int q = 0; q < NQ; q++) mixed[q] += shapes[r] * sums[r * NQ + q];
    for (int k = 0; k < NK; k++) {
      double sum = 0;
      for (int q = 0; q < NQ; q++) sum += mixing[q * NK + k] * mixed[q];
      out[nodes[k]] += sum;
    }
  }
}
"""
_ROUNDING = 1e-14
_WORST_ERROR = 1e-13  # Of any cell's element tensor, relative to its size.
_SAMPLES, _CHUNK = 1009, 4096
# With more terms for each parameter of a cell, the arithmetic costs more than the memory saves.
_MOST_TERMS = 2


def without_copies(slices: Iterable[Array]) -> list[Array]:
    """List the slices, holding equal ones once. Those of a diffusion term on P1 are all equal."""
    kept: list[Array] = []
    for own in slices:
        spans = (slice(start, start + _CHUNK) for start in range(0, len(own), _CHUNK))
        is_copy = kept and all(np.allclose(own[s], kept[-1][s], _ROUNDING, 0) for s in spans)
        kept.append(kept[-1] if is_copy else own)
        del own
    return kept


def _row_space(matrix: Array) -> Array:
    _, sizes, rows = np.linalg.svd(matrix, full_matrices=False)
    return rows[sizes > _ROUNDING * sizes[0]]


def _factors(slices: Sequence[Array]) -> tuple[Array, Array, Array] | None:
    """Return the shapes, the mixing and the reference, if few enough give every cell's tensor."""
    cells, count = len(slices[0]), len(slices)
    chosen = np.random.default_rng(0).integers(cells, size=_SAMPLES)
    sample = np.hstack([own[chosen] for own in slices])
    sizes = np.abs(sample).max(axis=1, keepdims=True)
    if not (np.isfinite(sizes).all() and sizes.any()):
        return None
    sample /= np.where(sizes > 0, sizes, 1)
    mixing = _row_space(sample.reshape(_SAMPLES, count, -1).transpose(0, 2, 1).reshape(-1, count))
    reference = _row_space((mixing @ sample.reshape(_SAMPLES, count, -1)).reshape(_SAMPLES, -1))
    if len(mixing) * len(reference) > _MOST_TERMS * count:
        return None
    reference = reference.reshape(len(reference), len(mixing), -1)
    basis, shapes = (mixing.T @ reference).reshape(len(reference), -1), []
    for start in range(0, cells, _CHUNK):
        part = np.hstack([own[start : start + _CHUNK] for own in slices])
        shapes.append(part @ basis.T)
        part -= shapes[-1] @ basis
        errors, sizes = (np.einsum("cm,cm->c", a, a) for a in (part, shapes[-1]))
        if not (errors <= _WORST_ERROR**2 * sizes).all():
            return None
    return np.concatenate(shapes), np.ascontiguousarray(mixing), np.ascontiguousarray(reference)


class CellTensor:
    """Does what `ParameterTensor` does, for this rank's own cells.

    Args:
        slices: For each parameter of a cell, the element matrices by cell, column and row.
        entries: Each cell's rows, columns and parameters.
        pattern: That of the matrix.

    Attributes:
        is_available: False if the tensor is not of this kind, or there is no compiler.
    """

    def __init__(self, slices: Sequence[Array], entries: Sequence[Array], pattern: Pattern) -> None:
        self._cells, self.is_available = len(slices[0]), False
        factors = _factors([own.reshape(len(own), -1) for own in slices]) if self._cells else None
        if factors is None:
            return
        self._shapes, self._mixing, self._reference = factors
        self._rows, self._columns, self._nodes = (
            np.ascontiguousarray(own[: self._cells], dtype=np.int32) for own in entries
        )
        widths = (own.shape[1] for own in entries)
        sizes = zip(("NI", "NJ", "NK", "NR", "NQ"), (*widths, *self._reference.shape), strict=False)
        if (kernels := compiled(_SOURCE, **dict(sizes))) is None:
            return
        self._call = lambda name, *arrays: kernels(name, self._cells, *arrays)
        self._flipped = np.ascontiguousarray(self._reference.transpose(2, 0, 1))
        self._slots = np.empty(slices[0].shape, dtype=np.int32)
        places = self._rows, self._columns, pattern.indptr, pattern.indices
        self._call("locate", *places, self._slots)
        self.is_available = bool(self._slots.min() >= 0)

    def add_entries(self, x: Array, total: Array) -> None:
        factors, x = (self._shapes, self._mixing, self._reference), np.ascontiguousarray(x, float)
        self._call("entries", self._slots, self._nodes, *factors, x, total)

    def add_gradient(self, left: Array, right: Array, total: Array) -> None:
        fields = (np.ascontiguousarray(field, float) for field in (left, right))
        factors = self._shapes, self._mixing, self._flipped
        self._call("gradient", self._rows, self._columns, self._nodes, *factors, *fields, total)
