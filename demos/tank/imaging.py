"""From a measurement of the tank, and its reference, to an image of its contents."""

from dataclasses import dataclass

import pdeland as pl
from pdeland.methods.result import Result
from pdeland.spaces.base import Array
from tank.evidence import Evidence
from tank.filling import Filling
from tank.geometry import RADIUS, pixel_centres, tank_mesh
from tank.instrument import CONTACT_IMPEDANCE, fit_setup, widened
from tank.measurement import Measurement
from tank.segmentation import segment
from tank.settings import Settings

import numpy as np
from dolfinx import fem
from matplotlib.tri import LinearTriInterpolator, Triangulation

_AREA = np.pi * RADIUS**2
# A mode's signal is its response to a filling of this root mean square, in the best shape.
_TYPICAL_FILLING = 0.01
_FULLEST = 0.99


@dataclass(frozen=True)
class Image:
    """The pixels' filling, from −1 (plastic) to 1 (metal), their classes, and the run."""

    filling: Array
    classes: Array
    result: Result


class Imager:
    """Holds all that depends on the reference alone.

    Attributes:
        setup: The fit to the reference.
    """

    def __init__(self, reference: Measurement) -> None:
        self._reference, self.setup = reference, fit_setup(reference)
        self._evidence = Evidence(self.setup)
        domain, electrodes = tank_mesh(4, 0.005, edge_shifts=widened(self.setup.widening))
        sigma = fem.Function(fem.functionspace(domain, ("DG", 0)))
        self._voltages = Filling(
            pl.Tomography(
                sigma, electrodes, self._evidence.currents, contact_impedance=CONTACT_IMPEDANCE
            )
        )
        space, at = self._voltages.domain, self._voltages.tangent(self._voltages.start())
        self._in_water = at.value
        self._slopes = np.array([at.adjoint(unit) for unit in np.eye(len(at.value))])
        self._signals = space.gram(self._slopes, np.full(space.size, _AREA * _TYPICAL_FILLING**2))
        x, y = space.layout.coordinates.T
        self._triangles = Triangulation(x, y, space.function_space.dofmap.list)

    def _modes(self, rows: Array, settings: Settings) -> tuple[Array, float]:
        """Return the combinations of statements that objects can move, and their noise's norm."""
        squares, modes = np.linalg.eigh(rows @ self._signals @ rows.T)
        kept = squares > settings.weakest_mode**2
        if not kept.any():
            raise pl.InputError("Too few readings are left for an image.")
        gains = 1 / np.sqrt(1 + squares[kept] / settings.strongest_mode**2)
        return (modes[:, kept] * gains).T, float(np.linalg.norm(gains))

    def image(self, measurement: Measurement, settings: Settings) -> Image:
        """Reconstruct from the readings that both the measurement and the reference have."""
        change = (measurement.readings - self._reference.readings) / self.setup.volts
        rows, values = self._evidence.statements(change, settings)
        modes, error = self._modes(rows, settings)
        rows, values = modes @ rows, modes @ values
        # This is what `pl.sensitivity` estimates. With the slopes at hand it is exact.
        weight = np.linalg.norm(rows @ self._slopes, axis=0) ** settings.weighting
        weight *= _AREA / self._voltages.domain.integral(weight)
        tau = 1.02 * (1 + settings.eta) / (1 - settings.eta)
        result = pl.landweber(
            pl.Weighted(pl.Combined(self._voltages, rows), weight),
            values + rows @ self._in_water,
            noise_level=settings.discrepancy * error / tau,
            penalty=pl.Inclusions(
                settings.beta,
                settings.sparsity,
                weight=weight,
                lower=-_FULLEST,
                upper=_FULLEST,
                tolerance=0.1,
            ),
            step=pl.SubspaceStep(settings.memory),
            eta=settings.eta,
            tau=tau,
            max_iterations=settings.max_iterations,
        )
        pixels = pixel_centres()
        at_pixels = LinearTriInterpolator(self._triangles, result.x.x.array)
        filling = at_pixels(pixels.real, pixels.imag).filled(0.0)
        return Image(filling, segment(filling, settings), result)
