"""Learning one prior for each unknown, and the noise, on one linearisation."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from pdeland.inference.covariances import Gaussian
from pdeland.inference.evidence import Evidence, LinearData, NoiseScale
from pdeland.inference.linearisation import Linearisation
from pdeland.inference.noise.fit import NoiseFit
from pdeland.inference.posterior import NormalPosterior
from pdeland.inference.priors.base import Learnt, Prior
from pdeland.inference.priors.normal import Normal
from pdeland.inference.priors.pilot import Pilot
from pdeland.inference.sketch import rank_for
from pdeland.inference.unknowns import Unknowns
from pdeland.spaces.base import Array

import numpy as np

# A prior for each unknown, as it was learnt.
type Member = list[Learnt]


@dataclass(frozen=True)
class Thresholds:
    """Those of the learning.

    Attributes:
        room: The sketch needs the rank for this share of the degrees of freedom. The first share is
            for the pilot, which is rougher than most priors. The second keeps it from growing again
            for a small change.
        unseen_gain: Under a prior that the user gives, it grows until it reaches directions whose
            signal is this share of the noise, in variance. That makes the posterior exact to 1%.
        settled_noise: Learning is repeated until log s² and the weights change by less.
        louder: Readings are redundant, or the model errs, if the noise that an unknown could fit
            has this many times the variance of the rest,
        significant: and if that lowers the deviance by this much, which chance does once in 300.
    """

    room: tuple[float, float] = (0.7, 0.8)
    unseen_gain: float = 0.01
    settled_noise: float = 0.05
    louder: float = 4.0
    significant: float = 9.0


class MemberFit:
    """Keeps the noise and the pilots from one linearisation to the next. Every call is collective.

    Attributes:
        pilots: For each unknown, a prior that is quick to learn.
        is_whole: Whether the sketch is large enough for all that the readings resolve.
    """

    thresholds = Thresholds()
    _MOST_SWEEPS, _SWEEPS_OF_SEVERAL, _NOISE_STEPS = 12, 3, 6

    def __init__(self, unknowns: Unknowns, noise: NoiseFit, *, is_given: bool) -> None:
        self.unknowns, self.noise, self._is_given = unknowns, noise, is_given
        self.pilots = [Normal(None) if grid.is_numbers else Pilot() for grid in unknowns.grids]
        self._piloted: Sequence[Learnt | None] = [None] * len(self.pilots)
        self._member: Member | None = None
        self.is_whole = True

    def posterior(self, member: Member, data: LinearData, share: float = 1.0) -> NormalPosterior:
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

    def sweep(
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
        is_wary = self._member is None and noise.trust is not None
        reduction = linear.reduced(noise.weights, is_exact=False)
        for sweep in range(1, self._MOST_SWEEPS + 1):
            member = found = self.sweep(
                priors, member, noise.counted(reduction.data), linear.values
            )
            before, moved = noise.scale.variance, 0.0
            for _ in range(self._NOISE_STEPS):
                posterior = self.posterior(found, noise.counted(reduction.data))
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
        return found, self.posterior(found, noise.counted(reduction.data))

    def _check_redundancy(self, pilots: Member, linear: Linearisation) -> None:
        """Errors of the model, and errors that readings share, lie where the unknown can fit them.
        The quiet remainder would make them look like signal."""
        noise, limits = self.noise, self.thresholds
        if noise.is_redundant or noise.scale.is_exact or self.unknowns.are_numbers:
            return
        data = noise.counted(linear.reduced(noise.weights, is_exact=False).data)
        if (rest := data.count - len(data.signal)) < 1 or not self.is_whole:
            return
        field = next(i for i, grid in enumerate(self.unknowns.grids) if not grid.is_numbers)
        free, sizes = NoiseScale(noise.scale.variance, least=noise.scale.least), []
        own = pilots[field].gaussian
        for each in (data, replace(data, count=len(data.signal), outside=0.0)):
            evidence = self._evidence(each, pilots, field, free, linear.values)
            evidence = evidence.beside(Gaussian(own.mean, wide=own.wide))
            sizes.append(evidence.spectrum(evidence.gram(own.covariance)).learnt(1.0))
        quiet = max(data.outside / rest, noise.scale.least)
        gain = sizes[0].deviance - sizes[1].deviance - rest * (1 + math.log(quiet))
        noise.is_redundant = sizes[1].noise > limits.louder * quiet and gain > limits.significant

    def _pilot(self, linear: Linearisation) -> Member:
        """Size the sketch and the noise with the pilots."""
        while True:
            member, posterior = self._with_noise(self.pilots, self._piloted, linear)
            self._piloted, needed = member, rank_for(self.thresholds.room[0] * posterior.freedom)
            self.is_whole = linear.is_complete or len(linear) >= needed
            if self.is_whole or not linear.can_grow:
                break
            is_full = posterior.freedom > 0.9 * len(linear)  # Then the count is only a lower bound.
            linear.grow(max(needed, 2 * len(linear) * is_full))
        self._check_redundancy(member, linear)
        return member

    def _lacks_rank(self, posterior: NormalPosterior, linear: Linearisation) -> bool:
        needed = rank_for(self.thresholds.room[1] * posterior.freedom)
        self.is_whole = linear.is_complete or len(linear) >= needed
        if self._is_given and not linear.is_complete:
            spare = np.sum(posterior.gains < self.thresholds.unseen_gain)
            return linear.can_grow and bool(spare < rank_for(0) + len(linear) / 8)
        return not self.is_whole and linear.can_grow

    def learn(self, priors: Sequence[Prior], linear: Linearisation, *, is_same: bool) -> Member:
        """Learn the noise and these priors, on a sketch that it makes large enough for them.

        If the linearisation `is_same` as the last, or nearly, what was learnt there stands.
        """
        if self._member is None:
            self.noise.start(linear.reduced(None, is_exact=False).data)
        elif is_same:
            return self._member
        member = self._pilot(linear)
        while True:
            member, posterior = self._with_noise(priors, member, linear)
            if not self._lacks_rank(posterior, linear):
                break
            rank = max(rank_for(posterior.freedom), 1.4 * len(linear) * self._is_given)
            linear.grow(rank, posterior.prior_times)
        self._member = member
        return member

    def followed(
        self, rounds: Sequence[int], member: Member, data: LinearData, values: Array
    ) -> Member:
        """Reweight each of a member's priors so many times, from these values on."""
        member, values = list(member), values.copy()
        for turn in range(max(rounds)):
            for i, unknown in enumerate(self.unknowns.parts):
                if turn < rounds[i]:
                    evidence = self._evidence(data, member, i, self.noise.scale.fixed(), values)
                    member[i] = member[i].prior.reweighted(unknown, evidence)
                    values[self.unknowns.spans[i]] = evidence.solution(member[i].gaussian)
        return member
