"""The prior of a continuous field."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, NamedTuple, Self

from pdeland.errors import InputError, require_number
from pdeland.inference.covariances import Gaussian, Mapped, Sum
from pdeland.inference.evidence import Evidence
from pdeland.inference.priors.base import (
    Learnt,
    Level,
    Prior,
    free_level,
    number,
    require_neighbours,
    typical_std,
)
from pdeland.inference.priors.blend import Blend, Blending, Family, Stated, length_over_reach
from pdeland.inference.priors.kernels import pilot
from pdeland.inference.unknowns import Unknown
from pdeland.spaces.base import Array

import numpy as np

# Beyond this, rounding decides the short waves on ordinary meshes.
_HIGHEST_ORDER = 8
# A learnt stretch below this is not worth a word.
_NOTABLE_STRETCH = 1.2
# How often the size of each component is learnt in turn.
_SWEEPS = 3


def _normal(angle: float | Sequence[float], dimension: int) -> tuple[float, ...]:
    dip, azimuth = (*np.radians(np.atleast_1d(angle)).tolist(), 0.0)[:2]
    across = -math.sin(dip) * math.cos(azimuth), -math.sin(dip) * math.sin(azimuth)
    return (*across[: dimension - 1], math.cos(dip))


def _angle(normal: tuple[float, ...]) -> float | tuple[float, float]:
    *across, up = np.array(normal) * (-1 if normal[-1] < 0 else 1)
    if len(across) == 1:
        return math.degrees(math.atan2(-across[0], up))
    dip, azimuth = math.atan2(math.hypot(*across), up), math.atan2(-across[1], -across[0])
    return math.degrees(dip), math.degrees(azimuth)


def _shares(unknown: Unknown, evidence: Evidence) -> Array | None:
    """Return each component's standard deviation over the largest, if the field has several."""
    grid, typical = unknown.grid, typical_std(unknown, evidence) ** 2
    if len(grid.components) == 1:
        return None
    parts = [Mapped(pilot(grid), own) for own in grid.components]
    sizes = np.full(len(parts), typical)
    for i in np.tile(np.arange(len(parts)), _SWEEPS):
        others = Sum({j: (sizes[j], own) for j, own in enumerate(parts) if j != i})
        rest = evidence.beside(Gaussian(np.zeros(grid.size), others))
        sizes[i] = rest.spectrum(rest.gram(parts[i])).learnt(typical).factor
    return np.sqrt(sizes / sizes.max())


class _Found(NamedTuple):
    level: Level
    blend: Blend
    shares: Array | None
    is_even: bool


@dataclass(frozen=True, eq=False)
class Matern(Prior):
    """A Gaussian random field with a Matérn covariance. What is left out is learnt.

    Args:
        mean: A number or an element of the unknown's space. Without one, the level is free and a
            linear trend competes.
        std: The standard deviation about that mean, at every place. If it is learnt, each
            component of a vector has its own, and this is the largest.
        length: The correlation length, in the mesh's unit. At this distance the correlation is
            0.37 for ν = ½, and 0.44 for ν = 1.
        order: p in the covariance (I − ℓ²Δ)⁻ᵖ, from 1 to 8. The smoothness ν is p less half the
            dimension, and ℓ = length/√(2ν).
        stretch: How many times longer the field is along its layers. 1 rules out a direction.
        angle: The slope of the layers in degrees, from the x axis towards the last axis. In 3-D it
            may be a pair, with the azimuth from x towards y in which they rise.
        free_level: Whether a constant may add to a mean that is given.
    """

    mean: Any = None
    std: float | None = None
    length: float | None = None
    order: float | None = None
    stretch: float | None = None
    angle: float | Sequence[float] | None = None
    _: KW_ONLY
    free_level: bool = False
    _learnt: _Found | None = field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        for name in ("std", "length", "order", "stretch"):
            if (value := getattr(self, name)) is not None:
                require_number(f"The prior's {name}", value)
        if not 1 <= (self.order or 1) <= _HIGHEST_ORDER:
            raise InputError(f"order must be from 1 to {_HIGHEST_ORDER}, but it is {self.order}.")
        if (self.stretch or 1) < 1:
            raise InputError("stretch must be at least 1. Turn the angle by 90° and invert it.")
        if self.angle is None:
            return
        angles = self.angle if isinstance(self.angle, list | tuple) else [self.angle]
        if len(angles) not in (1, 2) or not all(
            isinstance(a, numbers.Real) and math.isfinite(a) for a in angles
        ):
            raise InputError(f"angle must be a number of degrees or two, but it is {self.angle!r}.")
        if self.stretch == 1:
            raise InputError("An angle has no effect with stretch = 1. Remove one of them.")

    def bind(self, unknown: Unknown) -> Self:
        require_neighbours(self, unknown)
        grid = unknown.grid
        assert grid.points is not None
        has_direction = self.angle is not None or (self.stretch or 1) != 1
        if has_direction and not grid.points.shape[1] == grid.dimension > np.size(self.angle or 0):
            raise InputError(
                "A stretch and an angle need a field on a plane or in a solid, and two angles a "
                "solid. Remove them."
            )
        return super().bind(unknown)

    def learn(self, unknown: Unknown, evidence: Evidence) -> Learnt:
        grid, is_free = unknown.grid, self.mean is None or self.free_level
        mean = np.zeros(grid.size) if self._mean is None else self._mean
        none = Level(*np.zeros((3, len(grid.components))))
        found = self._learnt
        level = (
            found.level if found else free_level(unknown, evidence, self._mean) if is_free else none
        )
        base = level.gaussian(mean, grid.components)
        rest, is_even = evidence.beside(base), found.is_even if found else self.std is not None
        shares = found.shares if found else None if is_even else _shares(unknown, rest)
        spread = None if shares is None else shares @ grid.components
        family, learnt = Family(unknown, is_centred=is_free, is_even=is_even, spread=spread), self
        if not found:
            normal = None if self.angle is None else _normal(self.angle, grid.dimension)
            may_trend, orders = (
                self.mean is None and not is_even,
                (self.order,) if self.order else (),
            )
            stated = Stated(self.std, self.length, orders, self.stretch, normal, may_trend)
            blend = Blending(family, rest, stated, typical_std(unknown, evidence)).blend()
            found = _Found(level, blend, shares, is_even)
            learnt = self._described(blend, grid.dimension)._with(_learnt=found)
        covariance = family.covariance(found.blend.kernels, found.blend.trend)
        return Learnt(learnt, replace(base, covariance=covariance))

    def _described(self, blend: Blend, dimension: int) -> Self:
        order, reach, stretch, normal = blend.shape
        found = {
            "std": blend.std,
            "length": reach * length_over_reach(order, dimension),
            "order": max(order, 1.0),
            "stretch": stretch,
            "angle": _angle(normal) if normal else None,
        }
        return self._with(**{name: own for name, own in found.items() if vars(self)[name] is None})

    def __str__(self) -> str:
        figures = {"standard deviation": self.std, "length": self.length, "order": self.order}
        words = [
            f"{name} {number(own) if own else 'to be learnt'}" for name, own in figures.items()
        ]
        if (self.stretch or 1) >= _NOTABLE_STRETCH:
            words.append(f"stretched {self.stretch:.2g} times")
            if self.angle is not None:
                words[-1] += " along " + " and ".join(f"{a:.0f}°" for a in np.ravel(self.angle))
        about = "a free level"
        if self.mean is not None:
            about = number(self.mean) if isinstance(self.mean, int | float) else "the given mean"
            about += " and a free level" * self.free_level
        if self._learnt and self._learnt.blend.trend > self._learnt.blend.std**2:
            about += " and a trend"
        return f"a Matérn field ({', '.join(words)}) about {about}"
