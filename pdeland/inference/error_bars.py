"""Error bars from the Laplace approximation of the posterior."""

from functools import cached_property
from typing import Any

from pdeland.errors import InputError, require_count
from pdeland.inference.learning import Mixture
from pdeland.inference.unknowns import Unknowns, physical_space
from pdeland.operators.base import ArrayOperator, finite_array
from pdeland.solvers.petsc_arrays import interpolation
from pdeland.spaces.base import Array, quantile
from pdeland.spaces.joint import ConstantSpace

import numpy as np

_NORMAL_95 = quantile(0.975)
# A change of variable need not be monotone, so an interval is mapped at so many points.
_POINTS_OF_INTERVAL = 17


class ErrorBars[X]:
    """How far the unknown may be from a result. Every rank must ask for each attribute.

    They come from the result's own prior and noise, and assume a correct model that is nearly
    linear within them. They do not cover the mesh's error.

    Attributes:
        resolved: The effective number of parameters that the readings have determined.
        noise_std: The standard deviation of one reading that they rest on, in the data's norm.
    """

    def __init__(
        self, operator: ArrayOperator[X, Any], unknowns: Unknowns, mixture: Mixture, x: Array
    ) -> None:
        self._operator, self._unknowns, self._mixture, self._x = operator, unknowns, mixture, x
        self._space: Any = operator.domain
        self.resolved = mixture.freedom
        self.noise_std = float(np.sqrt(mixture.heaviest.variance))
        self._is_free = unknowns.bounds[0] < unknowns.bounds[1]

    @cached_property
    def _offsets(self) -> dict[int, Array]:
        """How far each member's mode lies from the result, on the grids."""
        unknowns = self._unknowns
        modes = {
            i: unknowns.array(own.mode().values) for i, own in self._mixture.posteriors.items()
        }
        return {i: unknowns.restrict(mode - self._x) for i, mode in modes.items()}

    @cached_property
    def _variances(self) -> tuple[Array, Array]:
        """Those before the readings and after, on the grids."""
        before, after = np.zeros((2, self._unknowns.size))
        for i, weight in self._mixture.weights.items():
            own = self._mixture.posteriors[i]
            before += weight * (own.variances[0] + np.sum(own.wide_at_own_size**2, axis=0))
            after += weight * (own.variances[1] + self._offsets[i] ** 2)
        return before, after

    @cached_property
    def _deviations(self) -> Array:
        return self._unknowns.prolong(np.sqrt(self._variances[1])) * self._is_free

    @property
    def _bounded_deviations(self) -> Array:
        lower, upper = self._unknowns.bounds
        return np.minimum(self._deviations, (upper - lower) / 2)

    def _within_bounds(self, x: Array) -> Array:
        return np.clip(x, *self._unknowns.bounds)

    @cached_property
    def _physical_space(self) -> Any:
        return physical_space(self._operator, self._x)

    def _physical(self, x: Array) -> Array:
        with np.errstate(all="ignore"):
            return self._physical_space.array(self._operator.physical(x)).copy()

    @cached_property
    def _interval(self) -> tuple[Array, Array]:
        lowest = highest = self._physical(self._x)
        for share in np.linspace(-_NORMAL_95, _NORMAL_95, _POINTS_OF_INTERVAL):
            own = self._physical(self._within_bounds(self._x + share * self._deviations))
            lowest, highest = np.fmin(lowest, own), np.fmax(highest, own)
        return lowest, highest

    @cached_property
    def std(self) -> X:
        """The standard deviation at each place. In log scale it is a relative one."""
        return self._space.element(self._bounded_deviations)

    @cached_property
    def lower(self) -> X:
        """The lower end of a 95% interval at each place, in physical scale and within bounds."""
        return self._physical_space.element(self._interval[0])

    @cached_property
    def upper(self) -> X:
        """The upper end of that interval."""
        return self._physical_space.element(self._interval[1])

    @cached_property
    def informed(self) -> X:
        """The share of the prior's variance that the data has removed at each place, 0 to 1.

        A number or a level that is left free counts with a standard deviation of its own size.
        """
        before, after = self._variances
        shares = 1 - np.minimum(after, before) / np.where(before > 0, before, 1)
        return self._space.element(self._unknowns.prolong(shares * (before > 0)) * self._is_free)

    def sample(self, seed: int = 0) -> X:
        """Return a random unknown that the data allows, in the result's scale and within bounds."""
        generator = np.random.default_rng(require_count("seed", seed, minimum=0))
        weights = self._mixture.weights
        member = int(generator.choice(list(weights), p=list(weights.values())))
        draw = self._mixture.posteriors[member].draws(generator, 1)[0] + self._offsets[member]
        return self._space.element(self._within_bounds(self._x + self._unknowns.prolong(draw)))

    def _covariances(self, rows: Array) -> Array:
        found = np.zeros((len(rows), len(rows)))
        for i, weight in self._mixture.weights.items():
            shift = rows @ self._offsets[i]
            found += weight * (
                self._mixture.posteriors[i].covariances(rows) + np.outer(shift, shift)
            )
        return found

    def _of_rows(self, rows: Array) -> tuple[Array, Array]:
        """Return the covariances of these functionals on the grids, and how informed each is."""
        matrix, before = self._covariances(rows), np.zeros(len(rows))
        for i, weight in self._mixture.weights.items():
            own = self._mixture.posteriors[i]
            before += weight * np.sum(own.prior_times(rows) * rows, axis=1)
            before += weight * np.sum((own.wide_at_own_size @ rows.T) ** 2, axis=0)
        return matrix, 1 - matrix.diagonal() / np.where(before > 0, before, np.inf)

    def mean(self, region: X | Array | None = None) -> tuple[float, float]:
        """Return the unknown's mean over a region, in physical scale, and its standard deviation.

        Args:
            region: An element of the unknown's space that is 1 inside and 0 outside, or any other
                weight; by default the whole domain.
        """
        space, physical = self._space, self._physical_space
        if region is None and len(space.parts) > 1:
            raise InputError("Give a region for each unknown, which is 0 for all but one of them.")
        weight = np.ones(space.size) if region is None else finite_array(space, region, "region")
        carry = None
        if physical is not space:
            carry = interpolation(space.function_space, physical.function_space)
        weight = (carry(weight) if carry else weight) * physical.volumes
        if not (volume := space.total(weight.sum())):
            raise InputError("The region is empty.")
        value = space.total(weight @ self._physical(self._x)) / volume
        step = 1e-6 * np.minimum(self._deviations, 1 + np.abs(self._x)) + 1e-9 * np.abs(self._x)
        above, below = (self._physical(self._x + s) for s in (step, -step))
        step = carry(step) if carry else step
        dual = weight / volume * (above - below) / np.where(step > 0, 2 * step, np.inf)
        dual = carry.transpose(dual) if carry else dual
        variance = self._covariances(self._unknowns.functionals((dual / space.weights)[None]))[0, 0]
        most = space.total(np.abs(dual) @ self._bounded_deviations)
        return float(value), float(min(np.sqrt(max(variance, 0)), most))

    @cached_property
    def correlations(self) -> Array:
        """The correlations among the entries of the unknowns that are Constants, in their order."""
        unknowns = self._unknowns
        pairs = zip(self._space.parts, unknowns.spans, strict=True)
        places = [
            i for p, s in pairs if isinstance(p, ConstantSpace) for i in range(s.start, s.stop)
        ]
        if not places:
            return np.zeros((0, 0))
        rows = (np.array(places)[:, None] == np.arange(unknowns.size)) * (
            unknowns.lower < unknowns.upper
        )
        matrix = self._covariances(1.0 * rows)
        sizes = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), np.inf))
        return np.where(np.eye(len(places)), 1.0, matrix / np.outer(sizes, sizes))
