"""Averaging Matérn covariances over their order, length, size and direction, by the evidence."""

import math
import zlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from pdeland.inference.covariances import Covariance, Factored, Gaussian, Mapped, Sum
from pdeland.inference.evidence import Evidence
from pdeland.inference.priors.kernels import Kernel, mixture
from pdeland.inference.sketch import SEED
from pdeland.inference.unknowns import Unknown
from pdeland.spaces.base import Array

import numpy as np

# The highest order that is tried, and that of the kernels from which all lower ones are mixed.
_SMOOTHEST = 4


@dataclass(frozen=True)
class Hyperprior:
    """The Matérn fields that compete. Each length and each trend has the same probability.

    Attributes:
        smoothness: The rough values of ν, of which ½ is an exponential covariance. The smooth one
            is that of order 4. Each has a probability in proportion to 1/ν, since a truth that is
            rougher than its prior leaves the error bars, and one that is smoother does not.
        longest: The longest ℓ, over the domain's extent. Longer ones differ only in their size.
        trends: The variance of a linear trend, over that of the field about it.
        stretches: Those that are tried along the direction that the solution shows.
        direction_odds: The probability of a direction, over that of none. It also pays for the
            angle, which is fitted.
        least_contrast: No direction is tried unless the solution's squared slope is this many times
            larger across it than along it.
        least_weight: A combination that is this much less likely than the best is left out.
    """

    smoothness: Sequence[float] = (0.5, 1.5)
    longest: float = 0.4
    trends: Sequence[float] = (0.0, 1.0, 30.0)
    stretches: Sequence[float] = (3.0, 9.0)
    direction_odds: float = 0.05
    least_contrast: float = 1.5
    least_weight: float = 0.02


class Shape(NamedTuple):
    """One Matérn covariance, but for its size. `reach` is ℓ in (I − ℓ²Δ)^(−order)."""

    order: float
    reach: float
    stretch: float = 1.0
    normal: tuple[float, ...] = ()


def _rungs(longest: float, shortest: float, ratio: float) -> int:
    # The fraction keeps a ladder that ends right on the mesh's spacing off the rounding.
    return max(math.floor(math.log(longest / shortest, ratio) + 0.27), 0) + 1


def length_over_reach(order: float, dimension: int) -> float:
    """Return √(2ν). An order too low for a continuous field counts as ν = ½."""
    return math.sqrt(max(2 * order - dimension, 1))


@dataclass(frozen=True)
class Blend:
    """A sum of kernels and a trend, with the figures that describe it.

    Attributes:
        kernels: The factor on each.
        trend: The variance of the linear trend.
        shape: The mean order, length and direction.
        std: The root mean square of the standard deviation, without the trend.
    """

    kernels: dict[Kernel, float]
    trend: float
    shape: Shape
    std: float


class Family:
    """The Matérn covariances of one unknown.

    Args:
        unknown: The unknown.
        is_centred: Whether each component's mean is taken out, to be learnt apart.
        is_even: Whether the variance is the same at every entry, boundary included.
        spread: A factor on the standard deviation at each entry.
    """

    _PROBES = 16

    def __init__(
        self, unknown: Unknown, *, is_centred: bool, is_even: bool, spread: Array | None = None
    ) -> None:
        self.grid, self._averages = unknown.grid, unknown.averages
        self._flags = is_centred and not is_even, is_even
        self._spread, self._made = spread, dict[Kernel | None, tuple[Covariance, Covariance]]()

    def _plain(self, kernel: Kernel | None) -> Covariance:
        grid, (is_centred, is_even) = self.grid, self._flags
        if kernel is None:
            return Factored.of_columns(self._slopes())
        own = kernel.evened(grid) if is_even else kernel.covariance(grid)
        return Mapped(own, level=(self._averages, grid.components)) if is_centred else own

    def _term(self, kernel: Kernel | None) -> tuple[Covariance, Covariance]:
        """Return a kernel's covariance, or the trend's, without the spread and with it."""
        if kernel not in self._made:
            if kernel and kernel.normal:
                plain = self._plain(kernel)
            else:
                plain = self.grid.kept((kernel, self._flags), lambda: self._plain(kernel))
            shaped = plain if self._spread is None else Mapped(plain, self._spread)
            self._made[kernel] = plain, shaped
        return self._made[kernel]

    def _slopes(self) -> Array:
        """Return linear functions that make an isotropic trend of variance 1."""
        points, components = self.grid.points, self.grid.components
        assert points is not None
        offsets = points - self._averages[0] @ points
        offsets /= np.sqrt(self._averages[0] @ np.sum(offsets**2, axis=1)) or 1.0
        return (components[:, None] * offsets.T).reshape(-1, self.grid.size)

    def covariance(self, kernels: dict[Kernel, float], trend: float = 0.0) -> Covariance:
        terms = {0: (trend, self._term(None)[1])} if trend else {}
        for kernel, factor in kernels.items():
            name = f"{kernel.reach / self.grid.extent:.3g} {kernel.order} {kernel.stretch:.3g}"
            terms[zlib.crc32(name.encode())] = factor, self._term(kernel)[1]
        return Sum(terms)

    def _variance(self, kernel: Kernel) -> float:
        """Estimate a kernel's mean variance."""

        def estimate() -> float:
            generator = np.random.default_rng([SEED, 5])
            draws = self._term(kernel)[0].draws(generator, self._PROBES, self.grid.size)
            return float(np.mean(draws**2 @ self._averages.T)) or 1.0

        return 1.0 if self._flags[1] else self.grid.kept((kernel, self._flags, "size"), estimate)

    def kernels_of(self, shape: Shape, even: int, ratio: float) -> dict[Kernel, float]:
        """Return the kernels that add up to a shape with a mean variance of 1."""
        if not shape.order:
            return {Kernel(0.0, 0): 1.0}
        grid, rungs = self.grid, _rungs(4 * shape.reach, self.grid.spacing, ratio)
        ladder = [
            Kernel(shape.reach / ratio**i, even, shape.stretch, shape.normal) for i in range(rungs)
        ]
        if shape.order - grid.dimension / 2 >= 0.5:  # What varies within a cell is a nugget.
            ladder.append(Kernel(grid.spacing, 0))
        shares = mixture(shape.order, even, grid.dimension, len(ladder), ratio).tolist()
        kernels = {kernel: share for kernel, share in zip(ladder, shares, strict=True) if share}
        total = sum(share * self._variance(kernel) for kernel, share in kernels.items())
        return {kernel: share / total for kernel, share in kernels.items()}

    @property
    def trend_columns(self) -> Array:
        return self._slopes() * (1.0 if self._spread is None else self._spread)


class _Candidate(NamedTuple):
    deviance: float
    shape: Shape
    kernels: dict[Kernel, float]
    variance: float
    trend: float


@dataclass(frozen=True)
class Stated:
    """What is fixed of a Matérn field. It has one of the `orders`, if there are any."""

    std: float | None = None
    length: float | None = None
    orders: tuple[float, ...] = ()
    stretch: float | None = None
    normal: tuple[float, ...] | None = None
    may_trend: bool = True


class Blending:
    """Weighs the Matérn fields that agree with what is stated.

    The result is the mean of their covariances under the weights. Its posterior mean is the best
    linear estimate under their mixture, and its variance includes their disagreement.
    """

    hyperprior = Hyperprior()

    def __init__(self, family: Family, evidence: Evidence, stated: Stated, typical: float) -> None:
        self._family, self._evidence, self._stated = family, evidence, stated
        self._grid, self._typical = family.grid, typical
        self._trends = self.hyperprior.trends if stated.may_trend else (0.0,)
        self._slopes = family.trend_columns

    def _shapes(self) -> Iterator[Shape]:
        grid, stated = self._grid, self._stated
        orders = [*(nu + grid.dimension / 2 for nu in self.hyperprior.smoothness), _SMOOTHEST]
        longest = self.hyperprior.longest * grid.extent
        for order in stated.orders or orders:
            if not order:
                yield Shape(0.0, grid.spacing)
            elif stated.length:
                yield Shape(order, stated.length / length_over_reach(order, grid.dimension))
            else:
                # A higher order is as smooth with a shorter ℓ.
                skipped = 0 if order <= _SMOOTHEST else 1
                rungs = range(skipped, _rungs(longest, grid.spacing, 2) + skipped)
                yield from (Shape(order, longest / 2**rung) for rung in rungs)

    def _judged(self, shape: Shape, odds: float = 1.0) -> list[_Candidate]:
        """Return a candidate for each trend."""
        stated, evidence, found = self._stated, self._evidence, []
        even = 2 * math.ceil(shape.order / 2) if stated.orders else _SMOOTHEST
        # A covariance that is given is built from a finer ladder, to be right to a percent or two.
        ratio = 2**0.5 if stated.orders and stated.length else 2
        kernels = self._family.kernels_of(shape, even, ratio)
        spectrum = evidence.spectrum(evidence.gram(self._family.covariance(kernels)))
        odds /= max(shape.order - self._grid.dimension / 2, 0.5)
        for trend in self._trends:
            extra = math.sqrt(trend) * self._slopes if trend else None
            size = (
                spectrum.at(stated.std**2)
                if stated.std
                else spectrum.learnt(self._typical**2, extra)
            )
            deviance = size.deviance - 2 * math.log(odds)
            found.append(_Candidate(deviance, shape, kernels, size.factor, trend))
        return found

    def _normal(self, blend: Blend) -> tuple[tuple[float, ...], float]:
        """Return the direction in which this blend's solution changes most, and how clear it is."""
        grid, covariance = self._grid, self._family.covariance(blend.kernels, blend.trend)
        solution = self._evidence.solution(Gaussian(np.zeros(grid.size), covariance))
        slopes = np.array([own @ solution for own in grid.gradient])
        squares, directions = np.linalg.eigh((slopes * grid.weights) @ slopes.T)
        return tuple(directions[:, -1].tolist()), squares[-1] / (squares[:-1].mean() or 1.0)

    def _directed(self, plain: list[_Candidate]) -> list[_Candidate]:
        """Stretch the shapes along the solution's direction, and further while that pays."""
        stated, hyperprior, found = self._stated, self.hyperprior, list[_Candidate]()
        stretches = [stated.stretch] if stated.stretch else hyperprior.stretches
        odds = (1.0 if stated.normal else hyperprior.direction_odds) / len(stretches)
        normal, contrast = (
            (stated.normal, np.inf) if stated.normal else self._normal(self._mean_of(plain))
        )
        if contrast < hyperprior.least_contrast and not stated.stretch:
            return found
        for stretch in stretches:
            # Layers have contacts, so the smoothest order is tried only if it is stated.
            rough = (own for own in self._shapes() if stated.orders or own.order < _SMOOTHEST)
            shapes = (own._replace(stretch=stretch, normal=normal) for own in rough)
            found += [own for shape in shapes for own in self._judged(shape, odds)]
            best, to_beat = (
                min((c.deviance for c in each), default=np.inf) for each in (found, plain)
            )
            if best > to_beat - 2 * math.log(odds):
                break
        return found

    def _mean_of(self, candidates: list[_Candidate]) -> Blend:
        deviances = np.array([own.deviance for own in candidates])
        # Each gives up a little weight. That drops the unlikely ones gradually, so that rounding
        # decides nothing.
        weights = np.exp((deviances.min() - deviances) / 2) - self.hyperprior.least_weight
        weights = (weights.clip(0) / weights.clip(0).sum()).tolist()
        kept = [(w, own) for w, own in zip(weights, candidates, strict=True) if w]
        kernels: dict[Kernel, float] = defaultdict(float)
        for weight, own in kept:
            for kernel, share in own.kernels.items():
                kernels[kernel] += weight * own.variance * share
        shape = Shape(
            sum(w * own.shape.order for w, own in kept),
            math.prod(own.shape.reach**w for w, own in kept),
            math.prod(own.shape.stretch**w for w, own in kept),
            max((own.shape.normal for _, own in kept), key=len),
        )
        trend = sum(w * own.variance * own.trend for w, own in kept)
        return Blend(dict(kernels), trend, shape, sum(w * own.variance for w, own in kept) ** 0.5)

    def blend(self) -> Blend:
        grid, stated, found = self._grid, self._stated, []
        assert grid.points is not None
        must_stretch = (stated.stretch or 1) != 1
        if not (must_stretch and stated.normal):
            found = [own for shape in self._shapes() for own in self._judged(shape)]
        if stated.stretch != 1 and grid.points.shape[1] == grid.dimension > 1:
            found = found * (not must_stretch) + self._directed(found)
        return self._mean_of(found)
