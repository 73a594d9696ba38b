"""The normal posterior of a linear problem, from a low-rank update of its prior."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

from pdeland.inference.covariances import Gaussian, Given, Sum
from pdeland.inference.evidence import LinearData
from pdeland.inference.sketch import SEED
from pdeland.inference.unknowns import Unknowns
from pdeland.spaces.base import Array

import numpy as np
import scipy.linalg
from numpy.random import Generator


class Point(NamedTuple):
    """Values of the unknowns, which are the prior's mean + rest + Σ coefficientᵢ wideᵢ.

    Attributes:
        kept: The share that `rest` has kept of the one at the step's origin.
        force: The vector whose product with the prior's covariance is the remainder of `rest`.
    """

    values: Array
    coefficients: Array
    rest: Array
    kept: float
    force: Array


class NormalPosterior:
    """The posterior under one normal prior for each unknown. Every rank holds all of it.

    Attributes:
        variance: s², that of the noise.
        share: Its weight in an average. The less that is, the less exactly it meets the bounds.
    """

    # Eigenvalues below this share of the largest are rounding.
    _ROUNDING = 1e-14
    # Bounds are met by holding entries on them, so many more in each round, until cutting off the
    # rest moves the predicted readings by this many variances for each degree of freedom.
    _CONTACTS, _CONTACT_ROUNDS, _CLIPPING = 96, 20, 0.05
    # The prior's variances are exact up to the first size, or to the second for one that is given.
    # Beyond, what the readings leave untouched is estimated from n draws, to 1/√(2n).
    MOST_EXACT, _DRAWS, _BLOCK = (1200, 10_000), 384, 128

    def __init__(
        self,
        unknowns: Unknowns,
        priors: Sequence[Gaussian],
        data: LinearData,
        variance: float,
        share: float = 1.0,
        is_given: bool = False,
    ) -> None:
        self._share, self._is_given = share, is_given
        self._unknowns, self.priors, self.data, self.variance = unknowns, priors, data, variance
        self._mean = np.concatenate([own.mean for own in priors])
        self.wide = scipy.linalg.block_diag(*(own.columns for own in priors))
        self._units = np.concatenate([own.units for own in priors])
        self.strides = np.concatenate([p.units if p.strides is None else p.strides for p in priors])
        gram = sum(data.gram(i, own.covariance) for i, own in enumerate(priors)) / variance
        gains, vectors = np.linalg.eigh(gram)
        self.gains = np.where(gains > self._ROUNDING * np.max(gains, initial=0), gains, 0.0)
        # From here on the data has unit noise, and stands along the eigenvectors.
        self._rotation = vectors.T / np.sqrt(variance)
        self.signal = self._rotation @ data.signal
        self._responses = self.response(self.wide)
        self._contacts: dict[int, tuple[Array, Array]] = {}
        self._held = np.zeros(0, int), np.zeros(0)

    def response(self, values: Array) -> Array:
        """Return the signal of some values, or of each row of them."""
        pieces = zip(self._unknowns.split(values), self.data.rows, strict=True)
        return (
            self.data.mix(np.sum([own @ rows.array.T for own, rows in pieces], axis=0))
            @ self._rotation.T
        )

    def rotated(self, signal: Array) -> Array:
        """Convert a signal of `data`."""
        return self._rotation @ signal

    def _pull(self, weights: Array) -> Array:
        """The transpose of `response`."""
        raw = self.data.mix.transposed(weights @ self._rotation)
        return np.concatenate([raw @ rows.array for rows in self.data.rows], axis=-1)

    def prior_times(self, rows: Array) -> Array:
        """Apply the prior's covariance, without its wide directions, to each row."""
        pieces = zip(self.priors, self._unknowns.split(rows), strict=True)
        return np.hstack([own.covariance(np.ascontiguousarray(part)) for own, part in pieces])

    def point_at(self, values: Array) -> Point:
        """Split some values into the prior's parts."""
        change, coefficients = values - self._mean, []
        for unknown, own, part in zip(
            self._unknowns.parts, self.priors, self._unknowns.split(change), strict=True
        ):
            # Each entry counts in its own unit, and by its share of the level.
            weights = np.sqrt(unknown.averages.sum(axis=0))
            if unknown.grid.is_numbers:
                weights = 1 / np.maximum(np.linalg.norm(own.columns, axis=0), 1e-300)
            coefficients.append(np.linalg.lstsq((own.columns * weights).T, part * weights)[0])
        found = np.concatenate(coefficients)
        return Point(values, found, change - found @ self.wide, 0.0, np.zeros(len(values)))

    def _wide_factor(
        self, damping: float, known: Array | None = None
    ) -> tuple[Array, Array, Array]:
        """Return how much of each signal the covariance leaves, the coefficients' prior precision,
        and a matrix Z for which ZᵀZ is their posterior covariance."""
        left = 1 / (1 + self.gains / (1 + damping))
        precisions = 1 + damping / self.strides**2
        roots = np.sqrt(precisions)
        stacked = np.vstack([(self._responses * np.sqrt(left)).T / roots, np.eye(len(roots))])
        stacked = stacked if known is None else np.vstack([stacked, known])
        # QR with Householder reflections is blind to the scale of each column.
        triangle = np.linalg.qr(stacked, mode="r")
        return left, precisions, np.linalg.inv(triangle).T / roots

    def _solve(
        self, signal: Array, origin: Point | None, damping: float, push: Array, moved: Array
    ) -> Point:
        """Minimise the objective less ⟨push, values⟩. `moved` is the covariance times `push`."""
        share, (left, precisions, root) = 1 / (1 + damping), self._wide_factor(damping)
        rest, coefficients = share * moved, np.zeros(len(root))
        if origin and damping:
            rest = rest + (1 - share) * origin.rest
            coefficients = origin.coefficients * (1 - 1 / precisions)
        gap = signal - self.response(self._mean + rest) - coefficients @ self._responses
        shift = np.zeros(len(root))
        for _ in range(2):  # The second pass mends the rounding of the normal equations.
            slope = self._responses @ (left * (gap - shift @ self._responses)) + self.wide @ push
            shift = shift + (root @ (slope - precisions * shift)) @ root
        force = share * self._pull(left * (gap - shift @ self._responses))
        rest, coefficients = rest + self.prior_times(force[None])[0], coefficients + shift
        values = self._mean + rest + coefficients @ self.wide
        return Point(values, coefficients, rest, 1 - share, force + share * push)

    def mean(self) -> Array:
        """Return the mean if there were no bounds."""
        none = np.zeros(len(self._mean))
        return self._solve(self.signal, None, 0.0, none, none).values

    def _deepest_outside(self, values: Array) -> Array:
        """Return the entries that lie further beyond a bound than their neighbours."""
        unknowns, found = self._unknowns, [np.zeros(0, int)]
        excess = (values - unknowns.clip(values)) * (unknowns.lower < unknowns.upper)
        if not excess.any():
            return found[0]
        matters = self._share**2 * np.sum(self.response(excess) ** 2) > self._CLIPPING * max(
            self.freedom, 1
        )
        for grid, span in zip(unknowns.grids, unknowns.spans, strict=True):
            depths = np.abs(excess[span])
            if grid.is_numbers:
                found.append(span.start + np.flatnonzero(depths))
            elif matters:
                if grid.points is not None:
                    pairs = grid.links[0].indices.reshape(-1, 2)
                    depths[pairs[np.arange(len(pairs)), np.argmin(depths[pairs], axis=1)]] = 0
                order = np.argsort(-depths, kind="stable")[: np.count_nonzero(depths)]
                found.append(span.start + order[: self._CONTACTS])
        return np.concatenate(found)

    def _held_at(self, held: Array, signs: Array, gaps: Array, damping: float) -> Array:
        """Return the forces of these signs that close these entries' gaps to their bounds."""
        from scipy.optimize import nnls  # Slow to import, and only bounds need it.

        share, (left, _, root) = 1 / (1 + damping), self._wide_factor(damping)
        if missing := [i for i in held if i not in self._contacts]:
            images = self.prior_times(
                1.0 * (np.array(missing)[:, None] == np.arange(len(self._mean)))
            )
            self._contacts |= zip(
                missing, zip(images, self.response(images), strict=True), strict=True
            )
        among = np.array([self._contacts[i][0][held] for i in held])
        seen = share * np.array([self._contacts[i][1] for i in held])
        wide = root @ (self.wide[:, held] - (self._responses * left) @ seen.T)
        matrix = share * among - (seen * left) @ seen.T + wide.T @ wide
        scales = signs / np.sqrt(np.maximum(matrix.diagonal(), 1e-300))
        values, vectors = np.linalg.eigh(matrix * np.outer(scales, scales))
        roots = np.sqrt(np.maximum(values, 1e-9))
        gaps = (scales * gaps) @ vectors / roots
        return scales * nnls((vectors * roots).T, gaps, maxiter=100 * len(held))[0]

    def mode(
        self, signal: Array | None = None, origin: Point | None = None, damping: float = 0.0
    ) -> Point:
        """Return the most probable values within the bounds, by an active set method.

        With damping λ, the objective also has λ times the squared distance from `origin`. That is
        in the prior's norm, but each wide direction counts in units of its own size.
        """
        signal, size = self.signal if signal is None else signal, len(self._mean)
        point = free = self._solve(signal, origin, damping, np.zeros(size), np.zeros(size))
        unknowns, (held, signs) = self._unknowns, self._held
        for turn in range(self._CONTACT_ROUNDS):
            if turn or not len(held):
                if not len(new := np.setdiff1d(self._deepest_outside(point.values), held)):
                    break
                sides = np.sign(unknowns.clip(point.values) - point.values)[new]
                held, signs = np.append(held, new), np.append(signs, sides)
            bounds = np.where(signs > 0, unknowns.lower[held], unknowns.upper[held])
            forces = self._held_at(held, signs, bounds - free.values[held], damping)
            held, signs, forces = held[forces != 0], signs[forces != 0], forces[forces != 0]
            moved = sum(
                (f * self._contacts[i][0] for f, i in zip(forces, held, strict=True)),
                np.zeros(size),
            )
            point = self._solve(signal, origin, damping, np.bincount(held, forces, size), moved)
        self._held = held, signs
        return point

    @cached_property
    def _undamped(self) -> tuple[Array, Array]:
        """Two bounds on a number count as a reading of it, which errs by half of their gap."""
        unknowns = self._unknowns
        gaps = np.concatenate(
            [
                np.where(own.grid.is_numbers & own.is_free, own.upper - own.lower, np.inf)
                for own in unknowns.parts
            ]
        )
        is_known = np.isfinite(gaps)
        left, _, root = self._wide_factor(0.0, (2 * self.wide[:, is_known] / gaps[is_known]).T)
        return left, root

    @cached_property
    def freedom(self) -> float:
        """The effective number of parameters, which is the trace of the hat matrix."""
        left, root = self._undamped
        return float(np.sum(1 - left) + np.sum((root @ (self._responses * left)) ** 2))

    def row_covariances(self) -> Array:
        """Return what `covariances` gives for the rows of `data`, without applying the prior."""
        pairs = list(zip(self.data.rows, self.priors, strict=True))
        gram = np.sum([rows.gram(own.covariance) for rows, own in pairs], axis=0)
        wide = np.vstack([own.columns @ rows.array.T for rows, own in pairs])
        return self._updated(gram, self.data.mix(gram) @ self._rotation.T, wide)

    def _updated(self, prior: Array, seen: Array, wide: Array) -> Array:
        """Return the covariances of some functionals, given their prior ones, those with the
        signal, and their values on the wide directions."""
        left, root = self._undamped
        wide = root @ (wide - (self._responses * left) @ seen.T)
        return prior - (seen * left) @ seen.T + wide.T @ wide

    def _conditioned(self, draws: Array, noise: Array) -> Array:
        """Turn draws from the prior, and standard normal rows, into draws from the posterior."""
        (left, root), count = self._undamped, len(self.gains)
        shift = noise[:, count:] @ root
        gap = self.response(draws) + noise[:, :count] + shift @ self._responses
        return draws + shift @ self.wide - self.prior_times(self._pull(gap * left))

    def _prior_draws(self, generator: Generator, count: int) -> Array:
        each = [own.covariance.draws(generator, count, len(own.mean)) for own in self.priors]
        return np.hstack(each)

    def draws(self, generator: Generator, count: int) -> Array:
        """Return rows of draws with the mean 0, by Matheron's rule."""
        prior = self._prior_draws(generator, count)
        # The noise is drawn in the sketch's basis, since eigenvectors have no fixed signs.
        wide = generator.standard_normal((count, len(self.wide)))
        noise = generator.standard_normal((len(self.gains), count)).T * np.sqrt(self.variance)
        return self._conditioned(prior, np.hstack([noise @ self._rotation.T, wide]))

    def covariances(self, rows: Array) -> Array:
        """Return the covariances of the rows' products with the unknowns."""
        images = self.prior_times(rows)
        return self._updated(images @ rows.T, self.response(images), self.wide @ rows.T)

    @cached_property
    def variances(self) -> tuple[Array, Array]:
        """The variance of each entry before the readings and after, without the wide directions in
        the first."""
        (left, root), is_seen = self._undamped, self.gains > 0
        duals = self._pull(np.eye(len(left))[is_seen])
        images, gains, left = self.prior_times(duals), self.gains[is_seen], left[is_seen]
        seen = (1 / gains) @ images**2
        wide = root @ (self.wide - (self._responses[:, is_seen] * left) @ images)
        unseen = self._unseen_variances(duals, images / gains[:, None], seen)
        return seen + unseen, unseen + (left / gains) @ images**2 + np.sum(wide**2, axis=0)

    def _unseen_variances(self, duals: Array, images: Array, seen: Array) -> Array:
        """Return the prior's variance in all that the readings do not see."""
        terms = [len(c.terms) if isinstance(c := own.covariance, Sum) else 1 for own in self.priors]
        if all(
            len(own.mean) <= self.MOST_EXACT[count == 1 and self._is_given]
            or not count
            or isinstance(own.covariance, Given)
            for own, count in zip(self.priors, terms, strict=True)
        ):
            each = [own.covariance.variances(len(own.mean)) for own in self.priors]
            return np.maximum(np.concatenate(each) - seen, 0)
        generator, squares = np.random.default_rng([SEED, 4]), np.zeros(len(seen))
        for _ in range(self._DRAWS // self._BLOCK):
            draws = self._prior_draws(generator, self._BLOCK)
            squares += np.sum((draws - (draws @ duals.T) @ images) ** 2, axis=0)
        return squares / self._DRAWS

    @property
    def wide_at_own_size(self) -> Array:
        """The wide directions, each with a standard deviation of no more than its own size."""
        return self.wide * np.minimum(self._units, 1)[:, None]
