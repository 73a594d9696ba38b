"""One object. A place is x + iy, about the body's middle and in units of its radius."""

from dataclasses import dataclass
from enum import IntEnum

from pdeland.models.imaging.volume_fraction import FULLEST
from pdeland.spaces.base import Array

import numpy as np


class Material(IntEnum):
    """The sign of the filling. A piece of the background cuts a notch into another object."""

    INSULATOR = -1
    BACKGROUND = 0
    CONDUCTOR = 1


# The usual radius, and the deviation of its logarithm.
_RADIUS, _RADIUS_SPREAD = 0.175, 0.5
# The deviation of the logarithm of the stretch, and of the ripple with each number of lobes.
_STRETCH_SPREAD, _LOBES = 0.35, np.arange(3, 7)
_RIPPLE_SPREADS = 0.45 / _LOBES
# The filling's mean and deviation. A metal's contact with the water lowers it.
_FILLINGS = {
    Material.INSULATOR: (-FULLEST, 0.0),
    Material.BACKGROUND: (0.0, 0.0),
    Material.CONDUCTOR: (0.9, 0.08),
}
_TINY = 1e-12


@dataclass(frozen=True, eq=False)
class Shape:
    """A stretched disc with a rippled outline.

    Attributes:
        material: What it is made of.
        numbers: The filling, the radius, and pairs for the centre, the stretch and each ripple.
            Each is scaled to be standard normal before the readings are seen. They may be
            stacked in rows, for several shapes of one material.
    """

    material: Material
    numbers: Array

    @staticmethod
    def ellipse(
        material: Material, centre: complex, radius: float, stretch: complex = 0
    ) -> "Shape":
        """Return one with the area of a disc of this radius."""
        size = np.log(radius / _RADIUS) / _RADIUS_SPREAD
        pairs = np.array([1j * size, centre, stretch / _STRETCH_SPREAD, *(0 * _LOBES)])
        return Shape(material, pairs.view(float))

    @staticmethod
    def like(material: Material, places: Array, areas: Array) -> "Shape":
        """Return the ellipse with the centre, the area and the elongation of these pieces."""
        centre = np.average(places, weights=areas)
        squares = (places - centre) ** 2
        bias = squares @ areas / (np.abs(squares) @ areas + _TINY)
        stretch = np.arctanh(min(abs(bias), 0.9)) / 2 * np.exp(1j * np.angle(bias))
        return Shape.ellipse(material, centre, np.sqrt(areas.sum() / np.pi), stretch)

    def _pair(self, index: int) -> Array:
        return self.numbers[..., 2 * index] + 1j * self.numbers[..., 2 * index + 1]

    @property
    def filling(self) -> Array:
        mean, spread = _FILLINGS[self.material]
        return np.minimum(mean + spread * self.numbers[..., 0], FULLEST)

    @property
    def radius(self) -> Array:
        return _RADIUS * np.exp(_RADIUS_SPREAD * self.numbers[..., 1])

    @property
    def centre(self) -> Array:
        return self._pair(1)

    @property
    def stretch(self) -> Array:
        """Its size is the logarithm of the stretch, and its angle twice that of the long axis."""
        return _STRETCH_SPREAD * self._pair(2)

    def depth(self, places: Array) -> Array:
        """Return how far inside the outline each place is, along its ray from the centre."""
        offsets, stretch = places - self.centre[..., None] + _TINY, self.stretch[..., None]
        size = np.abs(stretch) + _TINY
        rounded = np.cosh(size) * offsets - np.sinh(size) / size * stretch * offsets.conj()
        distances = np.abs(rounded)
        directions, ripples = rounded / distances, np.zeros(1)
        for k in reversed(range(len(_LOBES))):
            ripples = ripples * directions + _RIPPLE_SPREADS[k] * self._pair(3 + k)[..., None]
        outline = self.radius[..., None] * np.exp((ripples * directions ** _LOBES[0]).real)
        return (outline / distances - 1) * np.abs(offsets)
