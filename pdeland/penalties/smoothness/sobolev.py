"""The operator (I − βΔ)^order, and its inverse by a factorisation or by multigrid."""

from functools import cached_property

from pdeland.errors import SolverError
from pdeland.solvers.linear.direct.definite import Factoriser, Solve
from pdeland.solvers.linear.multigrid.levels import MultigridLevel
from pdeland.solvers.petsc_arrays import ArrayCaller
from pdeland.spaces.base import Array, ArrayMap
from pdeland.spaces.collective import on_any_rank

import numpy as np
import scipy.sparse as sp


class Sobolev:
    """A = (I − βΔ)^order with natural boundary conditions, self-adjoint in the level's product."""

    # Up to these sizes, by dimension, one factorisation pays for many solves.
    _LARGEST_FACTORED = (np.inf, 300_000, 30_000)
    # The gain in energy below which the solves that stand in for a factorisation end.
    _TIGHT, _MOST_CYCLES = 1e-18, 1000

    # By order, the degree of the smoother's polynomial.
    _DEGREES = (1, 3)
    # A coarse node is held if this share of its fine ones is. In the second order, even a single
    # held node pins the field.
    _HELD_SHARE = (0.4, 0.2)
    # The coarsest level of a cycle keeps its factorisation if this share of its entries changes.
    _NEARLY_ALIKE = 0.1

    def __init__(self, level: MultigridLevel, beta: float, order: int) -> None:
        self.level, self.space, self._beta, self.order = level, level.space, beta, order
        space = level.space
        self._rows = sp.csr_array(beta * level.stiffness + space.diagonal(space.weights))
        scaled = sp.diags_array(1 / space.weights) @ self._rows
        self._matrix, sizes = space.matrix(scaled), space.matrix(abs(scaled))
        self._call = ArrayCaller(self._matrix)
        # Gershgorin's bound on A, row by row.
        self.ceiling = np.ones(space.size)
        for _ in range(order):
            self.ceiling = self._call(sizes.mult, self.ceiling)
        self.is_factorable = space.whole_size <= self._LARGEST_FACTORED[min(level.dimension, 3) - 1]
        # Multigrid for A itself is too poor beyond these orders.
        self.suits_multigrid = order <= (1 if level.is_cellwise else 2) and level.dimension > 1
        self._last: tuple[Array, Solve] | None = None

    def __call__(self, x: Array, times: int | None = None) -> Array:
        for _ in range(self.order if times is None else times):
            x = self._call(self._matrix.mult, np.ascontiguousarray(x, dtype=float))
        return x

    def square(self, x: Array) -> float:
        """Return ⟨x, Ax⟩, with half of the derivatives on each side, which rounds less."""
        half = self(x, self.order // 2)
        return self.space.dot(half, self(half, self.order % 2))

    @cached_property
    def coarser(self) -> "Sobolev | None":
        level = self.level.coarser
        return Sobolev(level, self._beta, self.order) if level else None

    @cached_property
    def _factoriser(self) -> Factoriser:
        return Factoriser(self._rows, self.space.weights, self.order, self.space.comm)

    @cached_property
    def _smoother(self) -> Solve:
        everything, weights = np.ones(self.space.size, dtype=bool), self.space.weights
        if not self.is_factorable:
            return Sobolev(self.level, self._beta, 1)._iterated(everything)
        solve = Factoriser(self._rows, weights, 1, self.space.comm)(
            everything, lasting=self.level.dimension < 3
        )
        return lambda rows: solve(rows * weights)

    def smooth(self, rows: Array, times: int) -> Array:
        """Apply (I − βΔ)^(−times) to each row."""
        for _ in range(times):
            rows = self._smoother(rows)
        return rows

    def inverse(self, free: Array) -> Solve:
        """Return the inverse of A on the free entries, for a stack of rows. The last is kept."""
        if not self.space.count(~free):
            return lambda rows: self.smooth(rows, self.order)
        if self.suits_multigrid and not self.is_factorable:
            return self._iterated(free)
        if self._last is None or on_any_rank(self.space.comm, (free != self._last[0]).any()):
            self._last = None  # Frees its memory first.
            solve, weights = self._factoriser(free), self.space.weights
            self._last = free, lambda rows: solve(rows * weights)
        return self._last[1]

    def _iterated(self, free: Array) -> Solve:
        relax = self.relaxation(free, self._TIGHT)
        return lambda rows: np.array([relax(row) for row in rows]).reshape(rows.shape)

    def relaxation(self, free: Array, gain: float) -> ArrayMap:
        """Return conjugate gradients for A on the free entries.

        They end once an iteration gains less than `gain` times the energy that all have gained.
        """
        space, cycle = self.space, self.cycle(free)

        def relax(residual: Array) -> Array:
            x, direction, residual = np.zeros(space.size), np.zeros(space.size), residual * free
            size, gained = 1.0, 0.0
            for _ in range(self._MOST_CYCLES):
                correction = cycle(residual)
                size, earlier = space.dot(residual, correction), size
                if not size > 0:
                    return x
                direction = correction + size / earlier * direction
                image = self(direction)
                step = size / space.dot(direction, image)
                x += step * direction
                gained += step * size
                if step * size <= gain * gained:
                    return x
                residual -= step * image * free
            raise SolverError(
                "Multigrid fails on the penalty. Lower its order, or mend flat cells."
            )

        return relax

    def cycle(self, free: Array) -> ArrayMap:
        """Return a V-cycle. Its smoother is a polynomial, so that the ranks do not change it."""
        if self.coarser is None:
            last, enough = self._last, self._NEARLY_ALIKE * self.space.whole_size
            is_alike = last and self.order == 1 and self.space.count(free != last[0]) <= enough
            solve = last[1] if last and is_alike else self.inverse(free)
            return lambda residual: solve(residual[None])[0]
        level, degree, scale = self.level, self._DEGREES[self.order - 1], free / self.ceiling
        below = self.coarser.cycle(level.restrict(~free) < self._HELD_SHARE[self.order - 1])

        def relaxed(residual: Array) -> Array:
            """Chebyshev's iteration of the fourth kind, which needs only an upper bound."""
            # Alone, the best step is Jacobi's, damped to four fifths.
            x = step = (1.6 if degree == 1 else 4 / 3) * scale * residual
            for k in range(1, degree):
                residual = residual - self(step)
                kept, added = (2 * k - 1) / (2 * k + 3), (8 * k + 4) / (2 * k + 3)
                step = kept * step + added * scale * residual
                x = x + step
            return x

        def cycle(residual: Array) -> Array:
            x = relaxed(residual)
            x += free * level.prolong(below(level.restrict(free * (residual - self(x)))))
            x += relaxed(residual - self(x))
            return x

        return cycle
