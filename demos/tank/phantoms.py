"""Simulated tanks with random objects, which differ from the imaging model as a real one does."""

from dataclasses import dataclass, replace

import pdeland as pl
from pdeland.spaces.base import Array
from tank.geometry import ELECTRODES, RADIUS, challenge_patterns, pixel_centres, tank_mesh
from tank.instrument import Flaws, Instrument, widened
from tank.measurement import Measurement

import numpy as np
from dolfinx import fem
from matplotlib.path import Path as Outline
from scipy.spatial.distance import cdist

# Sizes like those that the fit to the real reference finds, and like their changes since.
_FLAWS = Flaws.uniform(0.007, 0.0, 0.0007, 0.0003, 0.02, common=(0.1, 0.0003, 0.03))
_DRIFTS = Flaws.uniform(2e-4, 5e-4, 3e-5, 5e-5, 1e-3, common=(0.0, 1e-5, 0.005))
_VOLTMETER_NOISE = 3e-5
_DISTORTION = 0.002
_WATER_DRIFT, _WATER_UNEVENNESS = 0.02, 0.004
_CLEARANCE = 0.006


@dataclass(frozen=True)
class Inclusion:
    """A polygon, with its corners as x + iy, and its conductivity over the water's."""

    corners: Array
    contrast: float

    def contains(self, points: Array) -> Array:
        """Tell which of the points x + iy lie inside."""
        inside = Outline(_pairs(self.corners)).contains_points(_pairs(points.ravel()))
        return inside.reshape(points.shape)


def _pairs(points: Array) -> Array:
    return np.column_stack([points.real, points.imag])


def _random_shape(generator: np.random.Generator) -> Array:
    """Return a dense outline about as large as the unit disc."""
    turn = np.exp(2j * np.pi * np.arange(120) / 120)
    kind = generator.choice(["disc", "ellipse", "polygon", "bar", "lobed", "corner"])
    corners = {
        "disc": turn,
        "ellipse": 1.3 * turn.real + 0.75j * turn.imag,
        "polygon": 1.3 * turn[:: generator.choice([40, 30, 24])],
        "bar": np.array([1.5 + 0.5j, -1.5 + 0.5j, -1.5 - 0.5j, 1.5 - 0.5j]),
        "lobed": turn * (1 + 0.3 * (turn ** generator.integers(2, 6)).real),
        "corner": np.array([-1 - 1j, 1.2 - 1j, 1.2, 0, 1.2j, -1 + 1.2j]),
    }[str(kind)]
    places = np.arange(120) * len(corners) / 120
    dense = np.interp(places, np.arange(len(corners)), corners, period=len(corners))
    return dense * generator.choice(turn)


def random_inclusions(generator: np.random.Generator) -> list[Inclusion]:
    """Return one to four objects of plastic or metal, anywhere in the tank, that do not touch."""
    count, placed = generator.choice([1, 2, 2, 3, 3, 4]), list[Inclusion]()
    while len(placed) < count:
        size = generator.uniform(0.011, 0.04 - 0.004 * count)
        centre = RADIUS * complex(*generator.uniform(-1, 1, 2))
        is_metal = generator.random() < 0.45
        contrast = 10 ** generator.uniform(0.7, 2) if is_metal else 1e-3
        new = Inclusion(centre + size * _random_shape(generator), contrast)
        if np.abs(new.corners).max() < RADIUS - _CLEARANCE and all(
            cdist(_pairs(new.corners), _pairs(old.corners)).min() > _CLEARANCE
            and not (old.contains(new.corners).any() or new.contains(old.corners).any())
            for old in placed
        ):
            placed.append(new)
    return placed


def classes_of(inclusions: list[Inclusion]) -> Array:
    """Return the true image: 0 water, 1 resistive, 2 conductive."""
    pixels = pixel_centres()
    classes = np.zeros(pixels.shape, dtype=np.uint8)
    for inclusion in inclusions:
        classes[inclusion.contains(pixels)] = 1 if inclusion.contrast < 1 else 2
    return classes


class SimulatedTank:
    """A finer mesh with misplaced electrodes, uneven contacts, and an instrument that drifts.

    Attributes:
        reference: The measurement with water only.
    """

    def __init__(self, seed: int) -> None:
        self._generator = generator = np.random.default_rng(seed)
        shifts = widened(generator.uniform(0.1, 0.3)) + generator.normal(0, 0.04, (ELECTRODES, 2))
        domain, electrodes = tank_mesh(7, 0.0025, edge_shifts=shifts)
        self._sigma = fem.Function(fem.functionspace(domain, ("DG", 0)))
        x, y, _ = self._sigma.function_space.tabulate_dof_coordinates().T
        self._centres = x + 1j * y
        self._model = pl.Tomography(
            self._sigma,
            electrodes,
            np.eye(ELECTRODES) - 1 / ELECTRODES,
            contact_impedance=generator.lognormal(np.log(5e-5), 0.6, ELECTRODES),
            degree=2,
        )
        self._instrument = Instrument(*challenge_patterns(), Flaws.of(self._draw(_FLAWS)))
        self._sigma.x.array[:] = 1
        self._water = self._model(self._sigma)
        self.reference = self._noisy(self._instrument.readings(self._water))

    def _draw(self, sizes: Flaws) -> Array:
        return self._generator.normal(0, sizes.vector)

    def _noisy(self, readings: Array) -> Measurement:
        injections, measurements = challenge_patterns()
        noise = self._generator.normal(0, _VOLTMETER_NOISE, injections.shape) @ measurements.T
        return Measurement(injections, measurements, readings + noise)

    def measure(self, inclusions: list[Inclusion]) -> Measurement:
        """Return a measurement of the tank with these objects in it."""
        generator, sigma, instrument = self._generator, self._sigma.x.array, self._instrument
        waves = generator.normal(0, _WATER_UNEVENNESS, (3, 2)) @ [1, 1j]
        unevenness = np.polyval([*waves, 0], self._centres / RADIUS).real
        sigma[:] = 1 + generator.normal(0, _WATER_DRIFT) + unevenness
        for inclusion in inclusions:
            sigma[inclusion.contains(self._centres)] = inclusion.contrast
        tank = self._model(self._sigma)
        flaws = Flaws.of(instrument.flaws.vector + self._draw(_DRIFTS))
        # Errors that grow with the signal, and that the imaging model knows nothing about.
        stray = generator.normal(0, _DISTORTION, instrument.injections.shape)
        change = tank - self._water
        voltages = instrument.injections @ change
        distortion = stray @ change + generator.normal(0, _DISTORTION, voltages.shape) * voltages
        readings = replace(instrument, flaws=flaws).readings(tank)
        return self._noisy(readings + distortion @ instrument.measurements.T)
