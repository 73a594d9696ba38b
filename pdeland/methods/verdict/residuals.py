"""Whether the residuals of a result look like its noise."""

from dataclasses import replace

from pdeland.methods.misfit import Misfit
from pdeland.methods.result import Result, Status
from pdeland.methods.robust import Outliers, deviation_of
from pdeland.spaces.base import Array

import numpy as np

_MAD_TO_STD = 1.4826
_NO_FREEDOM = 0.1
# A fit that stops early leaves up to 5 deviations at sharp features. These are further out.
_CONSPICUOUS = 6.0
_FEWEST_TO_JUDGE = 20
# Outliers are worth a word if limiting their pull would change the residual by the first share. If
# they are rare, they may be a sharp feature that is not fitted yet, and need the second.
_HARM, _RARE = (0.15, 0.5), 1e-3
# A fit that leaves this share of the first residual is one to exact data.
_EXACT = 1e-5


def _with_outliers[X](
    result: Result[X], misfit: Misfit, residual: Array, *, advise: bool
) -> Result[X]:
    """Add the readings that a robust run distrusts, or else the advice to make it robust."""
    is_judged = result.status in (Status.CONVERGED, Status.STALLED) and misfit.noise_level != 0
    # A fit that uses most of the readings leaves residuals of very different sizes.
    is_judged &= advise and (result.degrees_of_freedom or 0) < misfit.readings / 2
    is_judged &= result.residual_norm > _EXACT * result.history[0].residual_norm
    if not (misfit.is_robust or (is_judged and misfit.readings >= _FEWEST_TO_JUDGE)):
        return result
    outliers = Outliers(misfit.operator.codomain)
    deviation = deviation_of(misfit, outliers, residual)
    if misfit.is_robust:
        # `invert` has judged them already, by its own noise.
        far = (
            np.array(result.distrusted)
            if result.noise
            else outliers.distrusted(residual, deviation)
        )
        remark = f"It distrusts {len(far)} of the {misfit.readings} readings."
        result = replace(result, distrusted=tuple(far.tolist()))
    else:
        far = outliers.distrusted(residual, deviation, _CONSPICUOUS)
        space, is_rare = misfit.operator.codomain, len(far) < _RARE * misfit.readings
        harm = space.distance(residual, outliers.tamed(residual, deviation))
        if harm < _HARM[is_rare] * space.norm(residual):
            return result
        remark = (
            f"{len(far)} of the {misfit.readings} readings lie far from the fit. If they are "
            "outliers, set robust to true."
        )
    return replace(result, remarks=(*result.remarks, remark)) if len(far) else result


def _scaled(misfit: Misfit, residual: Array) -> tuple[Array, Array]:
    """Return the places of all readings, and their residuals in the data's norm, on every rank."""
    space = misfit.operator.codomain
    own = space.positions[space.counted], (Outliers(space).roots * residual)[space.counted]
    places, values = (np.concatenate(space.comm.allgather(each)) for each in own)
    places, first = np.unique(places, return_index=True)
    return places, values[first]


def with_diagnosis[X](
    result: Result[X], misfit: Misfit, residual: Array, *, is_plain: bool
) -> Result[X]:
    """Add what the residual shows. Unless it `is_plain`, the data are combinations of readings."""
    result = _with_outliers(result, misfit, residual, advise=is_plain)
    freedom, stated = result.degrees_of_freedom, misfit.variance_among(misfit.readings)
    is_start = result.selected_iteration == 0 or (freedom is not None and freedom < _NO_FREEDOM)
    found = replace(result._diagnosis, is_start=is_start and result.status == Status.CONVERGED)
    if not is_plain:
        return replace(result, _diagnosis=found)
    places, scaled = _scaled(misfit, residual)
    trusted = scaled[~np.isin(places, result.distrusted)]
    found = replace(found, readings=len(trusted))
    if stated and freedom is not None:
        found = replace(found, chi_squared=float(np.mean(trusted**2) / stated))
    if not misfit.is_robust and len(scaled) >= _FEWEST_TO_JUDGE:
        sizes = np.abs(scaled - np.median(scaled))
        limit = _CONSPICUOUS * max(_MAD_TO_STD * np.median(sizes), (stated or 0.0) ** 0.5)
        if limit and (count := int(np.sum(sizes > limit))):
            found = replace(found, far_out=(count, int(places[np.argmax(np.abs(scaled))])))
    return replace(result, _diagnosis=found)
