"""Priors of fields that rest on a background, or on a bound, and vary most where they leave it."""

from dataclasses import dataclass
from typing import Any, Self

from pdeland.inference.covariances import Covariance, Gaussian, Mapped
from pdeland.inference.evidence import Evidence
from pdeland.inference.priors.base import Prior, free_level
from pdeland.inference.priors.blend import Blend, Blending, Family, Stated
from pdeland.inference.priors.kernels import pilot
from pdeland.inference.priors.reweighted import Reweighted
from pdeland.inference.unknowns import Unknown
from pdeland.spaces.base import Array

import numpy as np


class _Spread(Reweighted):
    """A Matérn field times a factor that follows the solution."""

    # From single entries to Gaussian hills. An even order needs only one kernel.
    _ORDERS = (0, 2, 4, 8)

    def _shape(self, unknown: Unknown, evidence: Evidence, widths: Array) -> Blend | None:
        if unknown.grid.points is None or unknown.grid.may_be_unordered:
            return None
        family = Family(unknown, is_centred=False, is_even=False, spread=widths)
        typical = float(np.ptp(evidence.values)) or 1.0
        stated = Stated(orders=self._ORDERS, stretch=1.0, may_trend=False)
        return Blending(family, evidence, stated, typical).blend()

    def _covariance(self, unknown: Unknown, widths: Array, shape: Blend | None) -> Covariance:
        if shape is None:
            return Mapped(pilot(unknown.grid), widths)
        plain = Family(unknown, is_centred=False, is_even=False).covariance(shape.kernels)
        return Mapped(plain, widths)


@dataclass(frozen=True, eq=False)
class Spots(_Spread):
    """A few spots of either sign on a background.

    Args:
        mean: The background: a number, or an element of the unknown's space. Without one it is a
            level that is learnt.
    """

    mean: Any = None
    rounds = 6
    # The standard deviation goes with this power of the distance from the background. So the field
    # is a signed power of a Matérn field.
    _POWER = 0.7
    # This share of the highest spot is added to that distance, so that a new spot can still grow.
    _FLOOR = 3e-3

    @property
    def rounds_alone(self) -> int:
        """It takes many to narrow a spot to one entry."""
        return 3 * self.rounds

    def bind(self, unknown: Unknown) -> Self:
        return Prior.bind(self, unknown) if unknown.grid.points is None else super().bind(unknown)

    def _background(self, unknown: Unknown, values: Array) -> Array:
        if self._mean is not None:
            return self._mean
        levels = []  # Each component's median.
        for weights in unknown.averages:
            order = np.argsort(values)
            order = order[weights[order] > 0]
            levels.append(
                np.interp(0.5, np.cumsum(weights[order]) - weights[order] / 2, values[order])
            )
        return np.array(levels) @ unknown.grid.components

    def _widths(self, unknown: Unknown, values: Array) -> Array:
        heights = np.abs(values - self._background(unknown, values))
        return (heights / (heights.max() or 1.0) + self._FLOOR) ** self._POWER

    def _base(self, unknown: Unknown, evidence: Evidence, values: Array) -> Gaussian:
        if self._mean is not None:
            return Gaussian(self._mean)
        return free_level(unknown, evidence).gaussian(0.0, unknown.grid.components)

    def __str__(self) -> str:
        return "a few spots on " + ("a free level" if self.mean is None else "the given background")


@dataclass(frozen=True, eq=False)
class OnBound(_Spread):
    """The field lower + (upper − lower) sin²z, for a Matérn field z.

    Near a lone lower bound, z is the square root of x − lower. Each round is a step towards the
    mode of z.
    """

    rounds = 4
    # z is taken from this share of the field's range beyond a bound, so that no entry is frozen.
    _MARGIN = 1e-4
    # A bound that is missing is put so many ranges away.
    _FAR = 100.0

    def _linearised(self, unknown: Unknown, values: Array) -> tuple[Array, Array]:
        """Return the centre and the spread."""
        size = float(np.ptp(values)) or 1.0
        far, margin = self._FAR * size, self._MARGIN * size
        lower = np.maximum(unknown.lower, values.min() - far) - margin
        upper = np.minimum(unknown.upper, values.max() + far) + margin
        share = (values - lower) / (upper - lower)
        slope = np.sqrt(share * (1 - share)) * (upper - lower)
        # Half of Newton's step, which never overshoots, from the nearer end of the range of z.
        z = np.arcsin(np.sqrt(share)) - np.pi / 2 * (unknown.averages[0] @ share > 0.5)
        return values - slope * z, slope / slope.max()

    def _widths(self, unknown: Unknown, values: Array) -> Array:
        return self._linearised(unknown, values)[1]

    def _base(self, unknown: Unknown, evidence: Evidence, values: Array) -> Gaussian:
        return Gaussian(self._linearised(unknown, values)[0])

    def __str__(self) -> str:
        return "a smooth field that rests on its bound"
