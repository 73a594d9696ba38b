"""The Newton–Landweber step: the loop itself, run on the linearisation."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from pdeland.errors import InputError, require_number
from pdeland.methods.iterate import Iterate, Move
from pdeland.methods.iterate_builder import IterateBuilder
from pdeland.methods.misfit import Evaluation, Misfit
from pdeland.methods.result import Record
from pdeland.methods.run import Notes, Run
from pdeland.methods.steps.base import Step
from pdeland.methods.steps.subspace import SubspaceStep
from pdeland.operators.base import Accuracy, ArrayOperator, Tangent
from pdeland.spaces.base import Array, Space
from pdeland.spaces.saved import Saved

import numpy as np


class _Residual(ArrayOperator):
    """x ↦ r + F′(origin)(x − origin)."""

    is_linear = True

    def __init__(self, at: Evaluation, domain: Space, origin: Array) -> None:
        self._at, self.domain, self.codomain, self._origin = at, domain, at.space, origin

    def tangent(self, x: Array, accuracy: Accuracy | None = None) -> Tangent:
        at = self._at
        return Tangent(
            at.unscreened + at.derivatives((x - self._origin)[None])[0],
            lambda h: at.derivatives(h[None])[0],
            lambda w: at.adjoints(w[None])[0],
        )


class _Mean(NamedTuple):
    """A running mean of the inner iterates, each weighted so as to lower the residual most."""

    xi: Array
    time: float
    residual: Array
    norm: float

    @staticmethod
    def of(iterate: Iterate, time: float, before: "_Mean | None") -> "_Mean":
        at = iterate.batch
        if before is None:
            return _Mean(iterate.xi, time, at.residual, at.norm)
        change = at.residual - before.residual
        square = at.space.dot(change, change) or np.inf
        weight = min(max(-at.space.dot(before.residual, change) / square, 0.0), 1.0)
        residual = before.residual + weight * change
        xi = before.xi + weight * (iterate.xi - before.xi)
        time = before.time + weight * (time - before.time)
        return _Mean(xi, time, residual, at.space.norm(residual))


class NewtonStep(Step):
    """Newton–Landweber: take subspace steps on the linearised problem, then linearise again.

    It pays where F′ comes as a dense matrix for about the price of a gradient, as in `Tomography`
    and `Resistivity`. Elsewhere each inner step costs two linear solves with one matrix.

    Args:
        reduction: The inner steps end when the linearised residual is this share of the present
            one. Where F proves far from linear, they end sooner until that has passed.
    """

    patience = 8
    leaps = True
    accuracy = 1e-6
    most_retreats = 6
    # The inner steps also end after so many, or when their second half has gained nothing.
    _MOST_INNER, _INNER_PATIENCE = 200, 15
    # They aim this far below their goal, which the subspace step would otherwise never reach.
    _AIM_BELOW = 0.9

    def __init__(self, reduction: float = 0.3) -> None:
        if not require_number("reduction", reduction) < 1:
            raise InputError(f"reduction must be between 0 and 1, but it is {reduction}.")
        self.reduction = reduction
        self._boldness, self._foreseen = 1.0, 0.0

    def size(self, iterate: Iterate) -> float:
        return self.advance(iterate).size

    def advance(self, iterate: Iterate) -> Move:
        run, at = self.run, iterate.batch
        floor = iterate.batch_noise_level if run.aim is None else run.aim
        floor *= 1.0 if run.aim is None else run.misfit.share(at.equations)
        if at.norm <= floor:
            return Move(iterate.xi, iterate.array, 0.0)
        goal = max(self.reduction**self._boldness * at.norm, floor + (at.norm - floor) / 8)
        if run.threshold and not run.batch_size:
            goal = max(self.reduction**self._boldness * at.norm, (floor + run.threshold) / 2)
        misfit = Misfit(_Residual(at, run.penalty.space, iterate.array), 0 * at.residual, floor)
        misfit.screens = [lambda _, residual: run.misfit.screened(at.equations, residual)]
        start, aim = (iterate.array, iterate.xi), max(floor, self._AIM_BELOW * goal)
        inner = replace(
            run, misfit=misfit, start=start, eta=0, batch_size=None, history=[], aim=aim
        )
        move, self._foreseen = self._inner_steps(inner, goal)
        return move

    def _inner_steps(self, run: Run, goal: float) -> tuple[Move, float]:
        """Return the point of the lowest linearised residual, and that residual's norm.

        The subspace step's residual may stay above its start for hundreds of steps. That of the
        running mean of least residual falls at each, so the mean is tried too.
        """
        step, builder = SubspaceStep().bind(run), IterateBuilder(self.accuracy).bind(run)
        mean, best, time, due, gained = None, None, 0.0, goal, 0
        while True:
            iterate = builder.iterate(*step.arrive(builder.evaluate))
            run.history.append(Record(iterate.iteration, iterate.residual_norm, 0.0, 0.0))
            time += iterate.step_size
            mean, before = _Mean.of(iterate, time, mean), mean
            if before is None or mean.norm < before.norm:
                gained = iterate.iteration
            if best is None or iterate.residual_norm < best[1]:
                best = Move(iterate.xi, iterate.array, time), iterate.residual_norm
            is_late = iterate.iteration >= min(self._MOST_INNER, 2 * gained + self._INNER_PATIENCE)
            if best[1] > goal and (is_late or mean.norm <= due):
                # Only for a linear mirror map is the image of the mean ξ the mean x.
                x = run.penalty.follow(mean.xi)
                if (norm := builder.evaluate(x).norm) < best[1]:
                    best = Move(mean.xi, x, mean.time), norm
                due = self._AIM_BELOW**0.25 * mean.norm
            if best[1] <= goal or is_late:
                return best
            step.leave(iterate)

    def accepts(self, arrival: Evaluation) -> bool:
        before = self.run.history[-1].residual_norm
        if self.run.batch_size or not self._move.size:
            return True
        # As in a trust region: the share of the foreseen gain that came true.
        gain = np.log(before / (arrival.norm or before))
        share = gain / (np.log(before / (self._foreseen or before)) or np.inf)
        change = 0.5 if share < 0.25 else 2.0 if share > 0.6 else 1.0
        self._boldness = min(max(change * self._boldness, 1 / 8), 1.0)
        return gain >= 0

    def notes(self) -> Notes:
        return {**super().notes(), "newton": [self._boldness, self._foreseen]}

    def restore(self, arrays: Mapping[str, Saved], notes: Notes) -> None:
        super().restore(arrays, notes)
        self._boldness, self._foreseen = notes["newton"]
