"""The normal prior of numbers and arrays."""

from dataclasses import dataclass, field
from typing import Any, Self

from pdeland.errors import InputError
from pdeland.inference.covariances import Factored, Gaussian, Given
from pdeland.inference.evidence import Evidence
from pdeland.inference.grid import Grid
from pdeland.inference.matrices import checked_covariance
from pdeland.inference.priors.base import Learnt, Prior, finite_field, number
from pdeland.inference.unknowns import Unknown
from pdeland.spaces.base import Array

import numpy as np

# A number that is left free has a standard deviation of so many times its own size: in its own
# scale, and in log scale. That leaves its estimate to the readings alone.
_WIDTH = (100.0, 10.0)
# Steps scale a number by its present size, but by no less than this share of its start.
_SMALLEST = 0.02


@dataclass(frozen=True, eq=False)
class Normal(Prior):
    """A normal distribution of the unknown's entries.

    With neither `std` nor `covariance`, a few numbers each get a prior too wide to matter, and the
    entries of a longer array or a field share a standard deviation that is learnt.

    Args:
        mean: A number, or an element of the unknown's space. None means the start.
        std: The standard deviation of independent entries: one number, or one for each.
        covariance: Instead, their covariance: an array, a sparse matrix or a `LinearOperator`. For
            a field it follows the order of `x.array`, with the ranks' own entries in turn.
    """

    mean: Any
    std: Any = None
    covariance: Any = None  # type: ignore[assignment]
    _spread: Array | None = field(default=None, init=False, repr=False)
    _order: Array | None = field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        if self.std is not None and self.covariance is not None:
            raise InputError("Give a Normal its std or its covariance, not both.")
        if self.covariance is not None:
            vars(self)["covariance"] = checked_covariance(self.covariance, "The prior's covariance")

    def bind(self, unknown: Unknown) -> Self:
        grid, bound = unknown.grid, super().bind(unknown)
        if grid.is_coarse:
            raise InputError(
                f"A Normal takes a field of up to {Grid.LARGEST[0]:,} entries. Use Matern, or a "
                "coarser space for the unknown."
            )
        if self.covariance is not None and self.covariance.shape[0] != grid.size:
            raise InputError(
                f"The prior's covariance has {self.covariance.shape[0]} rows, but the unknown has "
                f"{grid.size} entries."
            )
        if self.std is None and self._spread is not None and len(self._spread) != grid.size:
            raise InputError("This Normal was learnt for another unknown. Pass a new one.")
        if self.std is None:
            return bound._with(_order=grid.order)
        spread = grid.restrict(finite_field(self.std, grid, "The prior's std"))
        if not (spread > 0).all():
            raise InputError("The prior's std must be above 0. To fix a value, set lower = upper.")
        return bound._with(_spread=spread)

    def learn(self, unknown: Unknown, evidence: Evidence) -> Learnt:
        grid, mean = unknown.grid, unknown.start if self._mean is None else self._mean
        learnt = self if self.mean is not None else self._with(_mean=mean)
        if self.covariance is not None:
            return Learnt(learnt, self._correlated(unknown, mean))
        if not grid.is_numbers:
            white, std = Factored.diagonal(np.ones(grid.size)), self._spread
            if std is None:
                gram = (rest := evidence.beside(Gaussian(mean))).gram(white)
                typical = 1.0 if unknown.is_log else rest.explaining_variance(gram) or 1.0
                size = np.sqrt(rest.spectrum(gram).learnt(typical).factor)
                learnt, std = learnt._with(std=float(size)), np.full(grid.size, size)
            return Learnt(learnt._with(_spread=std), Gaussian(mean, Factored.diagonal(std)))
        columns = np.eye(grid.size)
        shown, reach = evidence.shown_changes(mean, columns)
        size = self._sizes(unknown, evidence.values, reach)
        if (std := self._spread) is None:
            moved = np.abs(evidence.values - mean)
            std = _WIDTH[unknown.is_log] * np.max([size, shown, moved], axis=0)
            learnt = learnt._with(_spread=std)
        present = np.maximum(np.abs(evidence.values), _SMALLEST * size)
        strides = np.where((unknown.start != 0) & (not unknown.is_log), present, size)
        return Learnt(
            learnt, Gaussian(mean, wide=np.diag(std), units=size / std, strides=strides / std)
        )

    @staticmethod
    def _sizes(unknown: Unknown, values: Array, reach: Array) -> Array:
        """Return a change that is large for each number, whatever its unit."""
        if unknown.is_log:
            return np.ones(len(values))
        sizes = np.maximum(np.abs(unknown.start), np.abs(values))
        sizes = np.where(unknown.start != 0, sizes, np.maximum(sizes, reach))
        return np.where(sizes > 0, sizes, max(sizes.max(), 1.0))

    def _correlated(self, unknown: Unknown, mean: Array) -> Gaussian:
        matrix, order, grid = self.covariance, self._order, unknown.grid
        assert order is not None
        back, fixed = np.argsort(order), np.flatnonzero(~unknown.is_free)
        linked = (
            (matrix @ (np.arange(grid.size)[:, None] == order[fixed]).astype(float))[order]
            if len(fixed)
            else None
        )
        if (
            linked is not None
        ):  # Entries that are fixed tell of those that are correlated with them.
            gain = np.linalg.lstsq(linked[fixed], linked.T)[0]
            mean = mean + (unknown.lower - mean)[fixed] @ gain

        def product(rows: Array) -> Array:
            found = (matrix @ rows[:, back].T).T[:, order]
            return found if linked is None else found - (rows @ linked) @ gain

        if not grid.is_numbers:
            return Gaussian(mean, grid.kept(id(matrix), lambda: Given(product)))
        dense = product(np.eye(grid.size)) * np.outer(unknown.is_free, unknown.is_free)
        # Each number may have its own unit, so only the correlations are decomposed.
        std = np.sqrt(np.where(dense.diagonal() > 0, dense.diagonal(), 1.0))
        values, vectors = np.linalg.eigh(dense / np.outer(std, std))
        wide = (vectors * np.sqrt(values.clip(0))).T * std
        return Gaussian(mean, wide=wide, units=np.ones(grid.size))

    def __str__(self) -> str:
        if self.std is None and self.covariance is None:
            return "a normal distribution whose width is left to the readings"
        mean = number(self.mean) if isinstance(self.mean, int | float) else "the given mean"
        spread = (
            f"standard deviation {number(self.std)}" if isinstance(self.std, int | float) else None
        )
        given = "standard deviations" if self.covariance is None else "covariance"
        about = "the start" if self.mean is None else mean
        return f"a normal distribution about {about}, with {spread or f'the given {given}'}"
