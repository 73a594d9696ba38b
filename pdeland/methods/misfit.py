"""The residual and gradient of some or all equations, and what is derived from them."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

from pdeland.errors import InputError, SolverError, require_number
from pdeland.operators.base import Accuracy, ArrayOperator, Tangent
from pdeland.operators.composite.remote_equations import stacked
from pdeland.penalties.balance import power_iteration
from pdeland.penalties.base import Penalty
from pdeland.spaces.base import Array, Space
from pdeland.spaces.collective import on_any_rank
from pdeland.spaces.product import ProductSpace
from pdeland.spaces.stacks import diagonal_weights

import numpy as np

_MOST_POWER_ITERATIONS, _LEAST_GAIN = 50, 1e-3

# Maps the residual of these equations to the part of it that the run is to lower.
type Screen = Callable[[Sequence[int], Array], Array]


class Evaluation:
    """Some equations at one x. Arrays of data are theirs, one after another.

    Attributes:
        space: The space of their data.
        unscreened: F(x) − yᵟ.
        residual: r, which is that less any readings that are held out or distrusted.
        norm: ‖r‖.
        tight: Whether the solves were exact.
    """

    def __init__(self, misfit: "Misfit", batch: Sequence[int], tangent: Tangent) -> None:
        self._misfit, self.equations, self._tangent = misfit, batch, tangent
        self.space = ProductSpace([misfit.equations[i].codomain for i in batch])
        self.unscreened = tangent.value - np.concatenate([misfit.data[i] for i in batch])
        self.residual = misfit.screened(batch, self.unscreened)
        self.norm, self.tight = self.space.norm(self.residual), tangent.tight

    def derivative(self, h: Array) -> Array:
        """Return F′(x) h."""
        self._misfit.solves += len(self.equations)
        return self._tangent.derivative(h)

    def adjoint(self, w: Array) -> Array:
        """Return F′(x)* w."""
        self._misfit.solves += len(self.equations)
        return self._tangent.adjoint(w)

    @cached_property
    def matrix(self) -> Array | None:
        """F′(x) as `Tangent.matrix` gives it, if every equation does."""
        spaces = self.space, self._misfit.operator.domain
        if not self._tangent.matrix or any(diagonal_weights(s) is None for s in spaces):
            return None
        self._misfit.solves += len(self.equations)
        return self._tangent.matrix()

    def derivatives(self, rows: Array) -> Array:
        """Apply F′(x) to each row."""
        if self.matrix is not None:
            return self._misfit.operator.domain.total(rows @ self.matrix.T)
        self._misfit.solves += len(rows) * len(self.equations)
        return self._tangent.derivatives(rows)

    def adjoints(self, rows: Array) -> Array:
        """Apply F′(x)* to each row."""
        if self.matrix is not None:
            weights = diagonal_weights(self._misfit.operator.domain)
            return (rows * diagonal_weights(self.space)) @ self.matrix / weights
        self._misfit.solves += len(rows) * len(self.equations)
        return self._tangent.adjoints(np.ascontiguousarray(rows))

    @cached_property
    def gradient(self) -> Array:
        """F′(x)* r."""
        return self.adjoint(self.residual)


def _usable_data(space: Space, data: Array) -> Array:
    data = np.where(space.counted, data, 0.0)
    if on_any_rank(space.comm, not np.isfinite(data).all()):
        raise InputError(
            "The data has entries that are NaN or infinite. "
            "Drop those readings, or give them weight 0."
        )
    return data


class Misfit:
    """An operator with its data and noise.

    Attributes:
        count: The number of equations.
        noise_level: δ of all the data, or None.
        screens: Applied in turn to every residual.
        is_robust: Whether one of them limits the pull of outliers.
        solves: How often an equation, its derivative or its adjoint has been applied.
    """

    def __init__(
        self, operator: ArrayOperator, data: object, noise_level: float | Sequence[float] | None
    ) -> None:
        self.operator, self.equations = operator, operator.equations
        self.count, self.solves = len(self.equations), 0
        self.screens: list[Screen] = []
        self.is_robust = False
        ends = np.cumsum([equation.codomain.size for equation in self.equations])
        pieces = np.split(operator.codomain.array(data), ends[:-1])
        self.data = [
            _usable_data(e.codomain, y) for e, y in zip(self.equations, pieces, strict=True)
        ]
        sizes = np.array([equation.codomain.dimension for equation in self.equations])
        if not sizes.any():
            raise InputError("Every reading has weight 0, so there is nothing to fit.")
        self._shares = sizes / sizes.sum()
        self.noise_level = None
        if isinstance(noise_level, list | tuple | np.ndarray) and np.ndim(noise_level):
            levels = np.array(
                [require_number("noise_level", d, zero_allowed=True) for d in noise_level]
            )
            if len(levels) != self.count:
                raise InputError(
                    f"noise_level must be one number, or {self.count}: one an equation."
                )
            self.noise_level = float(np.linalg.norm(levels))
            if self.noise_level:
                self._shares = (levels / self.noise_level) ** 2
        elif noise_level is not None:
            self.noise_level = require_number("noise_level", noise_level, zero_allowed=True)

    @cached_property
    def readings(self) -> int:
        return self.operator.codomain.dimension

    def variance_among(self, count: float) -> float | None:
        """Return the variance of each of so many readings that δ implies, in the data's norm."""
        return None if self.noise_level is None else self.noise_level**2 / count

    def screened(self, batch: Sequence[int], residual: Array) -> Array:
        """Return what the run is to lower of the residual of these equations."""
        for screen in self.screens:
            residual = screen(batch, residual)
        return residual

    def share(self, batch: Sequence[int]) -> float:
        """Return the fraction of δ that falls on these equations."""
        return 1.0 if len(batch) == self.count else math.sqrt(self._shares[list(batch)].sum())

    def evaluate(
        self, x: Array, batch: Sequence[int] | None = None, accuracy: Accuracy | None = None
    ) -> Evaluation:
        """Apply these equations at x, by default all. The accuracy is that for all the data."""
        if batch is None:  # A system may share out its equations among the ranks.
            batch, tangent = range(self.count), self.operator.tangent(x, accuracy)
        else:
            parts = [
                self.equations[i].tangent(
                    x, accuracy and Accuracy(accuracy.data * self.share([i]), accuracy.gradient)
                )
                for i in batch
            ]
            tangent = stacked(parts, len(x))
        self.solves += len(batch)
        evaluation = Evaluation(self, batch, tangent)
        if not math.isfinite(evaluation.norm):
            raise SolverError(
                "The operator's value is NaN or infinite. Bound the unknown, or check its start."
            )
        return evaluation

    def typical_change(self, x: Array) -> float:
        """Return the largest entry of the minimal-error step from x, a scale for the unknown."""
        at, space = self.evaluate(x), self.operator.domain
        size = space.norm(at.gradient)
        return (at.norm / size) ** 2 * space.largest(np.abs(at.gradient)) if size else 1.0

    def derivative_norm(self, x: Array, penalty: Penalty, batch_size: int | None) -> float:
        """Estimate ‖F′(x)‖, or a bound on it for any batch of this size."""
        if batch_size is None:
            norm = self._norm_of(self.operator, x, penalty)
        else:
            norms = sorted(self._norm_of(e, x, penalty) for e in self.equations)
            norm = float(np.linalg.norm(norms[-batch_size:]))
        if norm == 0:
            raise InputError(
                "The data does not respond to the unknown at its start. Choose another start."
            )
        return norm

    def _norm_of(self, operator: ArrayOperator, x: Array, penalty: Penalty) -> float:
        at, spaces = operator.tangent(x), (operator.domain, operator.codomain)

        def derivative(h: Array) -> Array:
            self.solves += 2 * len(operator.equations)  # With the adjoint that follows.
            return at.derivative(h)

        limits = _MOST_POWER_ITERATIONS, _LEAST_GAIN
        # The iteration approaches the norm from below.
        return 1.005 * power_iteration(derivative, at.adjoint, *spaces, penalty, *limits)
