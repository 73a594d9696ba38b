"""The step protocol."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Self

from pdeland.errors import SolverError, require_number
from pdeland.methods.iterate import Iterate, Move
from pdeland.methods.misfit import Evaluation
from pdeland.methods.run import Notes, Part, Run
from pdeland.spaces.base import Array
from pdeland.spaces.saved import Saved

_LOG = logging.getLogger(__name__)


class Step(Part, ABC):
    """A rule for ξ ← ξ − γ g. A rule of your own needs `size`, or can be a plain function.

    Attributes:
        accuracy: The relative error that the rule tolerates in the residual and the gradient.
        patience: After how many iterations without progress the run counts as stalled.
        leaps: Whether one step can cross a range of ξ over which x does not change.
        most_retreats: How often a step may be halved. By then it is a millionth of what it was.
    """

    accuracy = 2e-3
    patience = 1000
    leaps = False
    most_retreats = 20
    _move: Move
    _previous: Move | None

    def bind(self, run: Run) -> Self:
        """Return a copy for one run, after checking its constants against the theory's range."""
        bound = super().bind(run)
        bound._move, bound._previous = Move(run.start[1].copy(), run.start[0].copy(), 0.0), None
        return bound

    @abstractmethod
    def size(self, iterate: Iterate) -> float:
        """Return the step size γ."""

    def advance(self, iterate: Iterate) -> Move:
        """Return where the step leads."""
        size = require_number("The step size", self.size(iterate), zero_allowed=True)
        if size == 0:
            return Move(iterate.xi, iterate.array, 0.0)
        xi = iterate.xi - size * iterate.gradient
        return Move(xi, self.run.penalty.follow(xi), size)

    def accepts(self, arrival: Evaluation) -> bool:
        """Tell whether the last step stands. If not, or if a solve fails, it is halved."""
        return True

    def forget(self) -> None:
        """Drop what was learnt from earlier iterates."""

    def restart(self, move: Move) -> None:
        """Go on from this point, as if the run had started there."""
        self._previous, self._move = None, move

    def leave(self, iterate: Iterate) -> None:
        """Take the step from this iterate."""
        self._previous, self._move = self._move, self.advance(iterate)

    def arrive(self, evaluate: Callable[[Array], Evaluation]) -> tuple[Move, Evaluation]:
        """Evaluate the newest point. If the step to it was too bold, shorten it until it holds."""
        for _ in range(self.most_retreats):
            if self._previous is None:
                break
            try:
                if self.accepts(arrival := evaluate(self._move.x)):
                    return self._move, arrival
            except SolverError as error:
                _LOG.debug("The PDE has no solution after this step: %s", error)
            _LOG.debug("Halving the step.")
            self.forget()
            xi = (self._previous.xi + self._move.xi) / 2
            self._move = Move(xi, self.run.penalty.follow(xi), self._move.size / 2)
        return self._move, evaluate(self._move.x)

    def memory(self) -> dict[str, Saved]:
        # Resuming writes into these, so the two moves must not share arrays.
        xi, x, _ = self._previous or Move(self._move.xi.copy(), self._move.x.copy(), 0.0)
        arrays = {"xi": self._move.xi, "x": self._move.x, "previous_xi": xi, "previous_x": x}
        return {name: self._saved(values) for name, values in arrays.items()}

    def notes(self) -> Notes:
        return {"step_size": self._move.size}

    def restore(self, arrays: Mapping[str, Saved], notes: Notes) -> None:
        self._move = self._move._replace(size=notes["step_size"])
        self._previous = Move(arrays["previous_xi"].values, arrays["previous_x"].values, 0.0)


class FunctionStep(Step):
    """A step size given by a function of the iterate."""

    def __init__(self, function: Callable[[Iterate], float]) -> None:
        self._function = function

    def size(self, iterate: Iterate) -> float:
        return self._function(iterate)
