"""From the arguments of a run to its loop: their checks and their defaults."""

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from typing import cast

from pdeland.errors import InputError, require_count
from pdeland.methods.iterate import Iterate
from pdeland.methods.iterate_builder import IterateBuilder
from pdeland.methods.journal import Journal, Store
from pdeland.methods.loop import Loop
from pdeland.methods.misfit import Misfit
from pdeland.methods.progress import Progress
from pdeland.methods.robust import make_robust
from pdeland.methods.run import Run
from pdeland.methods.run_identity import identify
from pdeland.methods.sampling import SampledIterateBuilder, Sampling
from pdeland.methods.steps.adaptive import AdaptiveStep
from pdeland.methods.steps.base import FunctionStep, Step
from pdeland.methods.steps.constant import ConstantStep
from pdeland.methods.steps.minimal_error import MinimalErrorStep
from pdeland.methods.steps.newton import NewtonStep
from pdeland.methods.steps.subspace import SubspaceStep
from pdeland.methods.stops.base import FunctionStop, Stop
from pdeland.methods.stops.endings import Callbacks, Stall
from pdeland.methods.stops.hold_out import HoldOut
from pdeland.methods.stops.noise_level import Discrepancy
from pdeland.operators.base import ArrayOperator, Operator, as_array_operator, finite_array
from pdeland.penalties.base import Penalty
from pdeland.penalties.convex import Box, as_field

import numpy as np
from mpi4py import MPI

STEPS: dict[str, Callable[..., Step]] = {
    "constant": ConstantStep,
    "minimal-error": MinimalErrorStep,
    "adaptive": AdaptiveStep,
    "subspace": SubspaceStep,
    "newton": NewtonStep,
}
_DEFAULT_ETA = 0.04
_DEFAULT_PASSES = 10_000

type Hook[T] = Callable[[Iterate], T]


def _hooks[T](name: str, given: Hook[T] | Sequence[Hook[T]] | None) -> list[Hook[T]]:
    hooks = list(given) if isinstance(given, list | tuple) else [] if given is None else [given]
    if not all(callable(hook) and not isinstance(hook, type) for hook in hooks):
        raise InputError(
            f"{name} must be a function of the iterate, such as Discrepancy(), or a list of them."
        )
    return hooks  # type: ignore[return-value]


def _as_step(step: Step | str | Hook[float] | None) -> Step:
    if isinstance(step, Step):
        return step
    if callable(step) and not isinstance(step, type):
        return FunctionStep(step)
    if step is not None and step not in STEPS:
        raise InputError(
            f"step must be a step rule, a function or one of {list(STEPS)}, but it is {step!r}."
        )
    return STEPS[step or "subspace"]()  # type: ignore[index]


def _check_constants(tau: float, eta: float) -> None:
    if not 0 <= eta < 1:
        raise InputError(f"eta = {eta} is outside the range of the theory: 0 ≤ eta < 1.")
    limit = (1 + eta) / (1 - eta)
    if not limit < tau < float("inf"):
        raise InputError(
            f"tau = {tau} is outside the range in which convergence is proved: "
            f"tau > (1 + η)/(1 − η) = {limit:.6g} for eta = {eta:g}. Raise tau, or lower eta."
        )


def mesh_ranks(operator: ArrayOperator) -> MPI.Comm | None:
    """Return the ranks that share the experiments, the unknown or the data, if any do."""
    spaces = [operator.domain, *(equation.codomain for equation in operator.equations)]
    shared = (space.comm for space in spaces if space.comm != MPI.COMM_SELF)
    return operator.ranks or next(shared, None)


@contextmanager
def prepared[X, Y](
    operator: Operator[X, Y],
    data: Y,
    *,
    noise_level: float | Sequence[float] | None = None,
    penalty: Penalty | None = None,
    step: Step | str | Hook[float] | None = None,
    stop: Hook[bool] | Sequence[Hook[bool]] | None = None,
    x0: X | float | None = None,
    tau: float = 1.1,
    eta: float | None = None,
    max_iterations: int | None = None,
    sampling: Sampling | None = None,
    robust: bool = False,
    callback: Hook[object] | Sequence[Hook[object]] | None = None,
    checkpoint: Store | None = None,
    progress: bool = False,
) -> Iterator[Loop]:
    """Yield the loop, with its display and its checkpoint. `landweber` explains the arguments."""
    flat: ArrayOperator = as_array_operator(operator, cast("X | None", x0), data)
    if eta is None:
        eta = 0.0 if flat.is_linear else _DEFAULT_ETA
    _check_constants(tau, eta)
    if penalty is not None and not isinstance(penalty, Penalty):
        raise InputError(f"penalty must be a Penalty, such as Box(lower=0), but it is {penalty!r}.")
    if checkpoint is not None and not hasattr(checkpoint, "poll"):
        raise InputError(f"checkpoint must be a Checkpoint, such as Checkpoint({checkpoint!r}).")
    if not isinstance(robust, bool | np.bool_):
        raise InputError(f"robust must be True or False, but it is {robust!r}.")
    rule, callbacks = _as_step(step), _hooks("callback", callback)
    if stop is None:
        stop = HoldOut() if noise_level is None else Discrepancy()
    given = _hooks("stop", stop)
    stops = [copy.copy(s) if isinstance(s, Stop) else FunctionStop(s) for s in given]
    misfit = Misfit(flat, data, noise_level)
    for own in stops:
        own.prepare(misfit)
    if robust:
        make_robust(misfit)
    thresholds = [t for s in stops if (t := s.threshold(misfit.noise_level, tau)) is not None]
    planned = [k for s in stops if (k := s.planned_iterations(misfit.noise_level)) is not None]
    batch_size = sampling.batch_size if sampling else None
    if batch_size and batch_size > misfit.count:
        raise InputError(
            f"batch_size is {batch_size}, but there are only {misfit.count} equations."
        )
    if max_iterations is None:
        passes = _DEFAULT_PASSES * misfit.count // (batch_size or misfit.count)
        max_iterations = min(planned, default=passes)
    max_iterations = require_count("max_iterations", max_iterations, minimum=0)

    space, bound = flat.domain, (penalty or Box()).bind(flat.domain)
    bound.steps_leap = rule.leaps
    x = flat.start() if x0 is None else np.full(space.size, as_field(x0, space, "x0"))
    bound.calibrate(x := finite_array(space, x, "The start"), misfit)
    start = bound.start(x, misfit.typical_change)
    threshold = max(thresholds, default=None)
    run = Run(misfit, bound, start, tau, eta, threshold, batch_size, rule.patience)
    rule, watchful = rule.bind(run), any(own.notices_stalls for own in stops)
    builder = IterateBuilder(rule.accuracy)
    if sampling:
        builder = SampledIterateBuilder(rule.accuracy, sampling, survey_each_pass=watchful)
    builder = builder.bind(run)
    stops += [Stall()] if thresholds and not watchful else []
    stops = [own.bind(run) for own in (*stops, Callbacks(callbacks))]
    with ExitStack() as stack:
        comm = mesh_ranks(flat)
        display = stack.enter_context(closing(Progress(progress, comm or MPI.COMM_WORLD)))
        journal = Journal(run, max_iterations, display)
        if checkpoint:
            checkpoint.serve(comm)
            identity = identify(run, {"penalty": [bound], "step": [rule, sampling], "stop": given})
            stack.enter_context(checkpoint.catching_signals())
            journal.keep_in(checkpoint, identity, [builder, rule, *stops])
        yield Loop(builder, rule, stops, journal)
