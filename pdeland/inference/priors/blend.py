"""Averaging Matérn covariances over their order, length, size and direction, by the evidence."""

import math
import os
import zlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from pdeland.inference.covariances import Covariance, Factored, Mapped, Sum
from pdeland.inference.evidence import Evidence, weights_of
from pdeland.inference.priors.kernels import Kernel, mixture
from pdeland.inference.sketch import SEED
from pdeland.inference.unknowns import Unknown
from pdeland.spaces.base import Array

import numpy as np


def T(name, default):
    return eval(os.environ[name]) if name in os.environ else default


@dataclass(frozen=True)
class Hyperprior:
    """The Matérn fields that compete. Each combination has the same probability.

    Attributes:
        smoothness: ν. The first is an exponential covariance, and the last nearly a Gaussian one.
        longest: The longest ℓ, over the domain's extent. Longer ones differ only in their size.
        trends: The variance of a linear trend, over that of the field about it.
        stretches: Those that are tried along the direction that the solution shows.
        direction_odds: The probability of a direction, over that of none. It also pays for the
            angle, which is fitted.
        least_weight: A combination that is this much less likely than the best is left out.
    """

    smoothness: Sequence[float] = T("NU", (0.5, 1.0, 2.0, 3.0))
    longest: float = T("LONG", 0.4)
    trends: Sequence[float] = T("TR", (0.0, 1.0, 30.0))
    stretches: Sequence[float] = T("ST", (3.0, 9.0))
    direction_odds: float = T("DO", 0.05)
    least_weight: float = 0.02


class Shape(NamedTuple):
    """One Matérn covariance, but for its size. `reach` is ℓ in (I − ℓ²Δ)^(−order)."""

    order: float
    reach: float
    stretch: float = 1.0
    normal: tuple[float, ...] = ()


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

    def times(self, factor: float) -> "Blend":
        kernels = {kernel: factor * own for kernel, own in self.kernels.items()}
        return Blend(kernels, factor * self.trend, self.shape, math.sqrt(factor) * self.std)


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
        grid, kernels = self.grid, {Kernel(0.0, 0): 1.0}
        if shape.order:
            # The quarter keeps a length that is a whole number of rungs off the rounding.
            rungs = max(math.floor(math.log(2 * shape.reach / grid.spacing, ratio) + 0.27), 0) + 1
            shares = mixture(shape.order, even, grid.dimension, rungs, ratio)
            kernels = {
                Kernel(shape.reach / ratio**i, even, shape.stretch, shape.normal): float(share)
                for i, share in enumerate(shares)
                if share
            }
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
    """What the user has fixed of a Matérn field."""

    std: float | None = None
    length: float | None = None
    order: float | None = None
    stretch: float | None = None
    normal: tuple[float, ...] | None = None
    may_trend: bool = True


class Blending:
    """Weighs the Matérn fields that agree with what is stated.

    The result is the mean of their covariances under the weights. Its posterior mean is the best
    linear estimate under their mixture, and its variance includes their disagreement.
    """

    hyperprior = Hyperprior()
    # The direction is fitted to the solution this many times, each time with the last fit.
    _TURNS = T("TURNS", 2)

    def __init__(self, family: Family, evidence: Evidence, stated: Stated, typical: float) -> None:
        self._family, self._evidence, self._stated = family, evidence, stated
        self._grid, self._typical = family.grid, typical
        self._trends = self.hyperprior.trends if stated.may_trend else (0.0,)
        self._slopes = family.trend_columns

    def _shapes(self) -> Iterator[Shape]:
        grid, stated = self._grid, self._stated
        orders = [nu + grid.dimension / 2 for nu in self.hyperprior.smoothness]
        longest = self.hyperprior.longest * grid.extent
        rungs = max(math.floor(math.log2(longest / grid.spacing) + 0.27), 0) + 1
        for order in [stated.order] if stated.order else orders:
            if stated.length:
                yield Shape(order, stated.length / length_over_reach(order, grid.dimension))
            else:
                yield from (Shape(order, longest / 2**rung) for rung in range(rungs))
        if grid.may_be_unordered and not (stated.order or stated.length):
            yield Shape(0.0, 0.0)

    def _kernels(self, shape: Shape) -> dict[Kernel, float]:
        stated = self._stated
        even = 2 * math.ceil((stated.order or max(shape.order, 4)) / 2)
        if not stated.order and shape.order > 4:
            shape = shape._replace(order=even) if shape.order > 5 else shape._replace(order=4)
            even = int(shape.order)
        return self._family.kernels_of(shape, even, 2**0.5 if stated.order and stated.length else 2)

    def _judged(self, shape: Shape, odds: float = 1.0) -> list[_Candidate]:
        kernels, evidence, std = self._kernels(shape), self._evidence, self._stated.std
        spectrum, found = evidence.spectrum(evidence.gram(self._family.covariance(kernels))), []
        for trend in self._trends:
            extra = math.sqrt(trend) * self._slopes if trend else None
            size = spectrum.learnt(self._typical**2, extra) if std is None else spectrum.at(std**2)
            deviance = size.deviance - 2 * math.log(odds)
            found.append(_Candidate(deviance, shape, kernels, size.factor, trend))
        return found

    def _normal(self, blend: Blend) -> tuple[float, ...]:
        """Return the direction in which the solution under this blend changes most."""
        evidence, grid = self._evidence, self._grid
        solution = evidence.solution(self._family.covariance(blend.kernels, blend.trend))
        slopes = np.array([own @ solution for own in grid.gradient])
        return tuple(np.linalg.eigh((slopes * grid.weights) @ slopes.T)[1][:, -1].tolist())

    def _directed(self, plain: list[_Candidate]) -> list[_Candidate]:
        """Return the likeliest of these shapes, stretched along the solution's direction."""
        stated, hyperprior, found = self._stated, self.hyperprior, plain
        stretches = [stated.stretch] if stated.stretch else hyperprior.stretches
        odds = 1.0 if stated.normal else hyperprior.direction_odds / len(stretches)
        shapes = [shape for shape in self._shapes() if shape.order]
        if not stated.length:  # The length across is shorter than the one without a direction.
            shapes = [s for s in shapes if s.reach < self.hyperprior.longest * self._grid.extent] or shapes
        for _ in range(1 if stated.normal else self._TURNS):
            normal = stated.normal or self._normal(self._mean_of(found))
            turned = (s._replace(stretch=by, normal=normal) for by in stretches for s in shapes)
            found = [own for shape in turned for own in self._judged(shape, odds)]
        return found

    def _mean_of(self, candidates: list[_Candidate]) -> Blend:
        deviances = np.array([own.deviance for own in candidates])
        weights = weights_of(deviances, self.hyperprior.least_weight)
        kept = [(w, own) for w, own in zip(weights.tolist(), candidates, strict=True) if w]
        kernels: dict[Kernel, float] = defaultdict(float)
        for weight, own in kept:
            for kernel, share in own.kernels.items():
                kernels[kernel] += weight * own.variance * share
        shape = Shape(
            sum(w * own.shape.order for w, own in kept),
            math.prod(own.shape.reach**w for w, own in kept if own.shape.order),
            math.prod(own.shape.stretch**w for w, own in kept),
            max((own.shape.normal for _, own in kept), key=len),
        )
        trend = sum(w * own.variance * own.trend for w, own in kept)
        return Blend(dict(kernels), trend, shape, sum(w * own.variance for w, own in kept) ** 0.5)

    def blend(self) -> Blend:
        grid, stated = self._grid, self._stated
        assert grid.points is not None
        is_fixed = (stated.stretch or 1) != 1
        found = []
        if not (is_fixed and stated.normal):
            found = [own for shape in self._shapes() for own in self._judged(shape)]
        if stated.stretch != 1 and grid.points.shape[1] == grid.dimension > 1 and self.hyperprior.stretches:
            found = found * (not is_fixed) + self._directed(found)
        return self._mean_of(found)
