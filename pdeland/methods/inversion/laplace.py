"""Error bars about a result that no Gauss–Newton step has led to."""

import math

from pdeland.errors import InputError
from pdeland.inference.error_bars import ErrorBars
from pdeland.inference.gauss_newton import GaussNewton
from pdeland.inference.learning import Learning
from pdeland.inference.noise.fit import NoiseFit
from pdeland.inference.noise.model import STATED_READINGS, Noise
from pdeland.inference.noise.weighting import Weighting
from pdeland.inference.priors.average import Automatic
from pdeland.inference.unknowns import Unknowns
from pdeland.methods.iterate import VERIFYING_ACCURACY
from pdeland.methods.misfit import Evaluation
from pdeland.methods.run import Run
from pdeland.spaces.base import Array
from pdeland.spaces.stacks import diagonal_weights

import numpy as np


def evaluated(run: Run, x: Array) -> Evaluation:
    return run.misfit.evaluate(x, accuracy=run.accuracy(VERIFYING_ACCURACY))


def _default_learning(run: Run) -> Learning:
    """Take the smooth default prior, and the run's δ for a statement of the noise."""
    misfit, penalty, start = run.misfit, run.penalty, run.start[0]
    operator, level = misfit.operator, misfit.noise_level or None
    sides = (penalty.lower, -np.inf), (penalty.upper, np.inf)
    bounds = (np.full(len(start), free if own is None else own) for own, free in sides)
    unknowns = Unknowns(operator, start, *bounds)
    unit = level and level / math.sqrt(misfit.readings)
    robust = misfit.is_robust and diagonal_weights(operator.codomain) is not None
    noise = Noise(unit, robust=robust, confidence=STATED_READINGS if unit else math.inf)
    fit = NoiseFit(Weighting(operator, np.concatenate(misfit.data), noise, unit, level))
    order = operator.smoothness_order
    priors = [Automatic("smooth").resolved(own, order).bind(own) for own in unknowns.parts]
    return Learning(unknowns, priors, fit, is_given=False)


def error_bars(
    run: Run, x: Array, residual_norm: float, learning: Learning | None = None
) -> ErrorBars:
    """Return the error bars of the result x, whose residual had this norm."""
    at, operator = evaluated(run, x), run.misfit.operator
    data_norm = at.space.norm(np.concatenate(run.misfit.data))
    if not math.isclose(at.norm, residual_norm, rel_tol=1e-4, abs_tol=1e-8 * data_norm):
        raise InputError(
            "The model has changed since this result was computed. Ask for the error bars before "
            "you change its Functions or Constants."
        )
    learning = learning or _default_learning(run)
    steps = GaussNewton(learning, lambda z: evaluated(run, z), x, operator.is_linear)
    steps.linearise(learn=True, weigh=True)
    return ErrorBars(operator, learning.unknowns, steps.mixture, x)
