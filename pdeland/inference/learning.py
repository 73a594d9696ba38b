"""Learning the prior and the noise on one linearisation."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from pdeland.errors import InputError
from pdeland.inference.covariances import Gaussian
from pdeland.inference.evidence import Evidence, LinearData, NoiseScale, weights_of
from pdeland.inference.linearisation import Linearisation, Reduction
from pdeland.inference.noise.fit import NoiseFit
from pdeland.inference.posterior import NormalPosterior
from pdeland.inference.priors.average import Average, kind_of
from pdeland.inference.priors.base import Learnt, Prior
from pdeland.inference.priors.blend import T
from pdeland.inference.priors.pilot import Pilot
from pdeland.inference.priors.normal import Normal
from pdeland.inference.unknowns import Unknowns
from pdeland.spaces.base import Array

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
        least_weight: A member that is this much less likely than the best is left out.
        unseen_gain: The sketch grows until it reaches directions whose signal is this share of the
            noise, in variance. The second share is for a prior that the user gives.
        settled_noise: Learning is repeated until log s² and the weights change by less.
        louder: Readings are redundant, or the model errs, if the noise that an unknown could fit
            has this many times the variance of the rest,
        significant: and if that lowers the deviance by this much, which chance does once in 300.
    """

    folds: int = 5
    least_weight: float = 0.02
    unseen_gain: tuple[float, float] = (T("UG", 0.15), 0.01)
    settled_noise: float = 0.05
    louder: float = 1.6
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
    weights = np.array(*given) if any(given) else np.ones(1) if count == 1 else None
    return [[own[i] if i < len(own) else own[0] for own in lists] for i in range(count)], weights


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
        self.has_weights, self._weights = given is not None, given
        self._gain = self.thresholds.unseen_gain[is_given]
        self._pilots = [Normal(None) if grid.is_numbers else Pilot() for grid in unknowns.grids]
        self._learnt: dict[int, Member] = {}
        self.deviances: Array | None = None
        self.is_whole, self._is_first = True, True

    def _posterior(self, member: Member, data: LinearData) -> NormalPosterior:
        gaussians = [own.gaussian for own in member]
        return NormalPosterior(self.unknowns, gaussians, data, self.noise.scale.variance)

    def _evidence(
        self, data: LinearData, others: Sequence[Learnt | None], index: int, noise: NoiseScale, values: Array
    ) -> Evidence:
        for i, other in enumerate(others):
            if other and i != index:
                data = data.beside(i, other.gaussian, noise.variance)
        return Evidence(data, index, noise, self.unknowns.split(values)[index])

    def _sweep(
        self, priors: Sequence[Prior], member: Sequence[Learnt | None], data: LinearData, values: Array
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
        fewest = self._SWEEPS_OF_SEVERAL if len(priors) > 1 and self._is_first else 1
        is_wary = self._is_first and noise.trust is not None
        reduction = linear.reduced(noise.weights, is_exact=False)
        for sweep in range(1, self._MOST_SWEEPS + 1):
            member = found = self._sweep(priors, member, noise.counted(reduction.data), linear.values)
            before, moved = noise.scale.variance, 0.0
            for _ in range(self._NOISE_STEPS):
                posterior = self._posterior(found, noise.counted(reduction.data))
                change = 0.0 if noise.scale.is_exact else noise.refit_scale(posterior)
                if noise.has_weights:
                    step = noise.refit_weights(reduction, posterior, is_wary=is_wary)
                    change, moved = max(change, step), max(moved, step)
                    reduction = linear.reduced(noise.weights, is_exact=False)
                if change < settled / 5:
                    break
            # A field's size is learnt together with s², so a small change of that needs no sweep.
            is_still = abs(math.log(noise.scale.variance / before)) < 10 * settled and moved < settled
            if is_still and sweep >= fewest and not is_wary:
                break
            is_wary = is_wary and not is_still and sweep < self._MOST_SWEEPS - 3
        return found, self._posterior(found, noise.counted(reduction.data))

    def _lacks_rank(self, posterior: NormalPosterior, linear: Linearisation) -> bool:
        spare = np.sum(posterior.gains < self._gain)
        self.is_whole = linear.is_complete or bool(spare >= 12 + len(linear) / 8)
        return not self.is_whole and linear.can_grow

    def _check_redundancy(self, pilots: Member, linear: Linearisation) -> None:
        """Errors of the model, and errors that readings share, lie where the unknown can fit them.
        The quiet remainder would make them look like signal."""
        noise, limits = self.noise, self.thresholds
        noise.is_redundant = False
        data = noise.counted(linear.reduced(noise.weights, is_exact=False).data)
        fields = [i for i, grid in enumerate(self.unknowns.grids) if not grid.is_numbers]
        rest = data.count - len(data.signal)
        if noise.scale.is_exact or rest < 1 or not fields or not self.is_whole:
            return
        free, own = NoiseScale(noise.scale.variance, least=noise.scale.least), pilots[fields[0]].gaussian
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
            if not self._lacks_rank(posterior, linear):
                break
            seen = np.sum(posterior.gains >= self._gain)
            linear.grow(max(1.3 * seen + 16, len(linear) * (1.25 if seen < 0.9 * len(linear) else 2)))
        self._check_redundancy(member, linear)
        self._learnt[-1] = member
        return member

    def _followed(
        self, priors: Sequence[Prior], member: Member, data: LinearData, values: Array, *, in_fold: bool
    ) -> Member:
        """Reweight the priors that follow their solution, from these values on."""
        member, rounds = list(member), max(own.rounds for own in priors)
        for turn in range(rounds):
            for i, (own, unknown) in enumerate(zip(priors, self.unknowns.parts, strict=True)):
                if own.rounds:
                    evidence = self._evidence(data, member, i, self.noise.scale.fixed(), values)
                    is_afresh = not in_fold and turn in (0, rounds // 2)
                    member[i] = (own if is_afresh else member[i].prior).reweighted(unknown, evidence)
            if turn < rounds - 1:
                values = self._posterior(member, data).mean()
        return member

    def _cross_validated(self, linear: Linearisation, base: Member, data: LinearData) -> Array:
        """Return each member's −2 log density of each fold given the others, summed."""
        found, weights = np.zeros(len(self._members)), self.noise.weights
        for fold in self.noise.folds(linear, self.thresholds.folds):
            rest = linear.reduced(~fold * (1.0 if weights is None else weights), is_exact=False).data
            values = self._posterior(base, rest).mean()
            for i, priors in enumerate(self._members):
                member = self._followed(priors, self._learnt[i], rest, values, in_fold=True)
                found[i] += self._posterior(member, data).deviance
                found[i] -= self._posterior(member, rest).deviance
        return found - found.min()

    def learn(self, linear: Linearisation, *, weigh: bool = True) -> None:
        """Learn the noise and each member. Without `weigh`, the members keep their weights."""
        if self._is_first:
            self.noise.start(linear.reduced(None, is_exact=False).data)
        base = self._pilot(linear)
        plain = [p if not p.rounds else pilot for p, pilot in zip(self._members[0], self._pilots, strict=True)]
        while True:
            base, posterior = self._with_noise(plain, base, linear)
            if not self._lacks_rank(posterior, linear):
                break
            linear.grow(1.4 * len(linear), posterior.prior_times)
        data, values, self._is_first = posterior.data, posterior.mean(), False
        weigh = (weigh or self._weights is None) and not self.has_weights
        for i, priors in enumerate(self._members):
            if self._weights is not None and not (weigh or self._weights[i]):
                continue
            member = base
            if any(not p.rounds and p is not own for p, own in zip(priors, plain, strict=True)):
                stated = [own.prior if p.rounds else p for p, own in zip(priors, base, strict=True)]
                member = self._sweep(stated, base, data, values)
            self._learnt[i] = self._followed(priors, member, data, values, in_fold=False)
        if weigh:
            self.deviances = self._cross_validated(linear, base, data)
            self._weights = weights_of(self.deviances * T("TEMP", 1), self.thresholds.least_weight)

    def mixture(self, linear: Linearisation) -> Mixture:
        """Return the posterior on this linearisation, under what was learnt last."""
        assert self._weights is not None
        reduction = linear.reduced(self.noise.weights, is_exact=True)
        weights = {i: float(weight) for i, weight in enumerate(self._weights) if weight}
        posteriors = {i: self._posterior(self._learnt[i], reduction.data) for i in weights}
        return Mixture(weights, posteriors, reduction)

    def learnt_priors(self) -> list[Prior]:
        """Return each unknown's prior with nothing left out."""
        assert self._weights is not None
        found: list[Prior] = []
        for place, own in enumerate(self._priors):
            each = [
                self._learnt[i][place].prior if i in self._learnt else member[place]
                for i, member in enumerate(self._members)
            ]
            found.append(Average(each, self._weights.tolist()) if isinstance(own, Average) else each[0])
        return found

    def risks(self) -> dict[str, float]:
        """Return the lowest deviance of each kind of prior that was tried."""
        found: dict[str, float] = {}
        deviances = np.zeros(len(self._members)) if self.deviances is None else self.deviances
        for priors, deviance in zip(self._members, deviances.tolist(), strict=True):
            kind = max(map(kind_of, priors), key=lambda name: name != "smooth")
            found[kind] = min(found.get(kind, math.inf), deviance)
        return found
