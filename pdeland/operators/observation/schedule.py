"""When readings are taken: linear interpolation between the time levels."""

from pdeland.errors import InputError
from pdeland.spaces.arrays import ArraySpace, real_array
from pdeland.spaces.base import Array, Space
from pdeland.spaces.product import ProductSpace

import numpy as np
import numpy.typing as npt
import scipy.sparse as sp


def time_levels(times: npt.ArrayLike) -> Array:
    """Return the levels t₀ < t₁ < …, or refuse them."""
    levels = real_array(times, "times")
    if (
        levels.ndim != 1
        or len(levels) < 2
        or not np.isfinite(levels).all()
        or (np.diff(levels) <= 0).any()
    ):
        raise InputError(
            "times must increase, from the initial time on, such as np.linspace(0, 1, 51)."
        )
    return levels.copy()


def _interpolation(levels: Array, wanted: Array) -> sp.csr_array:
    """One row a level, one column a wanted time."""
    slack = 1e-9 * np.diff(levels).min()
    inside = (wanted >= levels[0] - slack) & (wanted <= levels[-1] + slack)
    if wanted.ndim != 1 or not len(wanted):
        raise InputError("The times of the readings must be a list of numbers.")
    if not inside.all():
        raise InputError(
            f"A reading at time {wanted[~inside][0]:g} is outside the simulated times, "
            f"{levels[0]:g} to {levels[-1]:g}. Are they in the same units?"
        )
    places = np.round(np.interp(wanted, levels, np.arange(len(levels))), 9)
    before = np.minimum(places.astype(int), len(levels) - 2)
    weights = np.concatenate([before + 1 - places, places - before])
    where = np.concatenate([before, before + 1]), np.tile(np.arange(len(wanted)), 2)
    matrix = sp.csr_array((weights, where), shape=(len(levels), len(wanted)))
    matrix.eliminate_zeros()
    return matrix


class Schedule:
    """Spreads each level's observation over the data.

    Attributes:
        space: The space of all the data.
        last_level: The last level that any reading needs.
    """

    def __init__(
        self,
        levels: Array,
        snapshot: Space,
        observation_times: npt.ArrayLike | None,
        reading_times: npt.ArrayLike | None,
    ) -> None:
        self._snapshot_size, self._per_reading = snapshot.size, reading_times is not None
        self.space: Space = snapshot
        if reading_times is not None:
            wanted = real_array(reading_times, "reading_times")
            if observation_times is not None:
                raise InputError("Give observation_times or reading_times, not both.")
            if not isinstance(snapshot, ArraySpace) or wanted.shape != snapshot.shape[:1]:
                raise InputError("reading_times needs one time for each point of the observation.")
        elif observation_times is not None:
            wanted = real_array(observation_times, "observation_times")
        else:
            wanted = levels[1:]
        self._weights = _interpolation(levels, wanted)
        self._count = len(wanted)
        self.last_level = int(np.flatnonzero(np.diff(self._weights.indptr))[-1])
        if not self._per_reading and isinstance(snapshot, ArraySpace):
            shape = (self._count, *snapshot.shape)
            self.space = ArraySpace(shape, np.tile(snapshot.weights, self._count).reshape(shape))
        elif not self._per_reading:
            self.space = ProductSpace([snapshot] * self._count)

    def _entries(self, level: int) -> tuple[Array, Array]:
        part = slice(*self._weights.indptr[level : level + 2])
        return self._weights.indices[part], self._weights.data[part, None]

    def _table(self, data: Array) -> Array:
        return data.reshape(self._count, len(data) // self._count)

    def uses(self, level: int) -> bool:
        return len(self._entries(level)[0]) > 0

    def add(self, data: Array, level: int, snapshot: Array) -> None:
        """Add a level's observation to the readings that it bears on."""
        rows, weights = self._entries(level)
        self._table(data)[rows] += weights * (
            self._table(snapshot)[rows] if self._per_reading else snapshot
        )

    def pick(self, data: Array, level: int) -> Array:
        """Apply the transpose of `add`."""
        rows, weights = self._entries(level)
        shares = weights * self._table(data)[rows]
        if not self._per_reading:
            return shares.sum(axis=0)
        snapshot = np.zeros(self._snapshot_size)
        self._table(snapshot)[rows] = shares
        return snapshot
