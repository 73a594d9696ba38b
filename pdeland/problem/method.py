"""[method] as a call of `invert` or of `landweber`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pdeland.errors import InputError, warn
from pdeland.methods.inversion.invert import invert
from pdeland.methods.landweber import landweber
from pdeland.methods.preparation import STEPS
from pdeland.methods.result import Result
from pdeland.methods.sampling import Sampling
from pdeland.methods.stops.base import Stop
from pdeland.methods.stops.hold_out import HoldOut
from pdeland.methods.stops.least_risk import LeastRisk
from pdeland.methods.stops.noise_level import APriori, Discrepancy
from pdeland.operators.base import ArrayOperator
from pdeland.penalties.base import Penalty
from pdeland.penalties.convex import Box
from pdeland.penalties.entropy import Entropy
from pdeland.penalties.separable import Separable
from pdeland.penalties.smoothness.penalty import Smoothness
from pdeland.penalties.sparsity import Sparsity
from pdeland.penalties.total_variation.penalty import TotalVariation
from pdeland.problem.config.sections import SOBOLEV_ORDERS
from pdeland.problem.config.settings import Settings
from pdeland.problem.data.noise import ReadingErrors
from pdeland.problem.parameters.parameter_types import NumberParameter
from pdeland.problem.parameters.priors import prior_of
from pdeland.problem.parameters.scaled_parameter import ScaledParameter
from pdeland.spaces.base import Array

import numpy as np

# The penalties that `invert` fits to the data, unless they have a β.
_FITTED = ("smooth", "auto", "tv", "l1")
# What "smooth" means where `invert` does not choose the order.
_SMOOTH = "h2"
# `landweber` wants a τ this far above its limit, although the least-risk stop has no use for it.
_TAU_MARGIN = 1.1


@dataclass(frozen=True)
class Method:
    """The run is `function(operator, data, **arguments)`."""

    function: Callable[..., Result]
    arguments: dict[str, Any]


def _given(**options: object) -> dict[str, Any]:
    """Keys that the file leaves out keep the library's defaults."""
    return {name: value for name, value in options.items() if value is not None}


def _choice(settings: Settings, unknown: ScaledParameter) -> tuple[str, float | None]:
    """Return the name of an unknown's penalty, and its β."""
    if isinstance(unknown.parameter, NumberParameter):
        return "l2", None
    common = None if unknown.section.penalty else settings.method.beta
    return settings.penalty_of(unknown.name), unknown.section.beta or common


def _penalty(settings: Settings, unknown: ScaledParameter, start: Array) -> Penalty:
    name, beta = _choice(settings, unknown)
    bounds = _given(lower=unknown.lower, upper=unknown.upper)
    if order := SOBOLEV_ORDERS.get(_SMOOTH if name == "smooth" else name):
        return Smoothness(beta, order=order, **bounds)
    match name:
        case "l1":
            return Sparsity(beta, background=start, **bounds)
        case "tv":
            return TotalVariation(beta, **bounds)
        case "entropy":
            return Entropy(**_given(mass=settings.method.mass))
        case "auto":
            raise InputError(
                'The penalty "auto" chooses for all fields at once, with its own steps and stop. '
                "Remove format = 1, the other keys of [method] and the unknowns' own penalties, "
                "or name a penalty."
            )
    return Box(**bounds)


def _stop(settings: Settings, noise_level: float | None) -> Stop:
    method = settings.method
    if settings.stops_at_least_risk:
        return LeastRisk()
    name = method.stop or ("hold-out" if noise_level is None else "discrepancy")
    if name == "hold-out":
        return HoldOut(**_given(fraction=method.fraction, seed=method.seed))
    if method.fraction is not None:
        raise InputError(
            "method.fraction applies only if method.stop is hold-out, and the readings' deviations "
            "make the default discrepancy. Remove it, or set method.stop."
        )
    if noise_level is None:
        raise InputError(
            f"The {name} stop needs the noise. Give data.noise_std, or remove method.stop."
        )
    return Discrepancy() if method.constant is None else APriori(method.constant)


def _start(
    settings: Settings, unknowns: list[ScaledParameter], operator: ArrayOperator
) -> list[Array]:
    starts = operator.domain.split(operator.start())
    for index, own in enumerate(unknowns):
        if _choice(settings, own)[0] == "entropy":
            # The mass stays where the start has some.
            inside = starts[index] * own.inside
            starts[index] = inside if own.parameter.space.norm(inside) else 1.0 * own.inside
    return starts


def _joined(unknowns: list[ScaledParameter], each: list[Array | None], free: float) -> Array | None:
    if all(bound is None for bound in each):
        return None
    pairs = zip(unknowns, each, strict=True)
    return np.concatenate([np.full(len(u.inside), free) if b is None else b for u, b in pairs])


def _refuse_idle_keys(settings: Settings, fields: list[ScaledParameter]) -> None:
    if "method.penalty" in settings.stated and all(own.section.penalty for own in fields):
        raise InputError(
            "method.penalty applies to no unknown: each is a number or has a penalty of its own. "
            "Remove it."
        )
    is_random = settings.is_classic or settings.method.stochastic
    if "method.seed" in settings.stated and not is_random:
        warn("method.seed has no effect without method.stochastic.")


def _refuse_idle_priors(
    settings: Settings, unknowns: list[ScaledParameter], *, is_fitted: bool
) -> None:
    for own in (own for own in unknowns if own.section.prior):
        where = own.parameter.where
        if not is_fitted:
            raise InputError(
                f"{where}.prior applies only to the default method. Remove it, or remove "
                "format = 1 and the keys that choose a penalty, a step or a stop."
            )
        is_field = not isinstance(own.parameter, NumberParameter)
        if own.section.penalty or (is_field and "method.penalty" in settings.stated):
            raise InputError(
                f"Give {where}.prior or a penalty, not both. A penalty is short for one."
            )


def method_of(
    settings: Settings,
    unknowns: list[ScaledParameter],
    operator: ArrayOperator,
    errors: ReadingErrors,
) -> Method:
    """Use `invert` unless the file asks for something that only `landweber` takes."""
    method = settings.method
    fields = [own for own in unknowns if not isinstance(own.parameter, NumberParameter)]
    _refuse_idle_keys(settings, fields)
    starts = _start(settings, unknowns, operator)
    common = _given(robust=method.robust, max_iterations=method.max_iterations)
    common["x0"] = np.concatenate(starts)
    of_step = _given(memory=method.memory, gamma=method.gamma, max_step=method.max_step)
    of_step |= _given(operator_norm=method.operator_norm, decay=method.decay)
    has_steps = "method.step" in settings.stated or of_step or method.eta is not None
    is_plain = not (settings.is_classic or has_steps or method.stochastic)
    (name, beta), *others = {_choice(settings, own) for own in fields} or {("smooth", None)}
    is_fitted = is_plain and not others and name in _FITTED and beta is None
    _refuse_idle_priors(settings, unknowns, is_fitted=is_fitted)
    if is_plain:
        common["noise"] = errors.noise(robust=common.pop("robust"))
    if is_fitted:
        common["lower"] = _joined(unknowns, [own.lower for own in unknowns], -np.inf)
        common["upper"] = _joined(unknowns, [own.upper for own in unknowns], np.inf)
        is_named = "method.penalty" in settings.stated or any(own.section.penalty for own in fields)
        pairs = zip(unknowns, starts, strict=True)
        priors = [prior_of(own, start, name if is_named else None) for own, start in pairs]
        return Method(invert, common | {"prior": priors})
    each = [_penalty(settings, own, start) for own, start in zip(unknowns, starts, strict=True)]
    common["penalty"] = each[0] if len(each) == 1 else Separable(each)
    if is_plain:
        return Method(invert, common)
    if method.stochastic:
        if len(operator.equations) < 2:
            raise InputError("method.stochastic samples experiments. Add several [[experiment]].")
        sample = _given(batch_size=method.batch_size, order=method.order, seed=method.seed)
        common["sampling"] = Sampling(**sample)
    if settings.stops_at_least_risk and (eta := method.eta) and eta < 1:
        common["tau"] = _TAU_MARGIN * (1 + eta) / (1 - eta)
    common |= {"step": STEPS[method.step](**of_step), "stop": _stop(settings, errors.level)}
    given = _given(tau=method.tau, eta=method.eta)
    return Method(landweber, common | given | {"noise_level": errors.level})
