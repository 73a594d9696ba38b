"""The current iterate, as steps, stops and callbacks see it."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from pdeland.methods.misfit import Evaluation
from pdeland.methods.run import Run
from pdeland.spaces.base import Array

# A residual that decides a verdict is computed to this fraction of its norm.
VERIFYING_ACCURACY = 1e-7


class Move(NamedTuple):
    """The next ξ and x, and the step size γ that led there."""

    xi: Array
    x: Array
    size: float


@dataclass
class Iterate[X]:
    """One iterate. Treat its arrays as read-only.

    Attributes:
        iteration: k, which is 0 at the start.
        array: The array form of x.
        xi: The array form of ξ.
        step_size: The γ that led here.
        residual_norm: ‖F(x) − yᵟ‖. A stochastic run estimates it from the latest samples.
        batch: The equations of this step, with their `residual`, `derivative` and `adjoint`.
        whole: The same for all equations, unless a stochastic run has left some out.
        solves: How often an equation or its adjoint has been applied so far.
    """

    iteration: int
    _move: Move = field(repr=False)
    residual_norm: float
    batch: Evaluation = field(repr=False)
    whole: Evaluation | None = field(repr=False)
    _noise_level: float
    solves: int
    run: Run = field(repr=False)

    def __post_init__(self) -> None:
        self.xi, self.array, self.step_size = self._move

    @cached_property
    def x(self) -> X:
        """x as a new element of the unknown's space. Every rank must ask for it."""
        return self.run.penalty.space.element(self.array)

    @property
    def gradient(self) -> Array:
        """The array form of g = F′(x)* r, over the equations of this step."""
        return self.batch.gradient

    @cached_property
    def gradient_norm(self) -> float:
        """‖g‖ in the penalty's dual norm."""
        return self.run.penalty.dual_norm(self.gradient)

    @property
    def batch_noise_level(self) -> float:
        """The share of δ that falls on this step's equations."""
        run = self.run
        level = self._noise_level if run.aim is None else run.aim * (1 - run.eta) / (1 + run.eta)
        return level * run.misfit.share(self.batch.equations)

    @property
    def margin(self) -> float:
        """((1−η)‖r‖ − (1+η)δ)‖r‖: every solution z has ⟨g, x − z⟩ at least this."""
        residual, eta = self.batch.norm, self.run.eta
        return ((1 - eta) * residual - (1 + eta) * self.batch_noise_level) * residual

    @property
    def is_fitted(self) -> bool:
        """Whether this step's equations are met as well as their noise allows."""
        if self.run.has_target:  # The stop, which sees all equations, applies τ.
            return self.margin <= 0
        return self.batch.norm <= self.run.tau * self.batch_noise_level

    def bregman(self, truth: X) -> float:
        """Return the Bregman distance from this iterate to `truth`."""
        return self.run.penalty.bregman(truth, self.xi)

    def verified(self) -> Evaluation:
        """Replace an estimated or inexact residual by the true one, and return it."""
        if not (self.whole and self.whole.tight):
            accuracy = self.run.accuracy(VERIFYING_ACCURACY)
            self.whole = self.run.misfit.evaluate(self.array, accuracy=accuracy)
            self.residual_norm = self.whole.norm
        return self.whole
