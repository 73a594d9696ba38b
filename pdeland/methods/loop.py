"""The one loop: ξ ← ξ − γ g, x ← argmin R(x) − ⟨ξ, x⟩, until a stop is met."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from pdeland.methods.inversion.laplace import error_bars
from pdeland.methods.iterate import VERIFYING_ACCURACY, Iterate, Move
from pdeland.methods.iterate_builder import IterateBuilder
from pdeland.methods.journal import Journal
from pdeland.methods.misfit import Evaluation
from pdeland.methods.result import Result, Status
from pdeland.methods.steps.base import Step
from pdeland.methods.stops.base import Stop
from pdeland.methods.verdict.flat_start import with_flat_start
from pdeland.methods.verdict.residuals import with_diagnosis


class Loop:
    """The parts of a run."""

    def __init__(
        self, builder: IterateBuilder, step: Step, stops: Sequence[Stop], journal: Journal
    ) -> None:
        self._builder, self.step, self._journal = builder, step, journal
        self.run, self._stops = journal.run, [*stops, journal]

    def visit(self, arrive: Callable[[], tuple[Move, Evaluation]]) -> tuple[Iterate, Status | None]:
        """Record the next point. Of several stops that end the run there, the first counts."""
        self._journal.save_if_due()
        iterate = self._builder.iterate(*arrive())
        statuses = [status for stop in self._stops if (status := stop.check(iterate))]
        self._journal.record(iterate)
        return iterate, next(iter(statuses), None)

    def iterate(
        self, until: Callable[[Iterate], bool] = lambda _: False
    ) -> tuple[Iterate, Status | None]:
        """Take steps until a stop gives a status, or `until` holds."""
        while True:
            iterate, status = self.visit(lambda: self.step.arrive(self._builder.evaluate))
            if status or until(iterate):
                return iterate, status
            self.step.leave(iterate)

    def result[X](self, last: Iterate[X], status: Status, **findings: object) -> Result[X]:
        """Return the result, with these further attributes."""
        run, parts = self.run, (self.step, *self._stops)
        choices = [choice for stop in self._stops if (choice := stop.conclude(status))]
        selected, x = choices[0] if choices else (last.iteration, last.array)
        final = last.whole
        if choices or status != Status.CONVERGED or not (final and final.tight):
            final = run.misfit.evaluate(x, accuracy=run.accuracy(VERIFYING_ACCURACY))
        residual = final.norm
        if status == Status.CONVERGED and run.threshold is not None and residual > run.threshold:
            status = Status.STOPPED
        result = Result(
            x=run.penalty.space.element(x),
            iterations=last.iteration,
            residual_norm=residual,
            status=status,
            history=run.history,
            noise_level=run.misfit.noise_level,
            threshold=run.threshold or None,
            selected_iteration=selected,
            heuristic=any(stop.heuristic for stop in self._stops),
            solves=run.misfit.solves,
            penalty=run.penalty,
            remarks=tuple(filter(None, (part.remark(status) for part in parts))),
            _error_bars=partial(error_bars, run, x, residual),
        )
        for own in (*(part.findings() for part in parts), findings):
            result = replace(result, **own)  # type: ignore[arg-type]
        is_plain = all(stop.advises_on_outliers for stop in self._stops)
        result = with_diagnosis(result, run.misfit, final.unscreened, is_plain=is_plain)
        return with_flat_start(result, run, x, final)
