"""The residual and gradient of some or all equations, and what is derived from them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from pdeland.errors import InputError, SolverError, require_number
from pdeland.methods.stops import HoldOut
from pdeland.operators.base import Accuracy, ArrayOperator
from pdeland.penalties.base import Penalty
from pdeland.spaces.base import Array, Space
from pdeland.spaces.collective import on_any_rank

import numpy as np
from scipy.special import ndtri

_MOST_POWER_ITERATIONS = 50
_FEWEST_HELD_OUT = 5


@dataclass(frozen=True)
class Evaluation:
    """The residual's norm on fitted and on held-out readings, and the gradient on demand."""

    norm: float
    held_out_norm: float
    residuals: list[Array]
    gradient: Callable[[], Array]
    tight: bool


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
        solves: How often an equation, its derivative or its adjoint has been applied.
    """

    def __init__(
        self,
        operator: ArrayOperator,
        data: Any,
        noise_level: float | Sequence[float] | None,
        hold_out: HoldOut | None,
    ) -> None:
        self.operator, self.equations = operator, operator.equations
        self.count, self.solves = len(self.equations), 0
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
        self._held_out = self._choose_held_out(hold_out) if hold_out else None

    def _choose_held_out(self, stop: HoldOut) -> list[Array]:
        generator, spaces = (
            np.random.default_rng([stop.seed, 1]),
            [e.codomain for e in self.equations],
        )
        masks = [
            (space.random(generator) < ndtri(stop.fraction)) & space.counted for space in spaces
        ]
        held = sum(space.count(mask) for space, mask in zip(spaces, masks, strict=True))
        if held < _FEWEST_HELD_OUT:
            raise InputError("There are too few readings to hold some out. Give the noise level.")
        return masks

    def release_held_out(self) -> None:
        """Count every reading from now on."""
        self._held_out = None

    def share(self, batch: Sequence[int]) -> float:
        """Return the fraction of δ that falls on these equations."""
        return 1.0 if len(batch) == self.count else math.sqrt(self._shares[list(batch)].sum())

    def evaluate(self, x: Array, batch: Sequence[int], accuracy: Accuracy | None) -> Evaluation:
        """Apply these equations at x. The accuracy is that for all the data."""
        terms, squares, held_out_squares = [], 0.0, 0.0
        for i in batch:
            space = self.equations[i].codomain
            own = accuracy and Accuracy(accuracy.data * self.share([i]), accuracy.gradient)
            tangent = self.equations[i].tangent(x, own)
            residual = tangent.value - self.data[i]
            if self._held_out:
                held_out_squares += space.norm(residual * self._held_out[i]) ** 2
                residual[self._held_out[i]] = 0
            squares += space.norm(residual) ** 2
            terms.append((tangent, residual))
        self.solves += len(batch)
        if not math.isfinite(squares):
            raise SolverError(
                "The operator's value is NaN or infinite. Bound the unknown, or check its start."
            )

        def gradient() -> Array:
            self.solves += len(batch)
            parts = (tangent.adjoint(residual) for tangent, residual in terms)
            return sum(parts, next(parts))

        tight = all(tangent.tight for tangent, _ in terms)
        return Evaluation(
            math.sqrt(squares), math.sqrt(held_out_squares), [r for _, r in terms], gradient, tight
        )

    def overlap(self, a: Sequence[Array], b: Sequence[Array]) -> float:
        """Return the inner product of two residuals of all the equations."""
        return sum(e.codomain.dot(*pair) for e, *pair in zip(self.equations, a, b, strict=True))

    def typical_change(self, x: Array) -> float:
        """Return the largest entry of the minimal-error step from x, a scale for the unknown."""
        at, space = self.evaluate(x, range(self.count), None), self.operator.domain
        gradient = at.gradient()
        size = space.norm(gradient)
        return (at.norm / size) ** 2 * space.largest(np.abs(gradient)) if size else 1.0

    def derivative_norm(self, x: Array, penalty: Penalty, batch_size: int | None) -> float:
        """Estimate ‖F′(x)‖, or a bound on it for any batch of this size."""
        if batch_size is None:
            norm = self._power_iteration(self.operator, x, penalty)
        else:
            norms = sorted(self._power_iteration(e, x, penalty) for e in self.equations)
            norm = float(np.linalg.norm(norms[-batch_size:]))
        if norm == 0:
            raise InputError(
                "The data does not respond to the unknown at its start. Choose another start."
            )
        return norm

    def _power_iteration(self, operator: ArrayOperator, x: Array, penalty: Penalty) -> float:
        tangent, space = operator.tangent(x), operator.codomain
        gradient, norm = 1 + operator.domain.random(np.random.default_rng(0)), 0.0
        for _ in range(_MOST_POWER_ITERATIONS):
            self.solves += 2 * len(operator.equations)
            image = tangent.derivative(penalty.steepest(gradient))
            size = space.norm(image)
            if size == 0:
                return 0.0
            gradient = tangent.adjoint(image / size)
            previous, norm = norm, penalty.dual_norm(gradient)
            if norm <= previous * (1 + 1e-3):
                break
        return 1.005 * norm  # The iteration approaches the norm from below.
