"""The one loop: ξ ← ξ − γ g, x ← argmin R(x) − ⟨ξ, x⟩, until a stop is met."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from pdeland.methods.flat_start import with_flat_start
from pdeland.methods.iterate import VERIFYING_ACCURACY, Iterate
from pdeland.methods.iterate_builder import IterateBuilder
from pdeland.methods.journal import Journal
from pdeland.methods.linearisation import error_bars
from pdeland.methods.result import Result, Status
from pdeland.methods.robust import with_outliers
from pdeland.methods.steps.base import Step
from pdeland.methods.stops.base import Stop


def loop[X](
    builder: IterateBuilder, step: Step, stops: Sequence[Stop], journal: Journal
) -> Result[X]:
    """Iterate until a stop gives a status. Of several at once, the first stop's counts."""
    while True:
        journal.save_if_due()
        iterate = builder.iterate(*step.arrive(builder.evaluate))
        statuses = [status for stop in stops if (status := stop.check(iterate))]
        journal.record(iterate)
        if statuses:
            return _result(iterate, statuses[0], step, stops)
        step.leave(iterate)


def _result[X](last: Iterate[X], status: Status, step: Step, stops: Sequence[Stop]) -> Result[X]:
    run = last.run
    choices = [choice for stop in stops if (choice := stop.conclude(status))]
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
        heuristic=any(stop.heuristic for stop in stops),
        solves=run.misfit.solves,
        penalty=run.penalty,
        remarks=tuple(filter(None, (part.remark(status) for part in (step, *stops)))),
        _error_bars=partial(error_bars, run, x, residual, step.linearised),
    )
    for part in (step, *stops):
        result = replace(result, **part.findings())
    advise = all(stop.advises_on_outliers for stop in stops)
    result = with_outliers(result, run.misfit, final.unscreened, advise=advise)
    return with_flat_start(result, run, x, final)
