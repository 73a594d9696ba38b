"""The inverse problem, linearised at one x and reduced to what the readings can tell."""

import copy
from collections.abc import Sequence
from typing import Protocol

from pdeland.inference.covariances import Gaussian, Rows
from pdeland.inference.evidence import LinearData, Mix
from pdeland.inference.priors.kernels import pilot
from pdeland.inference.sketch import SEED, Derivative, Sketch
from pdeland.inference.unknowns import Unknowns
from pdeland.spaces.arrays import ArraySpace
from pdeland.spaces.base import Array, ArrayMap
from pdeland.spaces.stacks import products

import numpy as np
import scipy.linalg


class Residual(Derivative, Protocol):
    """F′(x), and the residual F(x) − y."""

    unscreened: Array


class _OnGrids:
    """F′(x) for changes on the grids, with its transpose."""

    def __init__(self, at: Derivative, unknowns: Unknowns) -> None:
        self._at, self._unknowns, self.space = at, unknowns, at.space
        self.matrix = getattr(at, "matrix", None)

    def derivatives(self, rows: Array) -> Array:
        unknowns = self._unknowns
        free = rows * (unknowns.lower < unknowns.upper)
        return self._at.derivatives(np.array([*map(unknowns.prolong, free)]))

    def adjoints(self, rows: Array) -> Array:
        # The gradients of a coarse grid are larger than its rows, so few are held at a time.
        step = Sketch.BLOCK if self._unknowns.is_coarse else len(rows)
        blocks = (self._at.adjoints(rows[i : i + step]) for i in range(0, len(rows), step))
        return np.vstack([*map(self._unknowns.functionals, blocks)])


class Linearisation:
    """A low-rank approximation of F′ that follows x. Every call is collective.

    Its basis holds the response to each number and level exactly, and that to the fields as far as
    it has grown. One more vector holds the residual, so that the misfit's gradient is exact.

    Attributes:
        values: x, on the grids.
        at: F there.
    """

    _FIRST_RANK = 48
    # The basis is made anew when it misses this many times as much of F′ as it did at first.
    _STALE, _PROBES = 2.0, 4
    # Readings of weight 0 can leave combinations of the basis with less than this share.
    _UNSEEN = 1e-9

    def __init__(self, unknowns: Unknowns, at: Residual, values: Array) -> None:
        self.unknowns, self.at, self.values = unknowns, at, values
        self._has_fields = not unknowns.are_numbers
        self._columns = scipy.linalg.block_diag(
            *(np.eye(g.size) if g.is_numbers else g.components for g in unknowns.grids)
        )
        self._weights: Array | None = None
        self._sketch_anew(self._FIRST_RANK)

    def __len__(self) -> int:
        return self._rank

    @property
    def can_grow(self) -> bool:
        return self._has_fields and self._sketch.can_grow

    @property
    def is_complete(self) -> bool:
        return self._sketch.is_complete or not self._has_fields

    def _pilots(self, rows: Array, sizes: Array | None = None) -> Array:
        each = zip(self.unknowns.grids, self.unknowns.split(rows), strict=True)
        images = [0 * own if grid.is_numbers else pilot(grid)(own) for grid, own in each]
        return np.hstack([own * size for own, size in zip(images, self._sizes, strict=True)])

    def _sketch_anew(self, rank: int) -> None:
        unknowns, at = self.unknowns, _OnGrids(self.at, self.unknowns)
        self._sketch = Sketch(at, ArraySpace(unknowns.size), self._pilots)
        self._sketch.include(at.derivatives(self._columns))
        if self._has_fields:
            # Each field's probes, and with them its share in the sketch, move the data alike.
            generator, self._sizes = np.random.default_rng([SEED, 3]), np.zeros(len(unknowns.grids))
            self._probes = np.zeros((self._PROBES, unknowns.size))
            for i, (grid, span) in enumerate(zip(unknowns.grids, unknowns.spans, strict=True)):
                if not grid.is_numbers:
                    own = np.zeros(self._probes.shape)
                    own[:, span] = pilot(grid).draws(generator, self._PROBES, grid.size)
                    self._sizes[i] = 1 / (self._square(at.derivatives(own)) or 1.0)
                    self._probes += own * np.sqrt(self._sizes[i])
        self.grow(rank)

    def _square(self, rows: Array) -> float:
        return float(np.trace(products(self.at.space, rows, rows)))

    def _missed(self, responses: Array) -> float:
        basis = self._sketch.basis
        left = responses - products(self.at.space, responses, basis) @ basis
        return self._square(left) / (self._square(responses) or 1.0)

    def grow(self, rank: float, geometry: ArrayMap | None = None) -> None:
        """Raise the rank, in the directions that a covariance favours."""
        if self._has_fields:
            self._sketch.geometry = geometry or self._pilots
            self._sketch.grow(rank)
            responses = _OnGrids(self.at, self.unknowns).derivatives(self._probes)
            self._missed_at_first = self._missed(responses)
        self._take_residual()

    def move_to(self, at: Residual, values: Array, weights: Array | None, is_linear: bool) -> None:
        """Linearise at another x. `weights` are the factors on those of the readings."""
        self.at, self.values, self._weights = at, values, weights
        if is_linear:
            return self._take_residual()
        on_grids = _OnGrids(at, self.unknowns)
        missed = self._missed(on_grids.derivatives(self._probes)) if self._has_fields else np.inf
        if not self._has_fields or missed > self._STALE * self._missed_at_first + 1e-16:
            return self._sketch_anew(len(self))
        self._sketch.move_to(on_grids)
        self._sketch.include(on_grids.derivatives(self._columns))
        self._take_residual()

    def _take_residual(self) -> None:
        sketch = self._sketch
        residual = self.at.unscreened * (1.0 if self._weights is None else self._weights)
        basis, rows = sketch.added_by(residual[None] if self._has_fields else sketch.basis[:0])
        self._basis = np.vstack([sketch.basis, basis])
        self._rows = [Rows(own) for own in self.unknowns.split(np.vstack([sketch.rows, rows]))]
        self._rank, self._count = len(sketch), sketch.reading_count()

    def residual(self, values: Array) -> Array:
        """Return the F(x) − y that it predicts for these values."""
        pieces = zip(self._rows, self.unknowns.split(values - self.values), strict=True)
        change = sum(rows.array[: len(self)] @ own for rows, own in pieces)
        return self.at.unscreened + change @ self._basis[: len(self)]

    def variances(self, row_covariances: Array) -> Array:
        """Return the variance of each predicted reading, given the covariances of the rows."""
        basis = self._basis[: len(self)]
        return np.sum(basis * (row_covariances[: len(self), : len(self)] @ basis), axis=0).clip(0)

    def compressed(self, priors: Sequence[Gaussian], rank: float) -> "Linearisation":
        """Return a copy for use at this x, with the directions that matter most under a prior."""
        pairs, size = list(zip(self._rows, priors, strict=True)), len(self)
        wide = np.hstack([rows.array[:size] @ own.columns.T for rows, own in pairs])
        if (count := round(rank)) + wide.shape[1] >= size:
            return self
        gram = sum(rows.gram(own.covariance)[:size, :size] for rows, own in pairs)
        turn = np.linalg.qr(np.hstack([np.linalg.eigh(gram)[1][:, -count:], wide]))[0].T
        other = copy.copy(self)
        other._basis, other._rank = turn @ self._basis[:size], len(turn)
        other._rows = [Rows(turn @ rows.array[:size]) for rows in self._rows]
        return other

    def reduced(self, weights: Array | None, *, is_exact: bool) -> "Reduction":
        """Return the linear problem for readings with these further weights.

        Args:
            weights: A factor for each reading, or None.
            is_exact: Whether to include the residual's own vector. The marginal likelihood must
                not, since it would take the noise along that vector for signal.
        """
        basis = self._basis if is_exact else self._basis[: len(self)]
        space, used, spare = self.at.space, len(basis), len(self._basis) - len(basis)
        mix = Mix(
            lambda a: a[..., :used], lambda a: np.pad(a, [(0, 0)] * (a.ndim - 1) + [(0, spare)])
        )
        coordinates = np.eye(used)
        if weights is not None:
            shares, vectors = np.linalg.eigh(products(space, basis * weights, basis))
            kept = shares > self._UNSEEN * np.max(shares, initial=0)
            root, coordinates = (
                (vectors * np.where(kept, shares, np.inf) ** -0.5 * shares**p) @ vectors.T
                for p in (1, 0)
            )
            mix = Mix(lambda a: a @ root, lambda a: a @ root, mix)
        return Reduction(self, self._rows, mix, basis, coordinates, weights, self._count)


class Reduction:
    """Takes residuals to the coordinates of one linear problem."""

    def __init__(
        self,
        linearisation: Linearisation,
        rows: list[Rows],
        mix: Mix,
        basis: Array,
        coordinates: Array,
        weights: Array | None,
        count: float,
    ) -> None:
        self._split, self._rows, self._mix = linearisation.unknowns.split, rows, mix
        self._basis, self._coordinates, self._count = basis, coordinates, count
        self._weights = 1.0 if weights is None else weights
        self._at, self._values = linearisation.at, linearisation.values
        self.data = self.at(self._at, self._values)

    def _signal_of(self, values: Array) -> Array:
        pieces = zip(self._rows, self._split(values), strict=True)
        return self._mix(np.sum([rows.array @ own for rows, own in pieces], axis=0))

    def _spread(self, signal: Array) -> Array:
        return (signal @ self._coordinates) @ self._basis

    def at(self, at: Residual, values: Array) -> LinearData:
        """Return the linear problem with this F′, and with the residual at other values."""
        space, residual = at.space, at.unscreened
        inside = self._coordinates @ products(space, self._basis, (self._weights * residual)[None])
        rest = residual - self._spread(inside[:, 0])
        signal = self._signal_of(values) - inside[:, 0]
        outside = max(space.dot(rest, self._weights * rest), 0.0)
        return LinearData(self._rows, self._mix, signal, outside, self._count)
