"""The base of the penalties on the gradient: total variation and Sobolev norms."""

from pdeland.errors import require_number, warn
from pdeland.penalties.base import Penalty
from pdeland.penalties.convex import Field
from pdeland.penalties.gradient_geometry import GradientGeometry
from pdeland.penalties.half_spaces import HalfSpaces
from pdeland.penalties.sparsity import ScaledPenalty
from pdeland.spaces.base import Array, DiagonalSpace


class GradientPenalty(ScaledPenalty):
    """A penalty that ties each entry to its neighbours, so that its mirror map needs a solver."""

    space: DiagonalSpace
    _geometry: GradientGeometry
    _NEEDS_NEIGHBOURS = True

    def __init__(
        self, beta: float | None, lower: Field | None, upper: Field | None, tolerance: float
    ) -> None:
        super().__init__(beta, lower, upper)
        self.tolerance = require_number("tolerance", tolerance)

    def _prepare(self) -> None:
        self._geometry = GradientGeometry.of(self.space, type(self).__name__)

    @property
    def extent(self) -> float:
        """The domain's volume to the power 1/d, or twice the width of a padded mesh's core."""
        return self._geometry.extent

    def curvature(self, xi: Array, x: Array, half_spaces: HalfSpaces) -> Array:
        return Penalty.curvature(self, xi, x, half_spaces)

    def _warn_unless(self, solved: bool) -> None:
        if not solved and self.space.comm.rank == 0:
            warn("The mirror map stopped before it had converged.")
