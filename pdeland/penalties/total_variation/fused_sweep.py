"""A sweep of total variation's dual field in one pass over memory, compiled on first use."""

from pdeland.solvers.c_kernels import compiled
from pdeland.solvers.discrete_gradient import DiscreteGradient
from pdeland.solvers.petsc_arrays import SparseMap, petsc_matrix
from pdeland.spaces.base import Array, DiagonalSpace
from pdeland.spaces.collective import on_any_rank

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

# C components at each place are made from the values at M nodes.
_SOURCE = """void sweep(long places, const int *nodes, const double *slopes, const double *steps,
    const double *measures, const double *x, double *dual, double *ahead, double *pull,
    double beta, double momentum) {
  for (long i = 0; i < places; i++, nodes += M, slopes += C * M) {
    double p[C], square = 0;
    for (int c = 0; c < C; c++) {
      double slope = 0;
      for (int m = 0; m < M; m++) slope += slopes[c * M + m] * x[nodes[m]];
      p[c] = ahead[c * places + i] + steps[i] * slope;
      square += p[c] * p[c];
    }
    double factor = square > beta * beta ? beta / __builtin_sqrt(square) : 1;
    for (int c = 0; c < C; c++) {
      p[c] *= factor;
      ahead[c * places + i] = p[c] + momentum * (p[c] - dual[c * places + i]);
      dual[c * places + i] = p[c];
    }
    for (int m = 0; m < M; m++) {
      double sum = 0;
      for (int c = 0; c < C; c++) sum += slopes[c * M + m] * p[c];
      pull[nodes[m]] += measures[i] * sum;
    }
  }
}"""


class FusedSweep:
    """Does what `DualField.sweep` does.

    Attributes:
        is_available: Whether every rank has the kernel.
    """

    def __init__(self, gradient: DiscreteGradient, steps: Array, space: DiagonalSpace) -> None:
        count, comm = len(steps), space.comm
        blocks = [gradient.rows[c * count : (c + 1) * count] for c in range(gradient.components)]
        pattern = sp.csr_array(sum(abs(block) for block in blocks))
        widths = np.diff(pattern.indptr)
        width = comm.allreduce(int(widths.max(initial=1)), MPI.MAX)
        is_used = np.arange(width) < widths[:, None]
        columns, self._gather = pattern.indices, None
        if comm.size > 1:
            needed, columns = np.unique(columns, return_inverse=True)
            picks = sp.csr_array(
                (np.ones(len(needed)), needed, np.arange(len(needed) + 1)),
                shape=(len(needed), pattern.shape[1]),
            )
            self._gather = SparseMap(petsc_matrix(picks, space.size, comm))
        self._nodes = np.zeros((count, width), dtype=np.int32)
        self._nodes[is_used] = columns
        self._slopes = np.zeros((count, len(blocks), width))
        if pattern.nnz:
            places = np.repeat(np.arange(count), widths)
            for c, block in enumerate(blocks):
                self._slopes[:, c][is_used] = block[places, pattern.indices]
        self._steps, self._measures = steps, np.ascontiguousarray(gradient.measures)
        self._weights, self._kernel = space.weights, compiled(_SOURCE, C=len(blocks), M=width)
        self.is_available = not on_any_rank(comm, self._kernel is None)

    def __call__(self, x: Array, dual: Array, ahead: Array, beta: float, momentum: float) -> Array:
        assert self._kernel is not None
        x = np.ascontiguousarray(x, dtype=float)
        local = self._gather(x) if self._gather else x
        pull, places = np.zeros(len(local)), len(self._steps) if len(local) else 0
        arrays = self._nodes, self._slopes, self._steps, self._measures, local, dual, ahead, pull
        self._kernel("sweep", places, *arrays, beta, momentum)
        return (self._gather.transpose(pull) if self._gather else pull) / self._weights
