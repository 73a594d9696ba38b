"""The step of `invert`: approach the noise, then solve the linearised problem at its best."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Self

from pdeland.errors import SolverError
from pdeland.methods.inversion.choosing import Chooser, Solution
from pdeland.methods.iterate import Iterate, Move
from pdeland.methods.linearisation import linearised_at
from pdeland.methods.misfit import Evaluation, Misfit
from pdeland.methods.result import Status
from pdeland.methods.run import Findings, Notes, Run
from pdeland.methods.steps.base import Step
from pdeland.methods.stops.base import Stop
from pdeland.methods.stops.noise_check import NoiseCheck
from pdeland.spaces.base import Array
from pdeland.spaces.saved import Saved

import numpy as np

_NAMES = {"smooth": "a smooth unknown", "tv": "total variation", "l1": "sparsity"}


class Refinement(Step):
    """Takes another rule's steps until the residual nears the noise, and then Gauss–Newton steps.

    Each of those leads to the chooser's solution of the problem linearised at the present x. They
    are few, so a checkpoint stays at the end of the approach, and a resumed run takes them again.
    """

    # The approach ends at this many times δ, or when its second half gained less than this share.
    _NEAR, _LEAST_GAIN = 1.3, 0.1
    # If δ is not known, the approach takes it for this share of the first residual.
    _PRESUMED_NOISE = 3e-3
    # A step has settled when the linearisation foresaw its residual to this many variances for
    # each degree of freedom. The noise itself moves the prediction by one.
    _SETTLED = 0.03
    _MOST_STEPS, _MOST_RETREATS = 12, 5
    # The way to a smoother x is curved, so the first steps may raise the residual: the n-th to
    # this share, to the power n, of the start's.
    _BOLD_STEPS, _BOLDNESS = 4, 0.3
    # Without δ, a run has stalled if it ends unsettled at this many times the foreseen residual,
    # unless it has lowered the start's to this share.
    _ASTRAY, _EXACT = 2.0, 1e-4
    # Steps of the approach aim at most this far below the lowest residual: with δ, and without.
    _DEEPEST_AIM = (0.2, 0.7)

    _solution: Solution

    def __init__(self, approach: Step, chooser: Chooser) -> None:
        self._approach, self._chooser = approach, chooser
        self.patience, self.leaps = approach.patience, approach.leaps

    def bind(self, run: Run) -> Self:
        bound = super().bind(run)
        bound._approach, run.aim = self._approach.bind(run), 0.0
        bound.accuracy = bound._approach.accuracy
        return bound

    def identity(self) -> dict[str, object]:
        return {"approach": type(self._approach).__name__, "kinds": self._chooser.kinds}

    def size(self, iterate: Iterate) -> float:
        return self._approach.size(iterate)

    def _is_near(self, iterate: Iterate) -> bool:
        run = self.run
        if run.misfit.operator.is_linear or iterate.gradient_norm == 0:
            return True
        norms = [record.residual_norm for record in run.history]
        level = run.misfit.noise_level or self._PRESUMED_NOISE * norms[0]
        if norms[-1] <= self._NEAR * level or iterate.iteration >= self.patience:
            return True
        since = len(norms) - max(self.patience // 10 + 1, len(norms) // 2)
        return since > 0 and min(norms[since:]) > (1 - self._LEAST_GAIN) * min(norms[:since])

    def leave(self, iterate: Iterate) -> None:
        run = self.run
        if self.linearised is None and not self._is_near(iterate):
            lowest = min(record.residual_norm for record in run.history)
            level = run.misfit.noise_level
            run.aim = max(level or 0, self._DEEPEST_AIM[level is None] * lowest)
            self._approach.leave(iterate)
            return
        at, x = iterate.verified(), iterate.array
        if self.linearised is None:
            self._approach_length = iterate.iteration
            self.linearised = linearised_at(run, at, x)
        else:
            self.linearised.move_to(at, x)
        self._solution = self._chooser.solve(self.linearised)
        self._origin, self._at = x, at

    def arrive(self, evaluate: Callable[[Array], Evaluation]) -> tuple[Move, Evaluation]:
        if self.linearised is None:
            return self._approach.arrive(evaluate)
        origin, before, outlying = self._origin, self._at, self.linearised.outlying
        norm, residual = before.space.norm, before.unscreened - outlying
        foreseen = self._solution.residual - outlying
        self._norm, self._aim, self._is_settled = norm(residual), norm(foreseen), False
        noise = max(self._solution.freedom, 1.0) * self._noise_check(self._aim).variance
        count = len(self.run.history) - self._approach_length
        for fraction in 0.5 ** np.arange(self._MOST_RETREATS):
            x = (
                origin + fraction * (self._solution.x - origin)
                if fraction < 1
                else self._solution.x
            )
            with suppress(SolverError):
                arrival = evaluate(x)
                actual = arrival.unscreened - outlying
                expected = residual + fraction * (foreseen - residual)
                self._is_settled = bool(
                    fraction == 1 and norm(actual - expected) ** 2 <= self._SETTLED * noise
                )
                allowed = math.sqrt(max(self._norm, norm(expected)) ** 2 + noise / 2)
                if count <= self._BOLD_STEPS:
                    allowed = max(
                        allowed, self._BOLDNESS**count * self.run.history[0].residual_norm
                    )
                if self._is_settled or norm(actual) <= allowed:
                    self._norm, is_last = (
                        norm(actual),
                        self._is_settled or count >= self._MOST_STEPS,
                    )
                    return Move(x, x, float(fraction), self._status if is_last else None), arrival
        return Move(origin, origin, 0.0, self._status), before

    @property
    def _status(self) -> Status:
        is_astray = not self._is_settled and self._norm > self._ASTRAY * self._aim
        is_exact = self._norm <= self._EXACT * self.run.history[0].residual_norm
        if is_astray and not is_exact and self.run.misfit.noise_level is None:
            return Status.STALLED
        return self._noise_check(self._norm).status

    def _noise_check(self, norm: float) -> NoiseCheck:
        assert self.linearised is not None
        scatter = self.linearised.scatter
        square = max(norm**2 - self.linearised.left_out, 0)
        return NoiseCheck(square, scatter.count, self._solution.freedom, scatter.stated)

    def remark(self, status: Status) -> str:
        if self.linearised is None or status not in (Status.CONVERGED, Status.STALLED):
            return ""
        words = self._noise_check(self._norm).remark
        if not self._is_settled:
            words += " The linearisations did not settle, so the result is less sure than its bars."
        if len(self._chooser.kinds) > 1:
            words += f" The data prefers {_NAMES[self._chooser.kind]}."
        if not self.linearised.is_whole:
            words += " The data holds more detail than the result shows."
        return words

    def findings(self) -> Findings:
        if self.linearised is None:
            return {}
        return {
            "penalty": self._chooser.penalty(self.linearised.priors),
            "degrees_of_freedom": self._solution.freedom,
            "risks": self._chooser.risks,
        }

    def memory(self) -> dict[str, Saved]:
        return self._approach.memory()

    def notes(self) -> Notes:
        history = self.run.history[: self._approach_length if self.linearised else None]
        return {**self._approach.notes(), "history": history}

    def restore(self, arrays: Mapping[str, Saved], notes: Notes) -> None:
        self._approach.restore(arrays, notes)


class Settled(Stop):
    """Ends the run where the step has settled."""

    notices_stalls = True

    def prepare(self, misfit: Misfit) -> None:
        self.heuristic = misfit.noise_level is None

    def check(self, iterate: Iterate) -> Status | None:
        if iterate.ending:
            iterate.verified()
        return iterate.ending
