"""The inversion with nothing to tune."""

import copy
import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, cast

from pdeland.errors import InputError, SolverError, warn
from pdeland.methods.inversion.choosing import KINDS, Chooser, penalty_of
from pdeland.methods.inversion.refining import Refinement, Settled
from pdeland.methods.journal import Store
from pdeland.methods.landweber import Hook, landweber
from pdeland.methods.result import Result
from pdeland.methods.steps.base import Step
from pdeland.methods.steps.newton import NewtonStep
from pdeland.methods.steps.subspace import SubspaceStep
from pdeland.methods.stops.least_risk import LeastRisk
from pdeland.operators.base import ArrayOperator, Operator, as_array_operator
from pdeland.operators.composite.reweighted import Reweighted, has_entries
from pdeland.penalties.base import Penalty
from pdeland.penalties.convex import Box, as_field
from pdeland.spaces.arrays import real_array
from pdeland.spaces.base import Array, Space
from pdeland.spaces.collective import on_any_rank
from pdeland.spaces.product import ProductSpace
from pdeland.spaces.stacks import diagonal_weights
from pdeland.uncertainty.bounds import Bounds
from pdeland.uncertainty.priors import Prior, Priors

import numpy as np
import numpy.typing as npt

# The approach needs only a point to linearise at, and nearly any smooth geometry gives one.
_FIRST_PRIOR = Prior(reach=0.1, order=1)
# Quadrature weights vary by a factor of 2 or 4. Weights that vary more were meant as precisions.
_QUADRATURE_SPREAD = 4.001

type Bound[X] = X | float | Sequence[object] | None


def _spread(value: object, space: Space, name: str, default: float) -> Array:
    """Return the array form of None, a number, an element, or a list of those for a product."""
    if isinstance(space, ProductSpace) and isinstance(value, list | tuple):
        if len(value) == len(space.parts):
            pieces = zip(value, space.parts, strict=True)
            return np.concatenate([_spread(v, part, name, default) for v, part in pieces])
        if len(value) != space.size:
            raise InputError(f"{name} has {len(value)} entries, but needs {len(space.parts)}.")
        value = np.asarray(value)
    if isinstance(value, str | bool):
        raise InputError(f"{name} must be a number or an element of its space, not {value!r}.")
    if isinstance(value, np.ndarray) and not isinstance(space, ProductSpace) and value.ndim:
        value = np.where(np.isnan(array := space.array(value)) & ~space.counted, default, array)
    return np.full(space.size, default if value is None else as_field(value, space, name))


def _deviations(noise_std: object, space: Space, used: Array) -> Array:
    if isinstance(noise_std, np.ndarray) and noise_std.size == space.size:
        noise_std = np.where(used, real_array(noise_std, "noise_std").ravel(), 1.0)
    try:
        return _spread(noise_std, space, "noise_std", 1.0)
    except InputError as error:
        raise InputError(
            f"noise_std must be one number, or one for each reading. {error}"
        ) from None


def _weighted(
    operator: ArrayOperator, data: Array, noise_std: object
) -> tuple[ArrayOperator, float | None]:
    """Return the operator in a norm in which all readings have one deviation, and their δ."""
    space = operator.codomain
    used, own = space.counted & ~np.isnan(data), diagonal_weights(space)
    if on_any_rank(space.comm, (lost := space.counted & ~used).any()):
        warn(f"Left out {space.count(lost)} readings that are NaN.")
    weights = used * (1.0 if own is None else own)
    unit = None
    if noise_std is not None:
        std = np.where(used, _deviations(noise_std, space, used), 1.0)
        if on_any_rank(space.comm, not (np.isfinite(std) & (std > 0)).all()):
            raise InputError(
                "noise_std must be finite and above 0. If it is unknown, leave it out."
            )
        unit = space.largest(std[used])
        if unit != -space.largest(-std[used]):
            unit, weights = 1.0, used / std**2
        elif unit != 1 or own is None:
            weights = 1.0 * used
        ratios = own[used] / weights[used] if own is not None else np.ones(1)
        if space.largest(ratios) > -_QUADRATURE_SPREAD * space.largest(-ratios) and np.ptp(own) > 0:  # type: ignore[arg-type]
            warn("noise_std replaces the weights of the readings.")
    if not has_entries(space) and not on_any_rank(space.comm, (weights != 1).any()):
        return operator, unit and unit * space.norm(space.random(np.random.default_rng(0)))
    if own is None or on_any_rank(space.comm, (weights != own).any()):
        operator = Reweighted(operator, weights)
    return operator, unit and unit * math.sqrt(space.count(used))


def _has_matrix(operator: ArrayOperator, x0: object) -> bool:
    """Tell whether Newton steps are the cheaper ones."""
    if operator.is_linear:
        return False
    x = operator.start() if x0 is None else _spread(x0, operator.domain, "x0", 0.0)
    with suppress(SolverError):  # The run will say why, unless its bounds move the start.
        return operator.tangent(x).matrix is not None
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


def invert[X, Y](
    operator: Operator[X, Y],
    data: Y,
    *,
    noise_std: float | npt.ArrayLike | Y | None = None,
    lower: Bound[X] = None,
    upper: Bound[X] = None,
    penalty: str | Penalty = "smooth",
    robust: bool = False,
    x0: X | float | None = None,
    max_iterations: int | None = None,
    callback: Hook[object] | Sequence[Hook[object]] | None = None,
    checkpoint: Store | None = None,
    progress: bool = False,
) -> Result[X]:
    """Find the unknown from noisy readings, with the smoothing and the stop chosen from them.

    It iterates until the residual nears the noise, and linearises F there. On that linearisation
    it compares geometries and stopping times by their estimated risk, which is the error with
    which they predict the noise-free readings. It then solves with the best, and linearises again
    until that changes nothing. `result.uncertainty()` gives error bars. Every rank must call this.

    Args:
        operator: F.
        data: The readings. Those that are NaN are left out, with a warning.
        noise_std: The deviation of a reading: one number, one for each reading, or None. It
            replaces any weights of the readings, except that 1 means that they are 1/std².
        lower: A number or an element of the unknown's space; for several unknowns, a list of those
            and None. It is in the scale of x, so under `LogScale` it bounds the logarithm.
        upper: Likewise.
        penalty: "smooth", "tv" for total variation, "l1" for sparsity, or "auto" for the one of
            the three that the data prefers. A `Penalty` is used as it is, with `LeastRisk`.
        robust: Whether to limit the pull of outliers. `result.distrusted` lists them.
        x0: The start, which is also the best guess where the data says nothing; by default the
            parameter's value.
        max_iterations: As in `landweber`.
        callback: As in `landweber`.
        checkpoint: As in `landweber`.
        progress: As in `landweber`.
    """
    flat: ArrayOperator = as_array_operator(operator, cast("X | None", x0), data)
    readings = flat.codomain.array(data)
    flat, level = _weighted(flat, readings, noise_std)
    options: dict[str, Any] = {
        "noise_level": level,
        "robust": robust,
        "x0": x0,
        "max_iterations": max_iterations,
        "callback": callback,
        "checkpoint": checkpoint,
        "progress": progress,
    }
    approach: Step = NewtonStep() if _has_matrix(flat, x0) else SubspaceStep()
    if isinstance(penalty, Penalty):
        given = _bounded(penalty, lower, upper)
        return landweber(flat, readings, penalty=given, step=approach, stop=LeastRisk(), **options)
    if not isinstance(penalty, str) or penalty not in (*KINDS, "auto"):
        raise InputError(
            f"penalty must be a Penalty or one of {[*KINDS, 'auto']}, not {penalty!r}."
        )
    space, priors = flat.domain, Priors(flat.domain)
    bounds = Bounds(_spread(lower, space, "lower", -np.inf), _spread(upper, space, "upper", np.inf))
    kinds = KINDS if penalty == "auto" else (penalty,)
    if penalty == "tv" and not any(priors.grids):
        raise InputError(
            "Total variation needs an unknown with neighbouring entries, as on a mesh."
        )
    step = Refinement(approach, Chooser(bounds, kinds, flat.smoothness_order))
    first = penalty_of("smooth", priors, bounds, _FIRST_PRIOR)
    return landweber(flat, readings, penalty=first, step=step, stop=Settled(), **options)
