"""Learning the prior and the noise on one linearisation."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from pdeland.errors import InputError
from pdeland.inference.covariances import Gaussian
from pdeland.inference.evidence import Evidence, LinearData, NoiseScale
from pdeland.inference.linearisation import Linearisation, Reduction
from pdeland.inference.noise.fit import NoiseFit
from pdeland.inference.posterior import NormalPosterior
from pdeland.inference.priors.average import Average, kind_of, stacked
from pdeland.inference.priors.base import Learnt, Prior
from pdeland.inference.priors.normal import Normal
from pdeland.inference.priors.pilot import Pilot
from pdeland.inference.sketch import rank_for
from pdeland.inference.unknowns import Unknowns
from pdeland.spaces.base import Array
from pdeland.spaces.stacks import products

import numpy as np

# A prior for each unknown, as it was learnt.
type Member = list[Learnt]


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


@dataclass(frozen=True)
class Thresholds:
    """Those of the learning.

    Attributes:
        folds: Of the cross-validation.
        outdone: A member without weight is dropped once its deviance is this far above the best.
        unseen_gain: The sketch grows until it reaches directions whose signal is this share of the
            noise, in variance. The second share is for a prior that the user gives.
        settled_noise: Learning is repeated until log s² and the weights change by less.
        louder: Readings are redundant, or the model errs, if the noise that an unknown could fit
            has this many times the variance of the rest,
        significant: and if that lowers the deviance by this much, which chance does once in 300.
    """

    folds: int = 5
    outdone: float = 15.0
    unseen_gain: float = 0.01
    settled_noise: float = 0.05
    louder: float = 4.0
    significant: float = 9.0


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
        deviances: Each member's −2 log predictive density in cross-validation, if that has run.
        is_whole: Whether the sketch is large enough for all that the readings resolve.
    """

    thresholds = Thresholds()
    _MOST_SWEEPS, _SWEEPS_OF_SEVERAL, _NOISE_STEPS = 12, 3, 6

    def __init__(
        self, unknowns: Unknowns, priors: Sequence[Prior], noise: NoiseFit, *, is_given: bool
    ) -> None:
        self.unknowns, self.noise, self._priors = unknowns, noise, priors
        self._members, given = _members(priors)
        self.has_weights = given is not None
        self._weights = np.eye(len(self._members))[0] if given is None else given
        self._is_given = is_given
        self._pilots = [Normal(None) if grid.is_numbers else Pilot() for grid in unknowns.grids]
        self._learnt: dict[int, Member] = {}
        self.deviances: Array | None = None
        self.is_whole, self._is_first = True, True

    def _posterior(self, member: Member, data: LinearData, share: float = 1.0) -> NormalPosterior:
        gaussians = [own.gaussian for own in member]
        return NormalPosterior(
            self.unknowns, gaussians, data, self.noise.scale.variance, share, self._is_given
        )

    def _evidence(
        self,
        data: LinearData,
        others: Sequence[Learnt | None],
        index: int,
        noise: NoiseScale,
        values: Array,
    ) -> Evidence:
        for i, other in enumerate(others):
            if other and i != index:
                data = data.beside(i, other.gaussian, noise.variance)
        return Evidence(data, index, noise, self.unknowns.split(values)[index])

    def _sweep(
        self,
        priors: Sequence[Prior],
        member: Sequence[Learnt | None],
        data: LinearData,
        values: Array,
    ) -> Member:
        """Learn each unknown's prior in turn, with the others' as noise. Numbers go first."""
        found, parts = list(member), self.unknowns.parts
        for i in sorted(range(len(parts)), key=lambda i: not parts[i].grid.is_numbers):
            evidence = self._evidence(data, found, i, self.noise.scale, values)
            found[i] = priors[i].learn(parts[i], evidence)
        return found  # type: ignore[return-value]

    def _with_noise(
        self, priors: Sequence[Prior], member: Sequence[Learnt | None], linear: Linearisation
    ) -> tuple[Member, NormalPosterior]:
        """Learn these priors and the noise in turn."""
        noise, settled = self.noise, self.thresholds.settled_noise
        fields = sum(not grid.is_numbers for grid in self.unknowns.grids)
        fewest = self._SWEEPS_OF_SEVERAL if fields > 1 else 1
        is_wary = self._is_first and noise.trust is not None
        reduction = linear.reduced(noise.weights, is_exact=False)
        for sweep in range(1, self._MOST_SWEEPS + 1):
            member = found = self._sweep(
                priors, member, noise.counted(reduction.data), linear.values
            )
            before, moved = noise.scale.variance, 0.0
            for _ in range(self._NOISE_STEPS):
                posterior = self._posterior(found, noise.counted(reduction.data))
                change = 0.0 if noise.scale.is_exact else noise.refit_scale(posterior)
                if noise.has_weights:
                    step = noise.refit_weights(linear, posterior, is_wary=is_wary)
                    change, moved = max(change, step), max(moved, step)
                    reduction = linear.reduced(noise.weights, is_exact=False)
                if change < settled / 5:
                    break
            # A field's size is learnt together with s², so a small change of that needs no sweep.
            is_still = (
                abs(math.log(noise.scale.variance / before)) < 10 * settled and moved < settled
            )
            if is_still and sweep >= fewest and not is_wary:
                break
            is_wary = is_wary and not is_still and sweep < self._MOST_SWEEPS - 3
        return found, self._posterior(found, noise.counted(reduction.data))

    def _lacks_rank(self, posterior: NormalPosterior, linear: Linearisation) -> bool:
        self.is_whole = linear.is_complete or len(linear) >= rank_for(0.8 * posterior.freedom)
        if self._is_given and not linear.is_complete:
            spare = np.sum(posterior.gains < self.thresholds.unseen_gain)
            return linear.can_grow and bool(spare < rank_for(0) + len(linear) / 8)
        return not self.is_whole and linear.can_grow

    def _check_redundancy(self, pilots: Member, linear: Linearisation) -> None:
        """Errors of the model, and errors that readings share, lie where the unknown can fit them.
        The quiet remainder would make them look like signal."""
        noise, limits = self.noise, self.thresholds
        data = noise.counted(linear.reduced(noise.weights, is_exact=False).data)
        fields = [i for i, grid in enumerate(self.unknowns.grids) if not grid.is_numbers]
        rest = data.count - len(data.signal)
        if (
            noise.is_redundant
            or noise.scale.is_exact
            or rest < 1
            or not fields
            or not self.is_whole
        ):
            return
        free, own = (
            NoiseScale(noise.scale.variance, least=noise.scale.least),
            pilots[fields[0]].gaussian,
        )
        sizes = []
        for each in (data, replace(data, count=len(data.signal), outside=0.0)):
            evidence = self._evidence(each, pilots, fields[0], free, linear.values)
            evidence = evidence.beside(Gaussian(own.mean, wide=own.wide))
            sizes.append(evidence.spectrum(evidence.gram(own.covariance)).learnt(1.0))
        quiet = max(data.outside / rest, noise.scale.least)
        gain = sizes[0].deviance - sizes[1].deviance - rest * (1 + math.log(quiet))
        noise.is_redundant = sizes[1].noise > limits.louder * quiet and gain > limits.significant

    def _pilot(self, linear: Linearisation) -> Member:
        """Size the sketch and the noise with priors that are quick to learn."""
        member: Sequence[Learnt | None] = self._learnt.get(-1) or [None] * len(self._pilots)
        while True:
            member, posterior = self._with_noise(self._pilots, member, linear)
            # The pilot is rougher than most priors, and needs less room than they do.
            self.is_whole = linear.is_complete or len(linear) >= rank_for(0.7 * posterior.freedom)
            if self.is_whole or not linear.can_grow:
                break
            linear.grow(
                max(
                    rank_for(0.7 * posterior.freedom),
                    2 * len(linear) * (posterior.freedom > 0.9 * len(linear)),
                )
            )
        self._check_redundancy(member, linear)
        self._learnt[-1] = member
        return member

    def _followed(
        self, priors: Sequence[Prior], member: Member, data: LinearData, values: Array
    ) -> Member:
        """Reweight those of a member's priors that follow their solution, from these values on."""
        member, values = list(member), values.copy()
        rounds = [own.rounds if len(self._members) > 1 else own.rounds_alone for own in priors]
        for turn in range(max(rounds)):
            for i, unknown in enumerate(self.unknowns.parts):
                if turn < rounds[i]:
                    evidence = self._evidence(data, member, i, self.noise.scale.fixed(), values)
                    member[i] = member[i].prior.reweighted(unknown, evidence)
                    values[self.unknowns.spans[i]] = evidence.solution(member[i].gaussian)
        return member

    def _weigh(self, linear: Linearisation, base: Member, data: LinearData) -> None:
        """Weigh the members by how they predict each fold of the readings without it.

        Each fold reweights anew, from its own first solution. A pattern that had seen the fold
        would flatter its member. One that is clearly outdone sits out the remaining folds.
        """
        weights, space = 1.0 if self.noise.weights is None else self.noise.weights, linear.at.space
        linears = {
            i: linear.compressed(
                [own.gaussian for own in member], rank_for(self._posterior(member, data).freedom)
            )
            for i, member in sorted(self._learnt.items())
            if i >= 0
        }
        residuals, count = np.zeros((len(linears), space.size)), 0
        self.deviances = np.zeros(len(linears))
        for fold in self.noise.folds(linear, self.thresholds.folds):
            start = self._posterior(
                base, linear.reduced(~fold * weights, is_exact=False).data
            ).mean()
            for i, own in linears.items():
                values = start
                if (member := self._learnt[i]) != base:
                    rest = own.reduced(~fold * weights, is_exact=False).data
                    member = self._followed(self._members[i], member, rest, start)
                    values = self._posterior(member, rest).mean()
                residuals[i, fold] = (
                    (linear if values is start else own).residual(values) * np.sqrt(weights)
                )[fold]
            kept, count = list(linears), count + space.count(fold)
            self._weights = np.zeros(len(residuals))
            found = stacked(products(space, residuals[kept], residuals[kept]), count)
            self._weights[kept], self.deviances[kept] = found
            for i in kept[1:]:
                if not self._weights[i] and self.deviances[i] > self.thresholds.outdone:
                    del linears[i]
            if len(linears) == 1:
                break

    def _first_member(self, linear: Linearisation, plain: Sequence[Prior]) -> Member:
        """Learn the noise and these priors, on a sketch that is large enough for them."""
        member = self._pilot(linear)
        while True:
            member, posterior = self._with_noise(plain, member, linear)
            if not self._lacks_rank(posterior, linear):
                return member
            linear.grow(
                max(rank_for(posterior.freedom), 1.4 * len(linear) * self._is_given),
                posterior.prior_times,
            )

    def learn(self, linear: Linearisation, *, weigh: bool, is_same: bool = False) -> None:
        """Learn the noise and the members. Until they are weighed, the first one stands alone.

        If the linearisation `is_same` as the last, or nearly, the first one is not learnt again.
        """
        if self._is_first:
            self.noise.start(linear.reduced(None, is_exact=False).data)
        pairs = zip(self._members[0], self._pilots, strict=True)
        plain = [pilot if own.rounds else own for own, pilot in pairs]
        if self._is_first or not is_same:
            self._base, self._is_first = self._first_member(linear, plain), False
        base = self._base
        data = self.noise.counted(linear.reduced(self.noise.weights, is_exact=False).data)
        values = self._posterior(base, data).mean()
        for i, priors in enumerate(self._members):
            if not (weigh or self._weights[i]):
                continue
            member = base
            if any(not p.rounds and p is not own for p, own in zip(priors, plain, strict=True)):
                stated = [own.prior if p.rounds else p for p, own in zip(priors, base, strict=True)]
                member = self._sweep(stated, base, data, values)
            # What follows its solution keeps its shape until the members are weighed again.
            known = (
                priors if weigh or i not in self._learnt else [own.prior for own in self._learnt[i]]
            )
            member = [
                m._replace(prior=k) if p.rounds else m
                for p, k, m in zip(priors, known, member, strict=True)
            ]
            self._learnt[i] = self._followed(priors, member, data, values)
        if weigh:
            self._weigh(linear, base, data)

    @property
    def is_weighed(self) -> bool:
        return self.has_weights or self.deviances is not None

    def mixture(self, linear: Linearisation) -> Mixture:
        """Return the posterior on this linearisation, under what was learnt last."""
        reduction = linear.reduced(self.noise.weights, is_exact=True)
        weights = {i: float(weight) for i, weight in enumerate(self._weights) if weight}
        posteriors = {
            i: self._posterior(self._learnt[i], reduction.data, weights[i] * self.is_weighed)
            for i in weights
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
