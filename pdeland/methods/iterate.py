"""What steps, stops and callbacks see: the run's constants and the current iterate."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from pdeland.penalties.base import Penalty
from pdeland.spaces.base import Array


@dataclass(frozen=True)
class Setting:
    """The constants of a run.

    Attributes:
        penalty: The penalty, bound to the unknown's space.
        noise_level: δ, or None if it is unknown.
        tau: τ.
        eta: η.
        by_discrepancy: Whether the run ends once the residual is down to τδ.
        stochastic: Whether a step sees only some of the equations.
        estimate_norm: Estimates L, the norm of the derivative of a step's equations at the start.
    """

    penalty: Penalty
    noise_level: float | None
    tau: float
    eta: float
    by_discrepancy: bool
    stochastic: bool
    estimate_norm: Callable[[], float]


@dataclass
class Iterate:
    """One iterate. Treat its arrays as read-only.

    Attributes:
        iteration: k, which is 0 at the start.
        array: The array form of x.
        xi: The array form of ξ.
        residual_norm: ‖F(x) − yᵟ‖. A stochastic run estimates it from the latest samples.
        batch_residual_norm: The residual's norm over the equations of this step.
        batch_noise_level: Their share of δ. If δ is unknown, a level just below the residual.
        solves: How often an equation or its adjoint has been applied so far.
        setting: The constants of the run.
    """

    iteration: int
    array: Array
    xi: Array
    residual_norm: float
    batch_residual_norm: float
    batch_noise_level: float
    solves: int
    setting: Setting
    _gradient: Callable[[], Array] = field(repr=False)

    @cached_property
    def x(self) -> Any:
        """x as a new element of the unknown's space. Every rank must ask for it."""
        return self.setting.penalty.space.element(self.array)

    @cached_property
    def gradient(self) -> Array:
        """The array form of g = F′(x)* r, over the equations of this step."""
        return self._gradient()

    @cached_property
    def gradient_norm(self) -> float:
        """‖g‖ in the penalty's dual norm."""
        return self.setting.penalty.dual_norm(self.gradient)

    @property
    def margin(self) -> float:
        """((1−η)‖r‖ − (1+η)δ)‖r‖: every solution z has ⟨g, x − z⟩ at least this."""
        residual, eta = self.batch_residual_norm, self.setting.eta
        return ((1 - eta) * residual - (1 + eta) * self.batch_noise_level) * residual

    @property
    def is_fitted(self) -> bool:
        """Whether this step's equations are met as well as their noise allows."""
        if self.setting.by_discrepancy:  # The stop, which sees all equations, applies τ.
            return self.margin <= 0
        return self.batch_residual_norm <= self.setting.tau * self.batch_noise_level

    def bregman(self, truth: Any) -> float:
        """Return the Bregman distance from this iterate to `truth`."""
        return self.setting.penalty.bregman(truth, self.xi)
