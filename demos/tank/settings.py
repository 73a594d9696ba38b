"""The one setting for all targets and levels, chosen with `benchmarks/tomography_phantoms.py`."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """Voltages are in units of the current over the water's conductivity.

    Attributes:
        noise_floor: The deviation of a voltage.
        relative_noise: A further deviation, as a fraction of the change under that injection.
        drift: Multiplies the changes that the instrument is allowed since the reference.
        model_error: The error that no repetition averages out, as a fraction of the change.
        locality: That error gathers at electrodes whose readings change most, by this power.
        weakest_mode: Modes of the data are dropped below this ratio of signal to noise.
        strongest_mode: Above this ratio they are scaled down, which speeds the iteration up.
        beta: The weight of the total variation, in metres.
        sparsity: The weight of the preference for water.
        weighting: The power of the sensitivity by which the penalty is weighted.
        eta: η, which allows for the nonlinearity.
        memory: The half-spaces that the subspace step keeps.
        discrepancy: The residual at which to stop, in units of the expected error.
        max_iterations: Bounds the time for an image.
        plastic: The size of the filling inside a resistive object.
        metal: The same inside a conductive one.
        prominence: A peak is an object if it rises this far above its pass to a higher one.
        fewest_pixels: Smaller objects are dropped.
    """

    noise_floor: float = 1e-4
    relative_noise: float = 0.01
    drift: float = 1.0
    model_error: float = 0.02
    locality: float = 2.0
    weakest_mode: float = 0.3
    strongest_mode: float = 5.0
    beta: float = 0.07
    sparsity: float = 30.0
    weighting: float = 1.0
    eta: float = 0.4
    memory: int = 20
    discrepancy: float = 0.7
    max_iterations: int = 80
    plastic: float = 1.0
    metal: float = 0.9
    prominence: float = 0.08
    fewest_pixels: int = 250
