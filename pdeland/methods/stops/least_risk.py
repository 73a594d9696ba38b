"""The stop at the least estimated risk."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Self

from pdeland.errors import InputError
from pdeland.methods.iterate import Iterate
from pdeland.methods.misfit import Evaluation, Misfit
from pdeland.methods.result import Status
from pdeland.methods.run import Findings, Notes, Run
from pdeland.methods.stops.base import Stop
from pdeland.methods.stops.freedom import FreedomCount
from pdeland.methods.stops.noise_check import NoiseCheck
from pdeland.methods.stops.waiting import is_only_waiting
from pdeland.spaces.base import Array
from pdeland.spaces.saved import Saved

import numpy as np


@dataclass
class _Books:
    """The stop's numbers. A time is a sum of step sizes, and a square is a residual's."""

    time: float = 0.0
    next_look: float = 0.0
    mean_time: float = 0.0
    mean_square: float = math.inf
    best_iteration: int = -1
    best_time: float = 0.0
    best_square: float = math.inf
    best_freedom: float = 0.0


class LeastRisk(Stop):
    """Stop where the result is estimated to predict the noise-free readings best.

    The estimate is the squared residual plus a charge for each degree of freedom that the fit has
    used. It works with the noise level and without it, and trusts a stated one only as far as the
    readings bear it out. It assumes errors that are independent, with one deviation in the
    data's norm. It costs four to eight solves for each degree of freedom.

    Long steps leave a jitter in the residual that says nothing of the error. So the stop judges,
    and returns, the running mean of the iterates that has the lowest residual.
    """

    notices_stalls = True
    # The degrees of freedom are counted afresh whenever the time has grown by the first factor.
    # The run ends at such a look, if the time is the second factor past the best.
    _LOOK_EVERY, _OVERRUN = 2.0, 3.0
    # In variances of a reading: a gain that is worth going on for, and one that cannot be noise.
    _GAIN, _SURE_GAIN = 2.0, 25.0
    # A nonlinear F is not worth sketching while the residual falls fast, and is above both this
    # many times δ and, as δ may be wrong, this share of the first residual.
    _FAR, _EARLY = 3.0, 0.03
    # Steps aim below the noise by this many variances for each degree of freedom, but never below
    # the second share of the present residual.
    _DEPTH, _DEEPEST_AIM = 0.3, 0.5

    _count: FreedomCount
    _mean: Array
    _mean_residual: Array
    _best: Array

    def prepare(self, misfit: Misfit) -> None:
        if misfit.noise_level == 0:
            raise InputError("Exact data has no risk to estimate. Use the discrepancy principle.")
        self.heuristic = misfit.noise_level is None

    def bind(self, run: Run) -> Self:
        bound, run.aim = super().bind(run), 0.0
        bound._books, bound._count = _Books(), FreedomCount().bind(run)
        bound._mean, bound._best = run.start[0].copy(), run.start[0].copy()
        bound._mean_residual = np.zeros(run.misfit.operator.codomain.size)
        return bound

    def check(self, iterate: Iterate) -> Status | None:
        run, books, whole = self.run, self._books, iterate.whole
        books.time += iterate.step_size * len(iterate.batch.equations) / run.misfit.count
        if whole is None:
            return None
        self._average_in(iterate.array, whole)
        run.aim = self._DEEPEST_AIM * math.sqrt(books.mean_square)
        is_stuck = iterate.iteration > 0 and not (iterate.step_size or run.batch_size)
        if books.best_iteration < 0 and not is_stuck and self._is_far():
            return None
        promise = -math.inf
        if books.time >= books.next_look:
            books.next_look = self._LOOK_EVERY * books.time
            promise = self._count.look(iterate, whole, books.time)
        least = self._offer(iterate.iteration)
        is_past = books.time >= self._OVERRUN * books.best_time and promise > least - self._GAIN
        patience = max(run.patience * run.pass_length, self._OVERRUN * books.best_iteration)
        is_overdue = iterate.iteration > books.best_iteration + patience
        to_beat = math.sqrt(max(books.mean_square - self._SURE_GAIN * self._count.variance, 0))
        if is_stuck or ((is_past or is_overdue) and not is_only_waiting(iterate, to_beat)):
            return self._noise_check().status
        return None

    def _average_in(self, x: Array, whole: Evaluation) -> None:
        """Move the mean towards this iterate, as far as lowers its residual."""
        books, space, share = self._books, whole.space, 1.0
        change = whole.residual - self._mean_residual
        if books.mean_square < math.inf and (square := space.dot(change, change)):
            share = min(max(-space.dot(self._mean_residual, change) / square, 0), 1)
        # Where the two agree, as at a bound, the mean must not be rounded off it.
        self._mean = x if share == 1 else self._mean + share * (x - self._mean)
        self._mean_residual = self._mean_residual + share * change
        books.mean_time += share * (books.time - books.mean_time)
        books.mean_square = space.dot(self._mean_residual, self._mean_residual)

    def _is_far(self) -> bool:
        norms = [record.residual_norm for record in self.run.history]
        since = len(norms) - max(10 * self.run.pass_length, len(norms) // 2)
        is_gaining = since < 1 or min(norms[since:]) < 0.7 * min(norms[:since])
        misfit, norm = self.run.misfit, math.sqrt(self._books.mean_square)
        floor = max(self._FAR * (misfit.noise_level or math.inf), self._EARLY * (norms or [0])[0])
        return is_gaining and norm > floor and not misfit.operator.is_linear

    def _offer(self, iteration: int) -> float:
        """Keep the mean if it is the best so far, and aim the next step. Return the least risk."""
        books, count = self._books, self._count
        freedom = count.freedom(books.mean_time, self._mean_residual)
        floor = min(count.noise_square(freedom), books.mean_square)
        square = floor - count.variance * (self._DEPTH * freedom + self._GAIN)
        self.run.aim = max(math.sqrt(max(square, 0)), self.run.aim or 0)
        risk = float(count.risk(books.mean_square, freedom))
        least = float(count.risk(books.best_square, books.best_freedom))
        if risk >= least - (self._SURE_GAIN if freedom > count.most_freedom else 0.0):
            return least
        books.best_iteration, books.best_time, self._best = iteration, books.mean_time, self._mean
        books.best_square, books.best_freedom = books.mean_square, freedom
        return risk

    def _noise_check(self) -> NoiseCheck:
        return self._count.noise_check(self._books.best_square, self._books.best_freedom)

    def conclude(self, status: Status) -> tuple[int, Array] | None:
        best = self._books.best_iteration
        return (best, self._best) if best >= 0 else None

    def remark(self, status: Status) -> str:
        is_finished = status in (Status.CONVERGED, Status.STALLED) and self.conclude(status)
        return self._noise_check().remark() if is_finished else ""

    def findings(self) -> Findings:
        return {"degrees_of_freedom": self._books.best_freedom}

    def memory(self) -> dict[str, Saved]:
        data = self.run.misfit.operator.codomain
        return self._count.memory() | {
            "risk_mean": self._saved(self._mean),
            "risk_best": self._saved(self._best),
            "risk_residual": Saved(self._mean_residual, data.positions, data.comm),
        }

    def notes(self) -> Notes:
        return {**self._count.notes(), "least_risk": asdict(self._books), "aim": self.run.aim}

    def restore(self, arrays: Mapping[str, Saved], notes: Notes) -> None:
        self._books, self.run.aim = _Books(**notes["least_risk"]), notes["aim"]
        self._count.restore(arrays, notes)
