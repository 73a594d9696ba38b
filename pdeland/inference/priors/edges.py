"""The prior of a field that is flat between sharp edges."""

from dataclasses import dataclass
from typing import Any

from pdeland.inference.covariances import Covariance, Factored, Gaussian, Mapped, inverse_of
from pdeland.inference.evidence import Evidence
from pdeland.inference.priors.base import free_level
from pdeland.inference.priors.blend import T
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

    rounds = T("ER", 6)
    # The variance of a slope goes with this power of its size. 1 is total variation.
    _POWER = T("EP", 2)
    # Slopes below this share of the field's range over its extent count as flat.
    _LEAST_SLOPE = T("EL", 1)

    def _base(self, unknown: Unknown, evidence: Evidence, values: Array) -> Gaussian:
        return free_level(unknown, evidence).gaussian(0.0, unknown.grid.components)

    def _widths(self, unknown: Unknown, values: Array) -> Array:
        grid, (differences, weights) = unknown.grid, unknown.grid.links
        jumps = (differences @ values) ** 2
        squares = (weights * jumps) @ abs(differences) / (2 * grid.weights)
        height = np.ptp(values - (unknown.averages @ values) @ grid.components) or 1.0
        return (np.sqrt(squares) * grid.extent / height + self._LEAST_SLOPE) ** self._POWER

    def _covariance(self, unknown: Unknown, widths: Array, shape: Any) -> Covariance:
        grid, components = unknown.grid, unknown.grid.components
        differences, weights = grid.links
        stiffness = weights * (abs(differences) @ (1 / widths)) / 2
        masses = grid.weights * 1e-3 / grid.extent**2  # These only make the matrix definite.
        root = sp.vstack([sp.diags_array(stiffness**0.5) @ differences, sp.diags_array(masses**0.5)])
        inner = _Differences(sp.csr_array(root), grid.dimension)
        return Mapped(inner, level=(unknown.averages, components))

    def __str__(self) -> str:
        return "flat pieces with sharp edges"
