"""Landweber steps to a point at which F is worth linearising."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Self

from pdeland.errors import SolverError
from pdeland.inference.unknowns import Unknowns
from pdeland.methods.iterate import Iterate, Move
from pdeland.methods.misfit import Evaluation, Misfit
from pdeland.methods.run import Notes, Run
from pdeland.methods.steps.base import Step
from pdeland.methods.stops.base import Stop
from pdeland.spaces.base import Array
from pdeland.spaces.saved import Saved

import numpy as np


class Approach(Step):
    """Fits each field's level, and then takes another rule's steps until they near the noise.

    The Gauss–Newton steps that follow are few. So a checkpoint stays at the end of the approach,
    and a resumed run takes them again.

    Attributes:
        length: The number of iterates before the last of the approach, once it has ended.
    """

    stored_name = "Refinement"  # Checkpoints know a run by these names.

    # It ends at this many times δ, or when its second half gained less than this share.
    _NEAR, _LEAST_GAIN = 1.3, 0.1
    # If δ is not known, it is taken for this share of the first residual.
    _PRESUMED_NOISE = 3e-3
    # Steps aim at most this far below the lowest residual: with δ, and without.
    _DEEPEST_AIM = (0.2, 0.7)
    # No step changes a logarithm by more. Where readings saturate, any leap would lower the misfit.
    _LEAP = 3.0
    # A level is moved while that promises to remove this share of the squared residual, in so many
    # steps at most. In log scale, none is longer than the third figure.
    _LEVEL_GAIN, _LEVEL_STEPS, _LONGEST_LOG = 0.3, 40, 1.5

    def __init__(self, rule: Step, unknowns: Unknowns, kinds: tuple[str, ...]) -> None:
        self._rule, self._unknowns, self._kinds = rule, unknowns, kinds
        self.patience, self.leaps = rule.patience, rule.leaps
        self.length: int | None = None
        self._origin: Array | None = None

    def bind(self, run: Run) -> Self:
        bound = super().bind(run)
        bound._rule, run.aim = self._rule.bind(run), 0.0
        bound.accuracy = bound._rule.accuracy
        return bound

    def identity(self) -> dict[str, object]:
        return {"approach": type(self._rule).__name__, "kinds": self._kinds}

    def size(self, iterate: Iterate) -> float:
        return self._rule.size(iterate)

    def has_arrived(self, iterate: Iterate) -> bool:
        run = self.run
        if run.misfit.operator.is_linear or self._unknowns.are_numbers or not iterate.gradient_norm:
            return True
        norms = [record.residual_norm for record in run.history]
        level = run.misfit.noise_level or self._PRESUMED_NOISE * norms[0]
        if norms[-1] <= self._NEAR * level or iterate.iteration >= self.patience:
            return True
        since = len(norms) - max(self.patience // 10 + 1, len(norms) // 2)
        return since > 0 and min(norms[since:]) > (1 - self._LEAST_GAIN) * min(norms[:since])

    def _level_step(
        self, x: Array, at: Evaluation, ones: Array, longest: float
    ) -> tuple[Array, Evaluation] | None:
        """Take a Gauss–Newton step in one level, if that is worth it."""
        space, response = at.space, at.derivative(ones)
        pull, square = space.dot(response, at.residual), space.dot(response, response)
        if pull**2 <= self._LEVEL_GAIN * square * at.norm**2:
            return None
        for step in np.clip(-pull / square, -longest, longest) * 0.5 ** np.arange(8):
            moved = np.clip(x + step * ones, *self._unknowns.bounds)
            with suppress(SolverError):
                if (arrival := self.run.misfit.evaluate(moved)).norm < at.norm:
                    return moved, arrival
        return None

    def _levelled(self, x: Array, at: Evaluation) -> Array:
        """Gradient steps from a distant level would change the field only near the sensors."""
        unknowns = self._unknowns
        for unknown, span in zip(unknowns.parts, unknowns.spans, strict=True):
            ones = np.zeros(unknowns.size)
            ones[span] = unknown.is_free
            longest, ones = self._LONGEST_LOG if unknown.is_log else np.inf, unknowns.prolong(ones)
            for _ in range(0 if unknown.grid.is_numbers else self._LEVEL_STEPS):
                if not (found := self._level_step(x, at, ones, longest)):
                    break
                x, at = found
        return x

    def leave(self, iterate: Iterate) -> None:
        run, self._origin = self.run, iterate.array
        if iterate.iteration == 0:
            x = self._levelled(iterate.array, iterate.batch)
            if x is not iterate.array:
                self._origin = None
                return self._rule.restart(Move(run.penalty.subgradient(x), x, 0.0))
        lowest, level = min(record.residual_norm for record in run.history), run.misfit.noise_level
        run.aim = max(level or 0, self._DEEPEST_AIM[level is None] * lowest)
        return self._rule.leave(iterate)

    def arrive(self, evaluate: Callable[[Array], Evaluation]) -> tuple[Move, Evaluation]:
        origin, unknowns = self._origin, self._unknowns
        refusals = iter(range(self._rule.most_retreats))

        def within_reach(x: Array) -> Evaluation:
            changes = zip(unknowns.parts, unknowns.space.split(np.abs(x - origin)), strict=True)
            in_logs = np.concatenate([change * own.is_log for own, change in changes])
            if unknowns.space.largest(in_logs) > self._LEAP and next(refusals, None) is not None:
                raise SolverError("The step is too long.")  # The rule then halves it.
            return evaluate(x)

        return self._rule.arrive(evaluate if origin is None else within_reach)

    def memory(self) -> dict[str, Saved]:
        return self._rule.memory()

    def notes(self) -> Notes:
        return {**self._rule.notes(), "history": self.run.history[: self.length]}

    def restore(self, arrays: Mapping[str, Saved], notes: Notes) -> None:
        self._rule.restore(arrays, notes)


class Unstopped(Stop):
    """Stands in for a stop, since `invert` itself decides when it has finished."""

    stored_name = "Settled"
    notices_stalls = True

    def prepare(self, misfit: Misfit) -> None:
        self.heuristic = misfit.noise_level is None
