"""Telling whether a matrix is singular without factorising it."""

from collections.abc import Callable

from pdeland.errors import SolverError
from pdeland.solvers.linear.matrix_products import MatrixProducts
from pdeland.solvers.linear.nullspace.null_vectors import (
    ROUNDING,
    is_null,
    null_vectors_among,
    pieces_of,
    rigid_body_modes,
    unconstrained,
)
from pdeland.spaces.base import Array

import numpy as np

SINGULAR = (
    "The PDE's matrix is singular, so its solution is not unique. It may need a Dirichlet or "
    "Robin condition, or an initial value (and a lower bound) that keeps a coefficient above zero. "
    "A nonlinear PDE may need a better starting value for its state. "
    "If the state is meant to be free, as in a pure Neumann problem, a free body or a pressure, "
    'set model.nullspace = "auto" in a problem file, or give the operator nullspace="auto". That '
    "covers constants and rigid motions. For other modes, give the operator a list of Functions."
)


class SingularityCheck:
    """Tests that raise if they find a null vector. All are collective."""

    # A random vector has a part of about 0.3 along any unit vector, and one as small as this
    # by a chance of 3 in 10,000.
    RECOVERED = 1e-4
    ROUNDS, GAIN_OF_ROUND = 4, 1e-3

    def __init__(self, products: MatrixProducts) -> None:
        self._products, state = products, products.state
        self._pieces, fields = pieces_of(products.matrix, state), rigid_body_modes(state)
        if len(self._pieces) == 1:
            fields = [unconstrained(modes, state) for modes in fields]
        self._modes = [modes for modes in fields if len(modes.rows)]

    def refuse_rigid_null_vectors(self) -> None:
        """Try each piece's constants and rigid motions. That is free for one piece that is held."""
        if self._modes and len(null_vectors_among(self._products, self._modes, self._pieces)):
            raise SolverError(SINGULAR)

    def recovers(self, probe: Array, solve: Callable[[Array, float, float], Array]) -> bool:
        """Tell whether a random z is found again from A z. What is lost is a null vector.

        `solve` takes a load, an absolute and a relative tolerance.
        """
        state, lost = self._products.state, probe
        for attempt in range(self.ROUNDS):
            tolerances = (
                (0.0, self.GAIN_OF_ROUND) if attempt else (self.RECOVERED / 5, 10 * ROUNDING)
            )
            if state.norm(load := self._products.multiply(lost)) == 0:
                return state.norm(lost) == 0
            lost = lost - solve(load, *tolerances)
            sizes = state.field_norms(lost)
            if not np.isfinite(sizes).all():
                return False
            if sizes.max() <= self.RECOVERED:
                return True
            for entries, size in zip(state.fields, sizes, strict=True):
                lost[entries] *= size > self.RECOVERED
            if is_null(self._products, lost, ROUNDING):
                raise SolverError(SINGULAR)
        return False
