"""The prior of a field that is flat between sharp edges."""

from dataclasses import dataclass
from typing import Any

from pdeland.inference.covariances import Covariance, Factored, Gaussian, Mapped, inverse_of
from pdeland.inference.evidence import Evidence
from pdeland.inference.priors.base import free_level
from pdeland.inference.priors.reweighted import Reweighted
from pdeland.inference.unknowns import Unknown
from pdeland.spaces.base import Array

import numpy as np
import scipy.sparse as sp


class _Differences(Factored):
    """The inverse of SᵀS, for a sparse S."""

    def __init__(self, root: sp.csr_array, dimension: int) -> None:
        self._solve = solve = inverse_of(root.T @ root, dimension)
        super().__init__(lambda rows: solve(rows @ root), solve, root.shape[0])

    def __call__(self, rows: Array) -> Array:
        return self._solve(rows)

    gram = Covariance.gram


@dataclass(frozen=True, eq=False)
class Edges(Reweighted):
    """A field of nearly flat pieces. Its slope has heavy tails, as under total variation."""

    rounds = 6
    # A slope counts as an edge from about this many times the field's range over its extent.
    _EDGE = 1.0
    # Entries that are held on a bound get this many times the stiffness of their links.
    _HOLD = 1.0

    @staticmethod
    def _contact(unknown: Unknown, values: Array) -> tuple[Array, Array]:
        """Return which entries rest on the bound that most do, and that bound."""
        bound = max(unknown.lower, unknown.upper, key=lambda own: np.sum(values == own))
        is_held = (values == bound) & unknown.is_free
        return is_held, np.where(
            np.isfinite(bound) & unknown.is_free,
            bound,
            np.mean(bound[is_held]) if is_held.any() else 0,
        )

    def _base(self, unknown: Unknown, evidence: Evidence, values: Array) -> Gaussian:
        is_held, bound = self._contact(unknown, values)
        if (unknown.grid.components @ is_held).all():
            return Gaussian(bound)
        return free_level(unknown, evidence).gaussian(0.0, unknown.grid.components)

    def _widths(self, unknown: Unknown, values: Array) -> Array:
        """Return the variance of the slope at each entry, and a row that marks the held ones."""
        grid, (differences, weights) = unknown.grid, unknown.grid.links
        squares = (weights * (differences @ values) ** 2) @ abs(differences) / (2 * grid.weights)
        height = np.ptp(values - (unknown.averages @ values) @ grid.components) or 1.0
        variances = (np.sqrt(squares) * grid.extent / height + self._EDGE) ** 2
        return np.array([variances, self._contact(unknown, values)[0]])

    def _covariance(self, unknown: Unknown, widths: Array, shape: Any) -> Covariance:
        grid, (differences, weights), (variances, held) = unknown.grid, unknown.grid.links, widths
        stiffness = weights * (abs(differences) @ (1 / variances)) / 2
        masses = grid.weights * 1e-3 / grid.extent**2  # These only make the matrix definite.
        if is_held := (grid.components @ held).all():
            masses = masses + self._HOLD * held * (stiffness @ abs(differences))
        root = sp.vstack(
            [sp.diags_array(stiffness**0.5) @ differences, sp.diags_array(masses**0.5)]
        )
        inner = _Differences(sp.csr_array(root), grid.dimension)
        return inner if is_held else Mapped(inner, level=(unknown.averages, grid.components))

    def __str__(self) -> str:
        return "flat pieces with sharp edges"
