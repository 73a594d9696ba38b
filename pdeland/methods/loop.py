"""The one loop: ξ ← ξ − γ g, x ← argmin R(x) − ⟨ξ, x⟩, on all equations or on a sample."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from pdeland.errors import SolverError
from pdeland.methods.best import Best
from pdeland.methods.iterate import Iterate
from pdeland.methods.misfit import Evaluation, Misfit
from pdeland.methods.progress import Progress
from pdeland.methods.result import Record, Result, Status
from pdeland.methods.resuming import Identity, Store
from pdeland.methods.sampling import Sampling
from pdeland.methods.steps import Move, Outcome, Step
from pdeland.methods.stops import HoldOut
from pdeland.operators.base import Accuracy
from pdeland.spaces.base import Array
from pdeland.spaces.collective import on_any_rank
from pdeland.spaces.saved import Saved

import numpy as np

_MOST_RETREATS = 20
# With δ unknown, the steps aim at a noise level this far below the best residual over τ.
_AIM_BELOW = 1.1
# A stochastic run measures its whole residual after this many passes over the equations.
_PASSES_BETWEEN_SURVEYS = 4
_VERIFYING_ACCURACY = 1e-7


@dataclass
class _Bookkeeping:
    """The loop's own scalars, as a checkpoint stores them."""

    start_residual: float = math.inf
    lowest_residual: float = math.inf
    next_verification: int = 0


class Loop:
    """One run, from its first move to its result."""

    def __init__(
        self,
        misfit: Misfit,
        step: Step,
        stops: Sequence[Callable[[Iterate], bool]],
        sampling: Sampling | None,
        first: Move,
    ) -> None:
        self.misfit, self.step, self.stops, self.sampling = misfit, step, stops, sampling
        self.setting, self.space = step.setting, step.setting.penalty.space
        self.heuristic = any(isinstance(stop, HoldOut) for stop in stops)
        self.move, self.best = first, Best()
        self.history: list[Record] = []
        self._previous: Move | None = None
        # The residuals and the gradient from which the last step set out.
        self._origin: tuple[list[Array], Array] | None = None
        self._whole: Evaluation | None = None
        self._books = _Bookkeeping()
        self._samples: list[float] = []
        self._everything = range(misfit.count)
        self._pass_length = math.ceil(misfit.count / sampling.batch_size) if sampling else 1
        self._began = time.monotonic()

    def run(
        self,
        max_iterations: int,
        callbacks: Sequence[Callable[[Iterate], object]],
        progress: Progress,
        store: Store | None,
        identity: Identity,
    ) -> Result:
        if store:
            self._resume(store, identity)
        while True:
            due, signalled = store.poll() if store else (False, False)
            last = len(self.history) >= max_iterations
            if store and (due or signalled or last):
                store.save(identity, self._arrays(), self._notes())
            iterate = self._examine()
            status = self._verdict(iterate)
            self.history.append(
                Record(
                    iterate.iteration,
                    iterate.residual_norm,
                    self.move.size,
                    time.monotonic() - self._began,
                )
            )
            progress.show(iterate)
            wishes = [callback(iterate) for callback in callbacks]
            if wishes and on_any_rank(
                self.space.comm, any(w is True or w is np.True_ for w in wishes)
            ):
                status = status or Status.CALLBACK
            status = status or (
                Status.INTERRUPTED if signalled else Status.MAX_ITERATIONS if last else None
            )
            if status:
                return self._result(status, iterate)
            self._previous, self.move = self.move, self.step.advance(iterate)
            if self._whole and not self.sampling:
                self._origin = self._whole.residuals, iterate.gradient
            if self.move.size == 0 and not self.sampling and iterate.gradient_norm == 0:
                self.move = self._previous
                if self.setting.by_discrepancy or self.heuristic:
                    return self._result(Status.STALLED, iterate)

    def _accuracy(self, fraction: float) -> Accuracy | None:
        size = self.history[-1].residual_norm if self.history else self.setting.noise_level
        return Accuracy(fraction * size, fraction) if size else None

    def _evaluate(self, batch: Sequence[int]) -> Evaluation:
        """Evaluate the newest point. If the step to it was too bold, shorten it until it holds."""
        for retreats_left in reversed(range(_MOST_RETREATS + 1)):
            final = self._previous is None or not retreats_left
            try:
                evaluation = self.misfit.evaluate(
                    self.move.x, batch, self._accuracy(self.step.accuracy)
                )
                growth = evaluation.norm / (self._books.start_residual or math.inf)
                if final or self.step.accepts(
                    Outcome(growth, partial(self._nonlinearity, evaluation))
                ):
                    break
            except SolverError:
                if final:
                    raise
            assert self._previous is not None
            self.step.forget()
            xi = (self._previous.xi + self.move.xi) / 2
            self.move = Move(xi, self.setting.penalty.follow(xi), self.move.size / 2)
        return evaluation

    def _nonlinearity(self, now: Evaluation) -> float:
        assert self._previous is not None
        if self.sampling or self.misfit.operator.is_linear:
            return 0.0
        if self._origin is None:  # The run has just resumed.
            before = self.misfit.evaluate(
                self._previous.x, self._everything, self._accuracy(self.step.accuracy)
            )
            self._origin = before.residuals, before.gradient()
        residuals, gradient = self._origin
        square = self.history[-1].residual_norm ** 2
        foreseen = self.space.dot(gradient, self.move.x - self._previous.x)
        return (
            abs(self.misfit.overlap(residuals, now.residuals) - square - foreseen) / square
            if square
            else 0.0
        )

    def _examine(self) -> Iterate:
        k, misfit, books = len(self.history), self.misfit, self._books
        batch = self.sampling.batch(k, misfit.count) if self.sampling else self._everything
        evaluation = self._evaluate(batch)
        self._whole = evaluation
        if self.sampling:
            self._samples.append(evaluation.norm**2 * misfit.count / len(batch))
            del self._samples[: -self._pass_length]
            self._whole = None
            if k % (self._pass_length * (1 if self.heuristic else _PASSES_BETWEEN_SURVEYS)) == 0:
                self._whole = misfit.evaluate(
                    self.move.x, self._everything, self._accuracy(self.step.accuracy)
                )
        residual = self._whole.norm if self._whole else math.sqrt(np.mean(self._samples))
        if self._whole:
            books.start_residual = residual if k == 0 else books.start_residual
            books.lowest_residual = min(books.lowest_residual, residual)
        level = self.setting.noise_level
        if level is None:
            level = books.lowest_residual / (_AIM_BELOW * self.setting.tau)
        return Iterate(
            k,
            self.move.x,
            self.move.xi,
            residual,
            evaluation.norm,
            level * misfit.share(batch),
            misfit.solves,
            self.setting,
            evaluation.gradient,
        )

    def _verify(self, iterate: Iterate) -> None:
        """Replace an estimated or inexact residual by the true one."""
        if not (self._whole and self._whole.tight):
            accuracy = self._accuracy(_VERIFYING_ACCURACY)
            self._whole = self.misfit.evaluate(iterate.array, self._everything, accuracy)
            iterate.residual_norm = self._whole.norm

    def _is_stopped(self, iterate: Iterate) -> bool:
        return on_any_rank(self.space.comm, any([stop(iterate) for stop in self.stops]))

    def _verdict(self, iterate: Iterate) -> Status | None:
        k, books, setting = iterate.iteration, self._books, self.setting
        if self._whole:
            score = self._whole.held_out_norm if self.heuristic else self._whole.norm
            self.best.offer(k, iterate.array, score)
        if k >= books.next_verification and self._is_stopped(iterate):
            estimate = iterate.residual_norm
            self._verify(iterate)
            if iterate.residual_norm == estimate or self._is_stopped(iterate):
                return Status.CONVERGED
            books.next_verification = k + self._pass_length
        if not self._whole:
            return None
        patience = self.step.patience * self._pass_length
        if self.heuristic and self.best.has_stalled(k, patience, 0.0):
            has_moved = books.lowest_residual < books.start_residual
            return Status.CONVERGED if has_moved else Status.STALLED
        if (
            setting.by_discrepancy
            and not self.heuristic
            and self.best.has_stalled(k, patience, setting.tau * (setting.noise_level or 0))
        ):
            return Status.STALLED
        return None

    def _result(self, status: Status, iterate: Iterate) -> Result:
        selected, x, setting = iterate.iteration, iterate.array, self.setting
        if status == Status.STALLED or self.heuristic:
            selected, x = self.best.choice()
        if self.heuristic:
            self.misfit.release_held_out()
        if status == Status.CONVERGED and not self.heuristic:
            residual = iterate.residual_norm
        else:
            residual = self.misfit.evaluate(
                x, self._everything, self._accuracy(_VERIFYING_ACCURACY)
            ).norm
        return Result(
            x=self.space.element(x),
            iterations=iterate.iteration,
            residual_norm=residual,
            status=status,
            history=self.history,
            noise_level=setting.noise_level,
            threshold=setting.tau * setting.noise_level
            if setting.by_discrepancy and setting.noise_level
            else None,
            selected_iteration=selected,
            heuristic=self.heuristic,
            solves=self.misfit.solves,
            penalty=setting.penalty,
        )

    def _arrays(self) -> dict[str, Saved]:
        previous = self._previous or self.move
        own = {
            "xi": self.move.xi,
            "x": self.move.x,
            "previous_xi": previous.xi,
            "previous_x": previous.x,
            "best": self.best.table(self.space.size),
        }
        return (
            {
                name: Saved(values, self.space.positions, self.space.comm)
                for name, values in own.items()
            }
            | {f"step_{name}": saved for name, saved in self.step.memory().items()}
            | {f"penalty_{name}": saved for name, saved in self.setting.penalty.memory().items()}
        )

    def _notes(self) -> dict[str, Any]:
        return {
            "history": self.history,
            "step_size": self.move.size,
            "best": self.best.notes(),
            "samples": self._samples,
            "solves": self.misfit.solves,
            **vars(self._books),
        }

    def _resume(self, store: Store, identity: Identity) -> None:
        # Loading writes into the arrays, so none may be shared.
        xi, x, size = self.move
        self.move, self._previous = Move(xi.copy(), x.copy(), size), Move(xi.copy(), x.copy(), size)
        arrays = self._arrays()
        notes = store.load(identity, arrays)
        if notes is None or not notes["history"]:
            self._previous = None
            return
        self.history = [Record(*record) for record in notes["history"]]
        self.move = self.move._replace(size=notes["step_size"])
        self.best.restore(arrays["best"].values, notes["best"])
        self._samples, self.misfit.solves = notes["samples"], notes["solves"]
        self._books = _Bookkeeping(**{name: notes[name] for name in vars(self._books)})
        self._began -= self.history[-1].seconds
