"""The entry to the loop: its arguments, their checks and their defaults."""

import functools
from collections.abc import Callable, Sequence
from contextlib import closing, nullcontext
from typing import Any

from pdeland.errors import InputError, require_count, require_number
from pdeland.methods.iterate import Iterate, Setting
from pdeland.methods.loop import Loop
from pdeland.methods.misfit import Misfit
from pdeland.methods.progress import Progress
from pdeland.methods.result import Interrupted, Result, Status
from pdeland.methods.resuming import Store, identify
from pdeland.methods.sampling import Sampling
from pdeland.methods.steps import (
    AdaptiveStep,
    ConstantStep,
    FunctionStep,
    MinimalErrorStep,
    Move,
    Step,
)
from pdeland.methods.stops import APriori, Discrepancy, HoldOut
from pdeland.methods.subspace import SubspaceStep
from pdeland.operators.base import Operator, as_array_operator, finite_array
from pdeland.penalties.base import Penalty
from pdeland.penalties.convex import Box, as_field

import numpy as np

STEPS: dict[str, Callable[..., Step]] = {
    "constant": ConstantStep,
    "minimal-error": MinimalErrorStep,
    "adaptive": AdaptiveStep,
    "subspace": SubspaceStep,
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


def _check_stops(stops: Sequence[Hook[bool]], noise_level: float | None) -> None:
    if noise_level is None and any(isinstance(stop, Discrepancy | APriori) for stop in stops):
        raise InputError(
            "This stop needs noise_level. If the noise is unknown, pass stop=HoldOut()."
        )
    if noise_level == 0 and any(isinstance(stop, APriori) for stop in stops):
        raise InputError(
            "The a priori stop needs a noise_level above 0. For exact data, set max_iterations."
        )


def landweber(
    operator: Operator,
    data: Any,
    *,
    noise_level: float | Sequence[float] | None = None,
    penalty: Penalty | None = None,
    step: Step | str | Hook[float] | None = None,
    stop: Hook[bool] | Sequence[Hook[bool]] | None = None,
    x0: Any = None,
    tau: float = 1.1,
    eta: float | None = None,
    max_iterations: int | None = None,
    sampling: Sampling | None = None,
    callback: Hook[object] | Sequence[Hook[object]] | None = None,
    checkpoint: Store | None = None,
    progress: bool = False,
) -> Result:
    """Solve F(x) = y from noisy data by a Landweber-type (mirror descent) iteration.

    Every rank must call this. The arguments are left as they were.

    Args:
        operator: F.
        data: yᵟ, an element of `operator.codomain`.
        noise_level: δ, a bound on the noise's norm; see `noise_level_of`. For a system, one
            number or one for each equation. 0 means exact data.
        penalty: R; by default ½‖x‖².
        step: A step rule, its name, or a function from the iterate to γ; by default "subspace".
        stop: A stop, or several, of which the first to be met ends the run; by default
            `Discrepancy()`, or `HoldOut()` if there is no noise level.
        x0: The start, or a number for a constant one; by default the parameter's value, or zero.
        tau: τ of the discrepancy principle, above (1 + η)/(1 − η).
        eta: η of the tangential cone condition; by default 0.04, or 0 if F is linear.
        max_iterations: By default 10,000 passes over the equations, or what `APriori` asks for.
        sampling: Makes each step use a sample of a system's equations.
        callback: Called with each `Iterate`, on every rank. Returning True ends the run.
        checkpoint: A `Checkpoint`, to save the run and to resume it.
        progress: Whether to show progress on standard error.

    Raises:
        InputError: If an argument is wrong, or a constant is outside the theory's range.
        SolverError: If a PDE solve fails, and shorter steps do not help.
        Interrupted: On Ctrl-C or SIGTERM, once the checkpoint is saved.
    """
    flat = as_array_operator(operator, x0, data)
    if eta is None:
        eta = 0.0 if flat.is_linear else _DEFAULT_ETA
    _check_constants(tau, eta)
    if penalty is not None and not isinstance(penalty, Penalty):
        raise InputError(f"penalty must be a Penalty, such as Box(lower=0), but it is {penalty!r}.")
    if checkpoint is not None and not hasattr(checkpoint, "poll"):
        raise InputError(f"checkpoint must be a Checkpoint, such as Checkpoint({checkpoint!r}).")
    rule, callbacks = _as_step(step), _hooks("callback", callback)
    stops = (
        _hooks("stop", stop)
        if stop is not None
        else [HoldOut() if noise_level is None else Discrepancy()]
    )
    misfit = Misfit(
        flat, data, noise_level, next((s for s in stops if isinstance(s, HoldOut)), None)
    )
    _check_stops(stops, misfit.noise_level)
    if sampling and sampling.batch_size > misfit.count:
        raise InputError(
            f"batch_size is {sampling.batch_size}, but there are only {misfit.count} equations."
        )
    batch_size = sampling.batch_size if sampling else None
    if max_iterations is None:
        planned = [
            s.iterations(require_number("noise_level", misfit.noise_level))
            for s in stops
            if isinstance(s, APriori)
        ]
        max_iterations = min(
            planned, default=_DEFAULT_PASSES * misfit.count // (batch_size or misfit.count)
        )
    max_iterations = require_count("max_iterations", max_iterations, minimum=0)

    bound = (penalty or Box()).bind(flat.domain)
    bound.steps_leap = isinstance(rule, SubspaceStep)
    given = (
        flat.start() if x0 is None else np.full(flat.domain.size, as_field(x0, flat.domain, "x0"))
    )
    x, xi = bound.start(finite_array(flat.domain, given, "The start"), misfit.typical_change)
    setting = Setting(
        penalty=bound,
        noise_level=misfit.noise_level,
        tau=tau,
        eta=eta,
        by_discrepancy=any(isinstance(s, Discrepancy) for s in stops),
        stochastic=sampling is not None,
        estimate_norm=functools.cache(lambda: misfit.derivative_norm(x, bound, batch_size)),
    )
    loop = Loop(misfit, rule.bind(setting), stops, sampling, Move(xi, x, 0.0))
    identity = {}
    if checkpoint:
        constants: list[str | float] = [
            "unknown" if misfit.noise_level is None else misfit.noise_level,
            tau,
            eta,
        ]
        parts: dict[str, list[object]] = {
            "penalty": [bound],
            "step": [loop.step, sampling],
            "stop": [*stops],
        }
        identity = identify(misfit, x, constants, parts)
    with (
        closing(Progress(progress)) as display,
        checkpoint.catching_signals() if checkpoint else nullcontext(),
    ):
        result = loop.run(max_iterations, callbacks, display, checkpoint, identity)
    if result.status == Status.INTERRUPTED:
        raise Interrupted(result)
    return result
