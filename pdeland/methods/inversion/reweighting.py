"""Solving the linearised problem with a prior that follows its own solution.

Each round is Landweber's filter in closed form, at the time of the least risk. The next round's
prior is wider where this one's solution is large, or steep.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

from pdeland.spaces.base import Array
from pdeland.uncertainty.bounds import Bounds
from pdeland.uncertainty.linearised import Linearised
from pdeland.uncertainty.priors import Prior, Shape
from pdeland.uncertainty.spectrum import Spectrum

import numpy as np

_MOST_ROUNDS = 30
# Rounds end once cutting the solution off at the bounds would move the predicted readings by less
# than this many variances for each degree of freedom.
_CLIPPING = 0.1
# Total variation rounds off slopes below this share of the field's range over its extent.
_LEAST_SLOPE = 0.03


class Filtered(NamedTuple):
    """A change from the start, on the grids. `pull` is the adjoint's image that gave it."""

    change: Array
    pull: Array
    spectrum: Spectrum


def filtered(problem: Linearised, prior: Prior, spectrum: Spectrum) -> Filtered:
    pull = problem.pull(spectrum)
    change = prior.shape.centre + problem.priors.covariance(prior, pull[None])[0]
    return Filtered(change, pull, spectrum)


def _is_inside(problem: Linearised, bounds: Bounds, found: Filtered) -> bool:
    moved = problem.sketch.of_change(found.change - bounds.clip(found.change))
    fit = found.spectrum.safest
    return bool(moved @ moved <= _CLIPPING * max(fit.freedom, 1) * fit.variance)


def _pulls_inwards(bounds: Bounds, change: Array, force: Array) -> Array:
    return np.where(force > 0, change < bounds.upper, change > bounds.lower) & (force != 0)


def reshaped(
    problem: Linearised,
    bounds: Bounds,
    prior: Prior,
    shape_of: Callable[[Array], Shape],
    change: Array,
    rounds: int,
) -> Filtered:
    """Take so many rounds from `change`, and more that hold what has crossed a bound."""
    priors, held = problem.priors, np.zeros(len(change), dtype=bool)
    for count in itertools.count(1):
        shape, change = shape_of(change), bounds.clip(change)
        if priors.space.count(held):
            shape = Shape(np.where(held, change, shape.centre), shape.spread * ~held)
        found = filtered(problem, *problem.fit(prior.shaped(shape)))
        change = found.change
        # A held part of a field stays small anyway, but a held number may belong far inside.
        freed = held & ~priors.in_fields & _pulls_inwards(bounds, change, found.pull)
        is_done = count >= rounds and not priors.space.count(freed)
        if (is_done and _is_inside(problem, bounds, found)) or count == _MOST_ROUNDS:
            break
        if count >= rounds - 1:
            held = (held & ~freed) | (change != bounds.clip(change))
    return found


def least_variation(problem: Linearised, bounds: Bounds, change: Array, rounds: int) -> Filtered:
    """Lower the total variation by lagged diffusivity, with an active set for the bounds."""
    priors, rows = problem.priors, problem.sketch.rows
    held = (change <= bounds.lower) | (change >= bounds.upper)
    for count in itertools.count(1):
        change = bounds.clip(change)
        images, centre, products = rows * ~held, change * held, {}
        for i, (grid, span) in enumerate(zip(priors.grids, priors.spans, strict=True)):
            if grid:
                least_slope = max(_LEAST_SLOPE, 0.5 ** (count - 1))
                products[i], solve = grid.variation(change[span], least_slope, ~held[span])
                images[:, span] = solve(rows[:, span])
                centre[span] -= solve(products[i](centre[span])[None])[0]
        sizes, spectrum = problem.balanced(priors.grams(rows, images), centre)
        scales, pull = priors.per_entry(sizes), problem.pull(spectrum)
        change = centre + scales * (spectrum.coefficients(spectrum.safest.time) @ images)
        found, force = Filtered(change, pull, spectrum), scales * pull
        for i, product in products.items():
            span = priors.spans[i]
            force[span] -= product(change[span])
        if (count >= rounds and _is_inside(problem, bounds, found)) or count == _MOST_ROUNDS:
            break
        held = (held & ~_pulls_inwards(bounds, change, force)) | (change != bounds.clip(change))
    return found
