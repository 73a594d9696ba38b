"""The prior protocol, and the parts that priors share."""

import copy
from typing import Any, NamedTuple, Self

from pdeland.errors import InputError
from pdeland.inference.covariances import Gaussian, Given
from pdeland.inference.evidence import Evidence
from pdeland.inference.grid import Grid
from pdeland.inference.priors.kernels import pilot
from pdeland.inference.unknowns import Unknown
from pdeland.penalties.convex import as_field
from pdeland.spaces.base import Array
from pdeland.spaces.collective import on_any_rank

import numpy as np

# A level that the readings cannot fix has a standard deviation of this many times its own size. In
# log scale that is a factor of ten.
_LEVEL_WIDTH = 2.3


class Learnt(NamedTuple):
    """A prior with nothing left out, and its distribution on the grid."""

    prior: "Prior"
    gaussian: Gaussian


class Prior:
    """What one unknown is like before the readings, in the scale in which it is sought.

    A normal prior of your own needs `covariance`, and a `mean` unless that is 0.

    Attributes:
        mean: A number, or an element of the unknown's space.
        rounds: For a prior that follows its own solution, how often it is reweighted.
    """

    mean: Any = None
    rounds = 0
    _mean: Array | None = None

    @property
    def rounds_alone(self) -> int:
        """How many rounds it takes outside an average, where no folds repeat them."""
        return self.rounds

    def covariance(self, rows: Array, grid: Grid) -> Array:
        """Apply the covariance matrix of the grid's entries to each row.

        Every rank gets the whole rows. `grid.points` has the entries' coordinates, `grid.weights`
        their volumes, and `grid.stiffness` the sparse matrix of ∫ |∇x|².
        """
        raise InputError(f"{type(self).__name__} needs the method covariance(rows, grid).")

    def __str__(self) -> str:
        return f"the prior {type(self).__name__}"

    def bind(self, unknown: Unknown) -> Self:
        """Return a copy for this unknown, or refuse it. Collective."""
        mean = self.mean_array(unknown.grid)
        return self if mean is None else self._with(_mean=unknown.grid.restrict(mean))

    def mean_array(self, grid: Grid) -> Array | None:
        """Return the array form of `mean`, if there is one."""
        return None if self.mean is None else finite_field(self.mean, grid, "The prior's mean")

    def learn(self, unknown: Unknown, evidence: Evidence) -> Learnt:
        """Fill in what was left out."""
        grid = unknown.grid

        def product(rows: Array) -> Array:
            found = np.asarray(self.covariance(rows.copy(), grid), dtype=float)
            if found.shape != rows.shape or not np.isfinite(found).all():
                raise InputError(
                    f"{type(self).__name__}.covariance must return finite rows of the shape that "
                    f"it is given, {rows.shape}."
                )
            return found

        mean = np.zeros(grid.size) if self._mean is None else self._mean
        return Learnt(self, Gaussian(mean, grid.kept(self, lambda: Given(product))))

    def reweighted(self, unknown: Unknown, evidence: Evidence) -> Learnt:
        """Follow the present estimate for one round, and keep what else was learnt."""
        return self.learn(unknown, evidence)

    def _with(self, **values: object) -> Self:
        other = copy.copy(self)
        vars(other).update(values)
        return other


def finite_field(value: object, grid: Grid, name: str) -> Array:
    """Return the array form of a number or an element."""
    space = grid.space
    value = np.asarray(value) if isinstance(value, list | tuple) else value
    array = np.full(space.size, as_field(value, space, name))
    if on_any_rank(space.comm, not np.isfinite(array).all()):
        raise InputError(f"{name} has entries that are NaN or infinite.")
    return array


def require_neighbours(prior: Prior, unknown: Unknown) -> None:
    if unknown.grid.points is None:
        raise InputError(
            f"{type(prior).__name__} needs an unknown with neighbouring entries, as on a mesh. "
            "For numbers, use Normal."
        )


class Level(NamedTuple):
    """A normal prior on a few directions, such as each component's mean.

    Attributes:
        centre: The mean of each one's coefficient.
        std: Its standard deviation.
        size: A change that is large for it.
    """

    centre: Array
    std: Array
    size: Array

    def gaussian(self, mean: Array | float, columns: Array) -> Gaussian:
        kept = self.std > 0
        wide, units = (self.std[:, None] * columns)[kept], self.size[kept] / self.std[kept]
        return Gaussian(mean + self.centre @ columns, wide=wide, units=units)


def free_level(unknown: Unknown, evidence: Evidence, mean: Array | None = None) -> Level:
    """Return a prior on each component's mean that gives way to any clear sign in the readings.

    It is centred on the level of the start, or of `mean`.
    """
    columns, averages = unknown.grid.components, unknown.averages
    centre = averages @ unknown.start if mean is None else np.zeros(len(columns))
    origin = centre @ columns + (0.0 if mean is None else mean)
    moved, size = np.abs(averages @ (evidence.values - origin)), np.ones(len(columns))
    if not unknown.is_log:
        moved = np.maximum(moved, shown := evidence.shown_changes(origin, columns)[0])
        size = np.sqrt(averages @ np.maximum(origin**2, evidence.values**2))
        size = np.where(size > 0, size, np.where(shown > 0, shown, typical_std(unknown, evidence)))
    return Level(centre, _LEVEL_WIDTH * np.maximum(size, moved), size)


def typical_std(unknown: Unknown, evidence: Evidence) -> float:
    """Return the size that a field's variations may have, before the readings say more.

    That is 1 in log scale. Otherwise it is the size at which they would cause all of the signal.
    """
    if unknown.is_log:
        return 1.0
    return float(np.sqrt(evidence.explaining_variance(evidence.gram(pilot(unknown.grid))))) or 1.0


def number(value: float) -> str:
    return f"{value:.3g}"
