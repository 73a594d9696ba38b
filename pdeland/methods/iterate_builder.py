"""Turning the point that a step has reached into an iterate."""

import math
from collections.abc import Mapping, Sequence

from pdeland.methods.iterate import Iterate, Move
from pdeland.methods.misfit import Evaluation
from pdeland.methods.run import Notes, Part
from pdeland.spaces.base import Array
from pdeland.spaces.saved import Saved


class IterateBuilder(Part):
    """Applies all equations at each step."""

    # With δ unknown, the steps aim at a noise level this far below the best residual over τ.
    _AIM_BELOW = 1.1
    _lowest = math.inf

    def __init__(self, accuracy: float) -> None:
        self._accuracy = accuracy

    def _batch(self) -> Sequence[int] | None:
        return None

    def _whole(self, x: Array, batch: Evaluation) -> tuple[Evaluation | None, float]:
        """Return all equations at x, if they are applied, and the norm of the whole residual."""
        return batch, batch.norm

    def evaluate(self, x: Array) -> Evaluation:
        """Apply this step's equations."""
        return self.run.misfit.evaluate(x, self._batch(), self.run.accuracy(self._accuracy))

    def iterate(self, move: Move, batch: Evaluation) -> Iterate:
        run, misfit = self.run, self.run.misfit
        whole, residual = self._whole(move.x, batch)
        self._lowest = min(self._lowest, residual if whole else math.inf)
        level = misfit.noise_level
        level = self._lowest / (self._AIM_BELOW * run.tau) if level is None else level
        return Iterate(len(run.history), move, residual, batch, whole, level, misfit.solves, run)

    def notes(self) -> Notes:
        return {"lowest_residual": self._lowest, "solves": self.run.misfit.solves}

    def restore(self, arrays: Mapping[str, Saved], notes: Notes) -> None:
        self._lowest, self.run.misfit.solves = notes["lowest_residual"], notes["solves"]
