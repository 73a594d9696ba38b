"""Learning the members of an average of priors, and their weights."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from pdeland.errors import InputError
from pdeland.inference.evidence import LinearData
from pdeland.inference.linearisation import Linearisation, Reduction
from pdeland.inference.member_fit import Member, MemberFit
from pdeland.inference.noise.fit import NoiseFit
from pdeland.inference.posterior import NormalPosterior
from pdeland.inference.priors.average import Average, kind_of, stacked
from pdeland.inference.priors.base import Prior
from pdeland.inference.sketch import rank_for
from pdeland.inference.unknowns import Unknowns
from pdeland.spaces.base import Array
from pdeland.spaces.stacks import products

import numpy as np


class Mixture(NamedTuple):
    """The posterior: Σ weightᵢ · posteriorᵢ over the members that have a weight, by their place."""

    weights: dict[int, float]
    posteriors: dict[int, NormalPosterior]
    reduction: Reduction

    @property
    def freedom(self) -> float:
        return sum(weight * self.posteriors[i].freedom for i, weight in self.weights.items())

    @property
    def heaviest(self) -> NormalPosterior:
        return self.posteriors[max(self.weights, key=self.weights.__getitem__)]


def _members(priors: Sequence[Prior]) -> tuple[list[list[Prior]], Array | None]:
    """Return each member's priors, and the weights if they are given.

    The n-th member has the n-th prior of each average, or its first if it has fewer.
    """
    lists = [list(own.members) if isinstance(own, Average) else [own] for own in priors]
    count = max(map(len, lists))
    given = {tuple(own.weights or ()) for own in priors if isinstance(own, Average)}
    if len(given) > 1:
        raise InputError("The averages of several unknowns need the same weights, or none.")
    weights = np.array(given.pop()) if any(given) else np.ones(1) if count == 1 else None
    return [[own[i] if i < len(own) else own[0] for own in lists] for i in range(count)], weights


def _kind_of(priors: Sequence[Prior]) -> str:
    return max(map(kind_of, priors), key=lambda name: name != "smooth")


class Learning:
    """Keeps what is learnt from one linearisation to the next. Every call is collective.

    Attributes:
        has_weights: Whether the members' weights are given.
        deviances: Each member's deviance in cross-validation above the lowest, if that has run.
    """

    _FOLDS = 5
    # A member without weight sits out the remaining folds once its deviance is this much higher.
    _OUTDONE = 15.0

    def __init__(
        self, unknowns: Unknowns, priors: Sequence[Prior], noise: NoiseFit, *, is_given: bool
    ) -> None:
        self.unknowns, self.noise, self._priors = unknowns, noise, priors
        self.fit = MemberFit(unknowns, noise, is_given=is_given)
        self._members, given = _members(priors)
        self.has_weights = given is not None
        self._weights = np.eye(len(self._members))[0] if given is None else given
        self._learnt: dict[int, Member] = {}
        self.deviances: Array | None = None

    def _rounds(self, index: int) -> list[int]:
        is_alone = len(self._members) == 1
        return [own.rounds_alone if is_alone else own.rounds for own in self._members[index]]

    def _weigh(self, linear: Linearisation, base: Member, data: LinearData) -> None:
        """Weigh the members by how they predict each fold of the readings without it.

        Each fold reweights anew, from its own first solution. A pattern that had seen the fold
        would flatter its member.
        """
        fit, space, linears = self.fit, linear.at.space, {}
        weights = 1.0 if self.noise.weights is None else self.noise.weights
        for i, member in sorted(self._learnt.items()):
            rank = np.inf if member == base else rank_for(fit.posterior(member, data).freedom)
            linears[i] = linear.compressed([own.gaussian for own in member], min(rank, len(linear)))
        residuals, count = np.zeros((len(linears), space.size)), 0
        self.deviances = np.zeros(len(linears))
        for fold in self.noise.folds(linear, self._FOLDS):
            others = ~fold * weights
            start = fit.posterior(base, linear.reduced(others, is_exact=False).data).mean()
            for i, own in linears.items():
                values = start
                if (member := self._learnt[i]) != base:
                    rest = own.reduced(others, is_exact=False).data
                    member = fit.followed(self._rounds(i), member, rest, start)
                    values = fit.posterior(member, rest).mean()
                residuals[i, fold] = (own.residual(values) * np.sqrt(weights))[fold]
            kept, count = list(linears), count + space.count(fold)
            self._weights = np.zeros(len(residuals))
            found = stacked(products(space, residuals[kept], residuals[kept]), count)
            self._weights[kept], self.deviances[kept] = found
            for i in kept[1:]:
                if not self._weights[i] and self.deviances[i] > self._OUTDONE:
                    del linears[i]
            if len(linears) == 1:
                break

    def learn(self, linear: Linearisation, *, weigh: bool, is_same: bool = False) -> None:
        """Learn the noise and the members. Until they are weighed, the first one stands alone.

        If the linearisation `is_same` as the last, or nearly, the first one is not learnt again.
        """
        fit = self.fit
        plain = [b if a.rounds else a for a, b in zip(self._members[0], fit.pilots, strict=True)]
        base = fit.learn(plain, linear, is_same=is_same)
        data = self.noise.counted(linear.reduced(self.noise.weights, is_exact=False).data)
        values = fit.posterior(base, data).mean()
        for i, priors in enumerate(self._members):
            if not (weigh or self._weights[i]):
                continue
            member, earlier = list(base), None if weigh else self._learnt.get(i)
            if any(not p.rounds and p is not own for p, own in zip(priors, plain, strict=True)):
                stated = [own.prior if p.rounds else p for p, own in zip(priors, base, strict=True)]
                member = fit.sweep(stated, base, data, values)
            for place, own in enumerate(priors):
                if own.rounds:  # It keeps its shape until the members are weighed again.
                    known = earlier[place].prior if earlier else own
                    member[place] = member[place]._replace(prior=known)
            self._learnt[i] = fit.followed(self._rounds(i), member, data, values)
        if weigh:
            self._weigh(linear, base, data)

    def mixture(self, linear: Linearisation) -> Mixture:
        """Return the posterior on this linearisation, under what was learnt last."""
        reduction = linear.reduced(self.noise.weights, is_exact=True)
        weights = {i: float(weight) for i, weight in enumerate(self._weights) if weight}
        # A first member that only leads the way need not meet the bounds.
        is_weighed = self.has_weights or self.deviances is not None
        posteriors = {
            i: self.fit.posterior(self._learnt[i], reduction.data, weight * is_weighed)
            for i, weight in weights.items()
        }
        return Mixture(weights, posteriors, reduction)

    def learnt_priors(self) -> list[Prior]:
        """Return each unknown's prior with nothing left out."""
        found: list[Prior] = []
        for place, own in enumerate(self._priors):
            each = [
                self._learnt[i][place].prior if self._weights[i] else member[place]
                for i, member in enumerate(self._members)
            ]
            found.append(
                Average(each, self._weights.tolist()) if isinstance(own, Average) else each[0]
            )
        return found

    @property
    def preferred_kind(self) -> str:
        return _kind_of(self._members[int(np.argmax(self._weights))])

    def risks(self) -> dict[str, float]:
        """Return the lowest deviance of each kind of prior that was tried."""
        found: dict[str, float] = {}
        deviances = np.zeros(len(self._members)) if self.deviances is None else self.deviances
        for priors, deviance in zip(self._members, deviances.tolist(), strict=True):
            kind = _kind_of(priors)
            found[kind] = min(found.get(kind, math.inf), deviance)
        return found
