"""The step protocol, and the paper's three rules."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, Self

from pdeland.errors import InputError, require_number
from pdeland.methods.iterate import Iterate, Setting
from pdeland.spaces.base import Array
from pdeland.spaces.saved import Saved

# The paper's constants are this fraction of their limits.
_NEAR_LIMIT = 0.99
# Past the noise level a step needs a cap: by default this many times 1/L².
_DEFAULT_CAP = 4.0


class Move(NamedTuple):
    """The next ξ and x, and the step size γ that led there."""

    xi: Array
    x: Array
    size: float


class Outcome(NamedTuple):
    """What a step led to.

    Attributes:
        growth: The residual's norm over that at the start of the run.
        nonlinearity: Computes the part of the step's effect that F′ did not foresee, along the
            old residual and relative to it. This is a sample of η. In a stochastic run it is 0.
    """

    growth: float
    nonlinearity: Callable[[], float]


class Step(ABC):
    """A rule for ξ ← ξ − γ g. A rule of your own needs `size`, or can be a plain function.

    Attributes:
        accuracy: The relative error that the rule bears in the residual and the gradient.
        patience: For how many iterations the residual may rest before the run counts as stalled.
        setting: The run's constants, once the rule is bound.
    """

    accuracy = 2e-3
    patience = 1000
    setting: Setting

    def bind(self, setting: Setting) -> Self:
        """Return a copy for one run, after checking its constants against the theory's range."""
        bound = copy.copy(self)
        bound.setting = setting
        return bound

    @abstractmethod
    def size(self, iterate: Iterate) -> float:
        """Return γ."""

    def advance(self, iterate: Iterate) -> Move:
        """Take the step."""
        size = require_number("The step size", self.size(iterate), zero_allowed=True)
        if size == 0:
            return Move(iterate.xi, iterate.array, 0.0)
        xi = iterate.xi - size * iterate.gradient
        return Move(xi, self.setting.penalty.follow(xi), size)

    def accepts(self, outcome: Outcome) -> bool:
        """Tell whether the last step stands. If not, or if a solve fails, the loop halves it."""
        return True

    def forget(self) -> None:  # noqa: B027
        """Drop what was learnt from earlier iterates."""

    def memory(self) -> dict[str, Saved]:
        """Return the arrays that the rule keeps, for a checkpoint."""
        return {}


class FunctionStep(Step):
    """A step size given by a function of the iterate."""

    def __init__(self, function: Callable[[Iterate], float]) -> None:
        self._function = function

    def size(self, iterate: Iterate) -> float:
        return self._function(iterate)


def _optional(name: str, value: float | None) -> float | None:
    return None if value is None else require_number(name, value)


def _checked_gamma(gamma: float | None, setting: Setting, *, narrow: bool) -> float:
    """Return the γ of Rules 1 and 2, whose range depends on the stop."""
    eta, tau = setting.eta, setting.tau
    if narrow and setting.by_discrepancy and setting.noise_level:
        limit, formula = 2 * (1 - eta - (1 + eta) / tau), "2(1 − η − (1 + η)/τ)"
        default = _NEAR_LIMIT * limit
    else:
        limit, formula = 2 * (1 - eta), "2(1 − η)"
        default = limit / 2  # Leaves room for an L that was estimated at the start alone.
    if gamma is not None and not (math.isfinite(gamma) and 0 < gamma < limit):
        raise InputError(
            f"gamma = {gamma} is outside the range in which convergence is proved: "
            f"0 < gamma < {formula} = {limit:.6g} for eta = {eta:g} and tau = {tau:g}."
        )
    return default if gamma is None else gamma


def _cap(max_step: float | None, setting: Setting, norm: Callable[[], float]) -> float:
    if max_step is not None:
        return max_step
    return (
        math.inf
        if setting.by_discrepancy or setting.noise_level is None
        else _DEFAULT_CAP / norm() ** 2
    )


class ConstantStep(Step):
    """Rule 1: γ/L², or the diminishing γ/(L² (k+1)^decay).

    Args:
        gamma: γ. Under the discrepancy principle it is below 2(1 − η − (1+η)/τ), by default 0.99
            of that. Otherwise, or with sampling, it is below 2(1 − η), by default half that.
        operator_norm: L, a bound on ‖F′‖; by default estimated by power iteration at the start.
        decay: From 0 to 1.
    """

    def __init__(
        self, gamma: float | None = None, *, operator_norm: float | None = None, decay: float = 0.0
    ) -> None:
        self.gamma, self.operator_norm = gamma, _optional("operator_norm", operator_norm)
        self.decay = require_number("decay", decay, zero_allowed=True)
        if self.decay > 1:
            raise InputError(
                f"decay = {decay} is outside 0 ≤ decay ≤ 1, where the steps have an infinite sum."
            )

    def bind(self, setting: Setting) -> Self:
        bound = super().bind(setting)
        bound.gamma = _checked_gamma(self.gamma, setting, narrow=not setting.stochastic)
        return bound

    def size(self, iterate: Iterate) -> float:
        assert self.gamma is not None
        norm = self.operator_norm or self.setting.estimate_norm()
        return self.gamma / norm**2 / (iterate.iteration + 1) ** self.decay


class MinimalErrorStep(Step):
    """Rule 2: min(γ‖r‖²/‖g‖², γ̄).

    Args:
        gamma: γ, with the range and the default that `ConstantStep` has without sampling.
        max_step: γ̄, which has units. By default there is none, or 4/L² if the run may go on
            below the noise level.
    """

    def __init__(self, gamma: float | None = None, *, max_step: float | None = None) -> None:
        self.gamma, self.max_step = gamma, _optional("max_step", max_step)

    def bind(self, setting: Setting) -> Self:
        bound = super().bind(setting)
        bound.gamma = _checked_gamma(self.gamma, setting, narrow=True)
        return bound

    def size(self, iterate: Iterate) -> float:
        assert self.gamma is not None
        setting = self.setting
        if (iterate.is_fitted and setting.by_discrepancy) or iterate.gradient_norm == 0:
            return 0.0
        size = self.gamma * (iterate.batch_residual_norm / iterate.gradient_norm) ** 2
        return min(size, _cap(self.max_step, setting, setting.estimate_norm))


class AdaptiveStep(Step):
    """Rule 3: min(γ₀((1−η)‖r‖ − (1+η)δ)‖r‖/‖g‖², γ̄), and min(γ₀(1−η)/L², γ̄) once ‖r‖ ≤ τδ.

    Args:
        gamma: γ₀, between 0 and 2.
        max_step: γ̄, as in `MinimalErrorStep`.
        operator_norm: L, as in `ConstantStep`. Only a run that passes the noise level needs it.
    """

    def __init__(
        self,
        gamma: float = 1.98,
        *,
        max_step: float | None = None,
        operator_norm: float | None = None,
    ) -> None:
        if not 0 < gamma < 2:
            raise InputError(
                f"gamma = {gamma} is outside the range in which convergence is proved: "
                "0 < gamma < 2."
            )
        self.gamma, self.max_step = gamma, _optional("max_step", max_step)
        self.operator_norm = _optional("operator_norm", operator_norm)

    def _norm(self) -> float:
        return self.operator_norm or self.setting.estimate_norm()

    def size(self, iterate: Iterate) -> float:
        setting = self.setting
        if (iterate.is_fitted and setting.by_discrepancy) or iterate.gradient_norm == 0:
            return 0.0
        if iterate.is_fitted:
            size = self.gamma * (1 - setting.eta) / self._norm() ** 2
        else:
            size = self.gamma * iterate.margin / iterate.gradient_norm**2
        return min(size, _cap(self.max_step, setting, self._norm))
