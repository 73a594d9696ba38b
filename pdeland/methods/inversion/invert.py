"""The inversion with nothing to tune."""

import copy
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, cast

from pdeland.errors import InputError, SolverError
from pdeland.inference.error_bars import ErrorBars
from pdeland.inference.gauss_newton import GaussNewton
from pdeland.inference.learning import Learning
from pdeland.inference.noise.fit import NoiseFit
from pdeland.inference.noise.model import Noise
from pdeland.inference.noise.weighting import Weighting, entrywise, stated_noise, weighted
from pdeland.inference.priors.average import Automatic
from pdeland.inference.priors.base import Prior
from pdeland.inference.unknowns import Unknowns
from pdeland.methods.inversion.approach import Approach, Unstopped
from pdeland.methods.inversion.findings import Findings
from pdeland.methods.inversion.laplace import error_bars, evaluated
from pdeland.methods.iterate import Iterate, Move
from pdeland.methods.journal import Store
from pdeland.methods.landweber import landweber
from pdeland.methods.loop import Loop
from pdeland.methods.misfit import Evaluation
from pdeland.methods.preparation import Hook, prepared
from pdeland.methods.result import Result, Status
from pdeland.methods.steps.base import Step
from pdeland.methods.steps.newton import NewtonStep
from pdeland.methods.steps.subspace import SubspaceStep
from pdeland.methods.stops.least_risk import LeastRisk
from pdeland.operators.base import ArrayOperator, Operator, as_array_operator, finite_array
from pdeland.penalties.base import Penalty
from pdeland.penalties.convex import Box
from pdeland.penalties.separable import Separable
from pdeland.penalties.smoothness.penalty import Smoothness
from pdeland.spaces.base import Array, DiagonalSpace
from pdeland.spaces.joint import JointSpace

import numpy as np
import numpy.typing as npt

_KINDS = ("smooth", "tv", "l1")
# The approach needs only a point to linearise at, and nearly any smooth geometry gives one. This is
# its length, over the domain's extent.
_FIRST_REACH = 0.1

type Bound[X] = X | float | Sequence[object] | None


def _has_matrix(operator: ArrayOperator, x: Array) -> bool:
    """Tell whether Newton steps are the cheaper ones."""
    with suppress(SolverError):  # The run will say why, unless its bounds move the start.
        return not operator.is_linear and operator.tangent(x).matrix is not None
    return False


def _bounded(penalty: Penalty, lower: object, upper: object) -> Penalty:
    penalty = copy.copy(penalty)
    for name, bound, free in ("lower", lower, -np.inf), ("upper", upper, np.inf):
        if bound is None:
            continue
        own = getattr(penalty, name) if isinstance(penalty, Box) else None
        if not (isinstance(own, float) and own == free):
            raise InputError(
                f"{name} cannot be added to this {type(penalty).__name__}. Give the bounds to the "
                "penalty alone."
            )
        setattr(penalty, name, bound)
    return penalty


def _first_penalty(unknowns: Unknowns, bounds: tuple[Array, Array]) -> Penalty:
    space = unknowns.space
    parts = [
        Box(lower, upper)
        if grid.points is None
        else Smoothness((_FIRST_REACH * grid.extent) ** 2, lower=lower, upper=upper)
        for grid, lower, upper in zip(unknowns.grids, *map(space.split, bounds), strict=True)
    ]
    return Separable(parts) if isinstance(space, JointSpace) else parts[0]


def _weighting(
    operator: ArrayOperator, data: object, noise: object, noise_std: object, robust: bool
) -> Weighting:
    readings = operator.codomain.array(data)
    if noise is None:
        noise = stated_noise(operator.codomain, noise_std, robust)
        return weighted(operator, readings, noise, "noise_std")
    if not isinstance(noise, Noise):
        raise InputError(f"noise must be a Noise, such as Noise(std=0.1), but it is {noise!r}.")
    if noise_std is not None:
        raise InputError("Give noise or noise_std, not both. Noise(std=…) states it exactly.")
    return weighted(operator, readings, noise if robust is False else replace(noise, robust=robust))


def _listed(prior: object, kind: str | None, count: int) -> list[Prior]:
    """Return a prior for each of so many unknowns."""
    each = (
        [None] * count if prior is None else prior if isinstance(prior, list | tuple) else [prior]
    )
    if len(each) != count or not all(isinstance(own, Prior | None) for own in each):
        wanted = f"a list with a Prior or None for each of the {count} unknowns"
        wanted = wanted if count > 1 else "a Prior, such as Matern(length=30)"
        raise InputError(f"prior must be {wanted}, but it is {prior!r}.")
    return [own if isinstance(own, Prior) else Automatic(kind) for own in each]


def _bound(given: list[Prior], unknowns: Unknowns, order: int | None) -> list[Prior]:
    """Return each unknown's prior on its grid."""
    pairs = [
        (p.resolved(own, order, is_alone=len(given) == 1) if isinstance(p, Automatic) else p, own)
        for p, own in zip(given, unknowns.parts, strict=True)
    ]
    unknowns.keep_detail([prior.mean_array(own.grid) for prior, own in pairs])
    return [prior.bind(own) for prior, own in pairs]


def _stepped[X](
    loop: Loop, steps: GaussNewton[Evaluation], last: Iterate[X]
) -> tuple[Iterate[X], Status | None]:
    """Record the Gauss–Newton steps, until they end or a stop gives a status."""

    def arrive() -> tuple[Move, Evaluation]:
        x = steps.learning.unknowns.array(steps.values)
        return Move(x, x, 1 / (1 + steps.damping)), steps.at

    for _ in steps.steps():
        last, status = loop.visit(arrive)
        if status:
            return last, status
    return last, None


def _inferred[X](loop: Loop, learning: Learning, bounds: tuple[Array, Array]) -> Result[X]:
    """Run the approach, and then the Gauss–Newton steps."""
    run, approach, unknowns = loop.run, cast("Approach", loop.step), learning.unknowns
    operator = run.misfit.operator
    last, status = loop.iterate(until=approach.has_arrived)
    if status is None:
        approach.length = last.iteration
        first = run.start[0] if unknowns.are_numbers else last.array
        steps = GaussNewton(learning, partial(evaluated, run), first, operator.is_linear)
        last, status = _stepped(loop, steps, last)
    if status:
        result: Result[X] = loop.result(last, status)
        later = partial(error_bars, run, last.array, result.residual_norm, learning)
        return replace(result, _error_bars=later)
    bars = ErrorBars(operator, unknowns, steps.mixture, last.array)
    findings = Findings(steps, bars, bounds)
    return loop.result(last, findings.status, _error_bars=lambda: bars, **findings.attributes())


def invert[X, Y](
    operator: Operator[X, Y],
    data: Y,
    *,
    prior: Prior | Sequence[Prior | None] | None = None,
    noise: Noise | None = None,
    noise_std: float | npt.ArrayLike | Y | None = None,
    lower: Bound[X] = None,
    upper: Bound[X] = None,
    penalty: str | Penalty | None = None,
    robust: bool = False,
    x0: X | float | None = None,
    max_iterations: int | None = None,
    callback: Hook[object] | Sequence[Hook[object]] | None = None,
    checkpoint: Store | None = None,
    progress: bool = False,
) -> Result[X]:
    """Find the unknown from noisy readings, as the mode of a Bayesian posterior.

    Landweber steps lead to a point at which F is linearised. There the prior and the noise learn
    what was left out of them, and damped Gauss–Newton steps follow until they settle.
    `result.uncertainty()` gives error bars from the same posterior. Every rank must call this.

    Args:
        operator: F.
        data: The readings. Those that are NaN are left out, with a warning.
        prior: What the unknown is like, in the scale of x. For several unknowns, a list with a
            `Prior` or None for each. A field's default is an `Average` of smooth fields, edges and
            spots, and a number's is too wide to matter.
        noise: How the readings err. By default their standard deviation is learnt.
        noise_std: Short for a `Noise` with this `std`, which counts for ten readings. It replaces
            any weights of the readings, except that 1 means that they are 1/std².
        lower: A number or an element of the unknown's space; for several unknowns, a list of those
            and None. It is in the scale of x, so under `LogScale` it bounds the logarithm.
        upper: Likewise.
        penalty: Short for a prior: "smooth" for `Matern()`, "tv" for `Edges()`, "l1" for `Spots()`,
            or "auto" for the default. A `Penalty` is used by `landweber`, with `LeastRisk`.
        robust: Whether the noise has outliers. `result.distrusted` lists them.
        x0: Where iterating begins; by default the parameter's value. A number that the readings
            do not fix stays there, and so does a field's level. Its pattern is not kept.
        max_iterations: As in `landweber`.
        callback: As in `landweber`.
        checkpoint: As in `landweber`.
        progress: As in `landweber`.
    """
    flat: ArrayOperator = as_array_operator(operator, cast("X | None", x0), data)
    weighting = _weighting(flat, data, noise, noise_std, robust)
    flat, space = weighting.operator, flat.domain
    options: dict[str, Any] = {
        "noise_level": weighting.level,
        "robust": weighting.noise.robust,
        "x0": x0,
        "max_iterations": max_iterations,
        "callback": callback,
        "checkpoint": checkpoint,
        "progress": progress,
    }
    if prior is not None and penalty is not None:
        raise InputError("Give prior or penalty, not both. A penalty is short for a prior.")
    if not isinstance(penalty, Penalty | None) and penalty not in (*_KINDS, "auto"):
        raise InputError(
            f"penalty must be a Penalty or one of {[*_KINDS, 'auto']}, not {penalty!r}."
        )
    start = flat.start() if x0 is None else entrywise(x0, space, "x0", 0.0)
    rule: Step = NewtonStep() if _has_matrix(flat, start) else SubspaceStep()
    if (
        not isinstance(space, DiagonalSpace)
        and prior is None
        and penalty in (None, "smooth", "auto")
    ):
        penalty = Box()  # A prior needs to know the entries' volumes.
    if isinstance(penalty, Penalty):
        if weighting.parts is not None:
            raise InputError("With a Penalty, give both the std and the relative error of a Noise.")
        bounded = _bounded(penalty, lower, upper)
        return landweber(
            flat, weighting.data, penalty=bounded, step=rule, stop=LeastRisk(), **options
        )
    bounds = entrywise(lower, space, "lower", -np.inf), entrywise(upper, space, "upper", np.inf)
    Box(*bounds).bind(space)  # This refuses bounds that are swapped.
    start = np.clip(finite_array(space, start, "The start"), *bounds)
    unknowns = Unknowns(flat, start, *bounds)
    given = _listed(prior, penalty, len(unknowns.parts))
    kind = next((own.kind for own in given if isinstance(own, Automatic) and own.kind), "smooth")
    if kind == "tv" and all(grid.points is None for grid in unknowns.grids):
        raise InputError(
            "Total variation needs an unknown with neighbouring entries, as on a mesh."
        )
    priors = _bound(given, unknowns, flat.smoothness_order)
    is_given = not all(isinstance(own, Automatic) for own in given)
    approach = Approach(rule, unknowns, _KINDS if kind == "auto" else (kind,))
    first = _first_penalty(unknowns, bounds)
    with prepared(
        flat, weighting.data, penalty=first, step=approach, stop=Unstopped(), **options
    ) as loop:
        learning = Learning(unknowns, priors, NoiseFit(weighting), is_given=is_given)
        result: Result[X] = _inferred(loop, learning, bounds)
    return result.unless_interrupted()
