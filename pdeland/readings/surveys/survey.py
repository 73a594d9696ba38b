"""What a geoelectric survey holds, whatever file it came from."""

from dataclasses import dataclass

from pdeland.errors import InputError
from pdeland.spaces.arrays import real_array
from pdeland.spaces.base import Array

import numpy as np


@dataclass(frozen=True, eq=False)
class Survey:
    """Electrodes and their readings. A plan, with no values, is enough to simulate.

    Attributes:
        electrodes: A row for each, in metres: x and the elevation for a profile, which is modelled
            in 2.5-D, or x, y and the elevation.
        abmn: A row for each reading. The current enters at a and leaves at b, and the voltage is
            that of m less that of n. Electrodes count from 1, and 0 is a remote one.
        resistance: The voltage over the current, in Ω. NaN marks a reading that is missing.
        apparent_resistivity: In Ωm, by the formula for flat ground. Give it or `resistance`.
        error: Each reading's relative error.
        voltage: Each reading's voltage, in V. It serves only to work out errors.
        surface: The elevation of a level surface, or further points on the surface, with the
            columns of `electrodes`. By default the electrodes show where it is.
        is_body: Whether the electrodes stand in a ring around a long body, such as a trunk. Their
            two columns are then the axes of its section.
        notes: What the reader assumed, in sentences.
    """

    electrodes: Array
    abmn: Array
    resistance: Array | None = None
    apparent_resistivity: Array | None = None
    error: Array | None = None
    voltage: Array | None = None
    surface: float | Array | None = None
    is_body: bool = False
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        electrodes = _points(self.electrodes, "electrodes", (2, 3))
        abmn = real_array(self.abmn, "abmn")
        if abmn.ndim != 2 or abmn.shape[1] != 4 or not len(abmn):
            raise InputError(f"abmn needs a row of 4 for each reading, not the shape {abmn.shape}.")
        if not np.isin(abmn, np.arange(len(electrodes) + 1)).all():
            raise InputError(
                f"abmn must hold electrodes' numbers from 1 to {len(electrodes)}, or 0 for a "
                "remote one."
            )
        if self.resistance is not None and self.apparent_resistivity is not None:
            raise InputError("Give resistance or apparent_resistivity, not both.")
        checked = {"electrodes": electrodes, "abmn": abmn.astype(int)}
        ohms = {"resistance": self.resistance, "apparent_resistivity": self.apparent_resistivity}
        for name, given in (ohms | {"error": self.error, "voltage": self.voltage}).items():
            if given is not None:
                checked[name] = values = real_array(given, name)
                if values.shape != (len(abmn),) or np.isinf(values).any():
                    raise InputError(f"{name} needs a finite number for each row of abmn.")
        if self.surface is not None and np.ndim(self.surface):
            checked["surface"] = _points(self.surface, "surface", electrodes.shape[1:])
        elif self.surface is not None and not np.isfinite(real_array(self.surface, "surface")):
            raise InputError("surface must be a finite elevation, or points.")
        if self.is_body and (electrodes.shape[1] != 2 or self.surface is not None):
            raise InputError("A body's electrodes need two coordinates, and it takes no surface.")
        for name, values in checked.items():
            object.__setattr__(self, name, values)

    @property
    def positions(self) -> Array:
        """Where a, b, m and n are, by reading, electrode and axis. Remote ones are NaN."""
        return np.vstack([np.full(self.electrodes.shape[1], np.nan), self.electrodes])[self.abmn]

    @property
    def distances(self) -> Array:
        """From a and b (rows) to m and n (columns), for each reading. NaN if one is remote."""
        positions = self.positions
        return np.linalg.norm(positions[:, :2, None] - positions[:, None, 2:], axis=-1)


def _points(given: object, name: str, widths: tuple[int, ...]) -> Array:
    points = real_array(given, name)
    if points.ndim != 2 or points.shape[1] not in widths or not np.isfinite(points).all():
        count = " or ".join(map(str, widths))
        raise InputError(f"{name} needs a row of {count} finite coordinates for each point.")
    return points
