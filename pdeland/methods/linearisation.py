"""From a run to its linearisation and its error bars."""

import math

from pdeland.errors import InputError
from pdeland.methods.iterate import VERIFYING_ACCURACY
from pdeland.methods.misfit import Evaluation
from pdeland.methods.run import Run
from pdeland.spaces.base import Array
from pdeland.uncertainty.bounds import Bounds
from pdeland.uncertainty.error_bars import ErrorBars
from pdeland.uncertainty.linearised import Linearised
from pdeland.uncertainty.priors import Priors

import numpy as np


def linearised_at(run: Run, at: Evaluation, x: Array) -> Linearised:
    misfit = run.misfit
    return Linearised(
        at,
        Priors(run.penalty.space),
        x,
        run.start[0],
        misfit.variance_among,
        robust=misfit.is_robust,
        least_chi_squared=misfit.operator.least_chi_squared,
    )


def error_bars(run: Run, x: Array, residual_norm: float, known: Linearised | None) -> ErrorBars:
    """Return the error bars of the result x, whose residual had this norm."""
    at = run.misfit.evaluate(x, accuracy=run.accuracy(VERIFYING_ACCURACY))
    data_norm = at.space.norm(np.concatenate(run.misfit.data))
    if not math.isclose(at.norm, residual_norm, rel_tol=1e-4, abs_tol=1e-8 * data_norm):
        raise InputError(
            "The model has changed since this result was computed. Ask for the error bars before "
            "you change its Functions or Constants."
        )
    if known:
        known.move_to(at, x)
    bounds = Bounds(np.full(len(x), run.penalty.lower), np.full(len(x), run.penalty.upper))
    return ErrorBars(known or linearised_at(run, at, x), x, bounds, run.misfit.operator.physical)
