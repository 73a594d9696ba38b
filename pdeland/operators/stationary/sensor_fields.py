"""The adjoint field of each reading, which experiments with one matrix have in common.

If Aᵀpⱼ is sensor j, then its reading changes by −pⱼᵀ ∂R/∂x in every experiment. So a solve for each
sensor gives the dense Jacobian of all the experiments, by reciprocity.
"""

from collections.abc import Sequence

from pdeland.operators.observation.readers import MatrixReader
from pdeland.solvers.forms.snapshots import Cache, Values
from pdeland.solvers.nonlinear.residual import Residual
from pdeland.spaces.base import Array

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI


class SensorFields:
    """Solves for each sensor once for each value of the matrix. Every method is collective."""

    # Beyond this, a product with an experiment's rows costs more than its solve does.
    MOST_READINGS = 150
    # Newton steps need about a tenth of the linearisations, so each may take this many solves.
    MOST_SENSORS_AN_EXPERIMENT = 12
    # Of the dense Jacobian of a system, on each rank: 0.8 GB, of which a run has several copies.
    MOST_ENTRIES = 100_000_000

    def __init__(self, residual: Residual) -> None:
        self._residual, self._state = residual, residual.state
        size = sum(layout.local_size for layout in self._state.layouts)
        self._probe = np.random.default_rng(self._state.comm.rank).standard_normal((size, 2))
        self._known: Cache[dict[bytes, Array]] = Cache(residual.jacobian.inputs, self._state.comm)
        self._last: tuple[list[bytes], object, Array] = [], None, np.zeros(0)

    def pays(self, sensors: Sequence[sp.csr_array]) -> bool:
        """Tell whether the dense Jacobian is worth its price, given each experiment's sensors."""
        distinct = {name for own in sensors for name in self._names(own)}
        return len(distinct) <= self.MOST_SENSORS_AN_EXPERIMENT * len(sensors)

    def of(self, sensors: sp.csr_array, values: Values) -> Array:
        """Return the local arrays of the adjoint field of each row of `sensors`, as a column."""
        state, known, names = self._state, self._known(values, dict), self._names(sensors)
        if missing := {name: row for row, name in enumerate(names) if name not in known}:
            ends = np.cumsum([layout.local_size for layout in state.layouts])[:-1]
            shares = sensors[list(missing.values())].toarray()
            loads = np.array([state.freed(state.sum(np.split(share, ends))) for share in shares])
            fields = self._residual.jacobian.solver(values).solve_many(loads, transpose=True)
            known |= zip(missing, (np.concatenate(state.blocks(p)) for p in fields), strict=True)
        # The next experiment usually has the same sensors.
        if names != self._last[0] or known is not self._last[1]:
            self._last = names, known, np.column_stack([known[name] for name in names])
        return self._last[2]

    def _names(self, sensors: sp.csr_array) -> list[bytes]:
        """Tell equal rows, on all ranks alike, by what they read of two random states."""
        readings = sensors @ self._probe
        self._state.comm.Allreduce(MPI.IN_PLACE, readings)
        return [pair.tobytes() for pair in readings]


def sensors_of(reader: MatrixReader, residual: Residual, values: Values) -> sp.csr_array:
    """Return this rank's share of the readings' derivative in the state's local arrays."""
    return sp.hstack([reader.slopes(values, f) for f in residual.state.functions], format="csr")
