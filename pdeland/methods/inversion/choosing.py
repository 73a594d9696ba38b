"""Choosing the kind of unknown that the data prefers, and solving the linearised problem for it."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from pdeland.methods.inversion.reweighting import Filtered, filtered, least_variation, reshaped
from pdeland.penalties.base import Penalty
from pdeland.penalties.convex import Box
from pdeland.penalties.separable import Separable
from pdeland.penalties.smoothness.penalty import Smoothness
from pdeland.penalties.sparsity import Sparsity
from pdeland.penalties.total_variation.penalty import TotalVariation
from pdeland.spaces.base import Array
from pdeland.spaces.joint import JointSpace
from pdeland.uncertainty.bounds import Bounds, Confinement
from pdeland.uncertainty.linearised import REACHES, Linearised
from pdeland.uncertainty.priors import UNIFORM, Prior, Priors, Shape
from pdeland.uncertainty.spectrum import Spectrum

import numpy as np

KINDS = ("smooth", "tv", "l1")

# Solves a linearisation, from a change that is near its solution.
type Solver = Callable[[Linearised, Array], Filtered]


class Solution(NamedTuple):
    """A solution of the linearised problem, the residual that it foresees, and its freedom."""

    x: Array
    residual: Array
    freedom: float


class _Margin(NamedTuple):
    """What a prior that follows its own solution must win by, since it seems better than it is.

    The margin is in variances: so many for each degree of freedom of the solution that it would
    replace, which counts as ten more, and so many for each of its own.
    """

    replaced: float
    own: float = 0.0

    def __call__(self, old: Spectrum, new: Spectrum) -> float:
        return self.replaced * (old.safest.freedom + 10) + self.own * new.safest.freedom


class _Sparse(NamedTuple):
    power: float
    smoothing: Prior | None
    margin: _Margin


class _Rival(NamedTuple):
    """A solver, with what it found on the first linearisation and its score there."""

    score: float
    solver: Solver
    found: Filtered


def penalty_of(kind: str, priors: Priors, bounds: Bounds, prior: Prior) -> Penalty:
    """Return the penalty of this kind for each field, and the bounds alone for each number."""
    parts: list[Penalty] = []
    for grid, span in zip(priors.grids, priors.whole_spans, strict=True):
        lower, upper = bounds.lower[span], bounds.upper[span]
        if kind == "l1" and (grid or len(priors.grids) == 1):
            parts.append(Sparsity(lower=lower, upper=upper))
        elif kind == "tv" and grid:
            parts.append(TotalVariation(lower=lower, upper=upper))
        elif grid and prior.order:
            beta = (prior.reach * grid.extent) ** 2
            parts.append(Smoothness(beta, order=prior.order, lower=lower, upper=upper))
        else:
            parts.append(Box(lower, upper))
    if not isinstance(priors.whole, JointSpace):
        return parts[0]
    return Separable(parts, scales=np.sqrt(prior.sizes).tolist() if prior.sizes else None)


class Chooser:
    """Solves linearisations of one problem. The first decides the penalty for the later ones.

    Attributes:
        kind: The kind of penalty that the data prefers.
        risks: The score of each kind that was tried, less the lowest.
    """

    _ORDERS = (2, 3, 4)
    # The risk alone now and then prefers a geometry that only suits the noise. So the evidence,
    # in the same units, counts with this weight.
    _EVIDENCE = 0.5
    _EDGE_MARGIN = _Margin(0.65, 0.7)
    # A sparse prior's deviation is |x − start| to a power, plus a floor. The mildest is smoothed
    # like the smooth prior, and each further one starts from the one before.
    _SPARSE = (
        _Sparse(power=0.5, smoothing=None, margin=_Margin(0.25)),
        _Sparse(0.8, Prior(0.1, 2), _Margin(0.9)),
        _Sparse(0.8, Prior(0.03, 1), _Margin(1.85)),
        _Sparse(0.8, Prior(0.0, 0), _Margin(0.2, 7.0)),
    )
    _SPARSE_FLOOR = 1e-3
    _SMOOTH_ROUNDS, _SPARSE_ROUNDS, _EDGE_ROUNDS = 2, 6, 10

    _solver: Solver
    _prior: Prior

    def __init__(self, bounds: Bounds, kinds: Sequence[str], order: int | None) -> None:
        self._bounds, self.kinds, self.kind = bounds, kinds, kinds[0]
        self._orders = (order,) if order else self._ORDERS
        self.risks: dict[str, float] = {}
        self._confinement: Confinement | None = None

    def solve(self, problem: Linearised) -> Solution:
        priors = problem.priors
        if self.risks:
            found = self._solver(problem, self._change)
        else:
            self._room = self._bounds.of_change(priors, problem.start)
            found = self._choose(problem)
        self._change: Array = self._room.clip(found.change)
        x = self._bounds.clip(problem.start + priors.prolong(self._change))
        return Solution(x, problem.foreseen(self._change), found.spectrum.safest.freedom)

    def penalty(self, priors: Priors) -> Penalty:
        """Return the penalty of the chosen kind."""
        return penalty_of(self.kind, priors, self._bounds, self._prior).bind(priors.whole)

    def _score(self, spectrum: Spectrum) -> float:
        return spectrum.safest.score + self._EVIDENCE * spectrum.likeliest.score

    def _choose(self, problem: Linearised) -> Filtered:
        change = filtered(problem, *problem.middling()).change
        self._confinement, shape = problem.confinement(self._room, change), UNIFORM
        if self._confinement:
            change = filtered(problem, *problem.middling(self._confinement.shape(change))).change
            shape = self._confinement.shape(change)
        self._prior = problem.best(REACHES, self._orders, self._score, shape)[0]
        smooth = self._smooth(problem, change)
        rivals = self._rivals(problem, _Rival(0.0, self._smooth, smooth))
        self.kind = min(self.kinds, key=lambda kind: rivals[kind].score)
        lowest, self._solver, found = rivals[self.kind]
        self.risks = {kind: float(rivals[kind].score - lowest) for kind in self.kinds}
        return found

    def _rivals(self, problem: Linearised, smooth: _Rival) -> dict[str, _Rival]:
        def challenge(leader: _Rival, solver: Solver, near: _Rival, margin: _Margin) -> _Rival:
            found, old = solver(problem, near.found.change), leader.found.spectrum
            loss = self._score(found.spectrum) - self._score(old) + margin(old, found.spectrum)
            return _Rival(leader.score + loss, solver, found)

        rivals, leader = {"smooth": smooth}, smooth
        if "l1" in self.kinds:
            sparse, near = [], smooth
            for own in self._SPARSE:
                near = challenge(leader, partial(self._sparse, own), near, own.margin)
                if own.smoothing is None and self._confinement and "smooth" in self.kinds:
                    continue  # Under a bound, that is the smooth prior over again.
                if own.smoothing is None and (near.score < 0 or "smooth" not in self.kinds):
                    leader = near
                sparse.append(near)
            rivals["l1"] = min(sparse, key=lambda rival: rival.score)
        if "tv" in self.kinds:
            rivals["tv"] = challenge(leader, self._edges, smooth, self._EDGE_MARGIN)
        return rivals

    def _smooth(self, problem: Linearised, change: Array) -> Filtered:
        if not self._confinement:
            return reshaped(problem, self._room, self._prior, lambda _: UNIFORM, change, 1)
        shape_of = self._confinement.shape
        return reshaped(problem, self._room, self._prior, shape_of, change, self._SMOOTH_ROUNDS)

    def _edges(self, problem: Linearised, change: Array) -> Filtered:
        return least_variation(problem, self._room, change, self._EDGE_ROUNDS)

    def _sparse(self, sparse: _Sparse, problem: Linearised, change: Array) -> Filtered:
        priors = problem.priors
        is_sparse = priors.in_fields | (len(priors.grids) == 1)
        prior = sparse.smoothing if sparse.smoothing and self._prior.order else self._prior

        def shape_of(change: Array) -> Shape:
            heights = np.abs(self._room.clip(change))
            shares = heights / np.maximum(priors.largest(heights), np.finfo(float).tiny)
            spread = (shares + self._SPARSE_FLOOR) ** sparse.power
            return Shape(spread=np.where(is_sparse, spread, 1))

        room = self._room
        found = reshaped(problem, room, prior, shape_of, change, self._SPARSE_ROUNDS)
        is_held = (found.change <= room.lower) | (found.change >= room.upper)
        if not priors.space.count(is_held & (room.clip(found.change) != 0)):
            return found
        # A plateau on a far bound would otherwise cost the prior nothing.
        return found._replace(spectrum=problem.fit(prior.shaped(shape_of(found.change)))[1])
