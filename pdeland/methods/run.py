"""What the parts of a run share, and what each of them provides."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self, TypedDict

from pdeland.methods.misfit import Misfit
from pdeland.methods.result import Record, Status
from pdeland.operators.base import Accuracy
from pdeland.penalties.base import Penalty
from pdeland.spaces.base import Array
from pdeland.spaces.saved import Saved

type Notes = Mapping[str, Any]


class Findings(TypedDict, total=False):
    """The attributes of the result that a part may set."""

    degrees_of_freedom: float


@dataclass
class Run:
    """The problem and the constants of a run, and its history so far.

    Attributes:
        penalty: The penalty, bound to the unknown's space.
        start: The array forms of the first x and ξ.
        threshold: The residual's norm at which a stop ends the run, if that is known beforehand.
        batch_size: How many equations a step sees, if it samples them.
        patience: For how many passes the step may leave the residual as it is.
        aim: The residual's norm at which the steps aim in place of δ, if a stop sets one.
    """

    misfit: Misfit
    penalty: Penalty
    start: tuple[Array, Array]
    tau: float
    eta: float
    threshold: float | None
    batch_size: int | None
    patience: int
    history: list[Record] = field(default_factory=list)
    aim: float | None = None

    @property
    def pass_length(self) -> int:
        """How many steps it takes to see as many equations as there are."""
        return -(-self.misfit.count // (self.batch_size or self.misfit.count))

    @property
    def has_target(self) -> bool:
        """Whether the steps slow down towards some residual, and never have to pass it."""
        return self.threshold is not None or self.aim is not None

    @cached_property
    def derivative_norm(self) -> float:
        """L, the norm of the derivative of a step's equations, estimated at the start."""
        return self.misfit.derivative_norm(self.start[0], self.penalty, self.batch_size)

    def accuracy(self, fraction: float) -> Accuracy | None:
        """Allow the solves an error of this fraction of the latest residual."""
        size = self.history[-1].residual_norm if self.history else self.misfit.noise_level
        return Accuracy(fraction * size, fraction) if size else None


class Part:
    """A step, a stop, or another part of a run that may keep a state."""

    run: Run

    def bind(self, run: Run) -> Self:
        """Return a copy for one run, with a fresh state."""
        bound = copy.copy(self)
        bound.run = run
        return bound

    def identity(self) -> dict[str, object]:
        """Return the settings that must be the same when a checkpoint resumes."""
        return {
            k: v
            for k, v in vars(self).items()
            if k[0] != "_" and k not in ("run", "accuracy", "heuristic")
        }

    def remark(self, status: Status) -> str:
        """Return what the result's message should add."""
        return ""

    def findings(self) -> Findings:
        """Return further attributes of the result."""
        return {}

    def memory(self) -> dict[str, Saved]:
        """Return the arrays that a checkpoint saves. Resuming writes into them."""
        return {}

    def notes(self) -> Notes:
        """Return the numbers that a checkpoint saves, as JSON can hold them."""
        return {}

    def restore(self, arrays: Mapping[str, Saved], notes: Notes) -> None:
        """Go on from a checkpoint, given the filled arrays and the notes of all parts."""

    def _saved(self, values: Array) -> Saved:
        space = self.run.penalty.space
        return Saved(values, space.positions, space.comm)
