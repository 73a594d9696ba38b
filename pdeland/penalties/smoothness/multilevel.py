"""The active set method on several levels, so that its cost per entry does not grow with the mesh.

A step moves the edge of the contact by a cell or two. So a coarser level first tells where the edge
goes, and how x and the multipliers of the half-spaces change. A small level then takes exact steps.
A large one takes steps of a few multigrid cycles, with the coarser level's Gram matrix.
"""

from functools import cached_property

from pdeland.penalties.bregman_projection import quadratic_solver, unmet
from pdeland.penalties.smoothness.active_set import (
    ActiveSet,
    ActiveSetSolution,
    MirrorProblem,
    RowImages,
)
from pdeland.penalties.smoothness.sobolev import Sobolev
from pdeland.spaces.base import Array

import numpy as np


class MultilevelActiveSet:
    """Minimises ½⟨x, Ax⟩ − ⟨ξ, x⟩ within bounds and half-spaces, on one level and those below."""

    # Up to this size exact steps are about as fast. A level that only predicts has lower limits:
    # with half-spaces, whose Gram matrix it must resolve, and without.
    _LARGEST_EXACT, _LARGEST_FOR_GRAM, _LARGEST_PREDICTING = 4000, 1500, 400
    # Algebraic levels serve the second order poorly, so its limits are higher, in 2-D and in 3-D.
    _LARGEST_EXACT_ALGEBRAIC = (50_000, 15_000)
    # Beyond this size, multigrid is as fast for the first order even if the matrix never changes.
    _LARGEST_UNBOUNDED = 30_000
    # From a warm start the contact settles in a few exact steps. If not, a prediction pays.
    _FIRST_STEPS, _MOST_STEPS = 8, 400
    # The cycles of a step end once one gains less than a share of the energy. If a few steps do
    # not suffice, each takes a smaller share, and after some more a factorisation takes over.
    _GAIN, _LEAST_GAIN, _TIGHTENING = 0.05, 1e-6, 0.3
    _LOOSE_STEPS, _MOST_INEXACT_STEPS, _ENTRIES_A_STEP = 4, 15, 4000
    # Inexact steps meet the half-spaces to this fraction of the worst violation at the start.
    _LEFT_UNMET = 0.05
    # The tolerance of a prediction, and the relative change in x that counts as none.
    _PREDICTING, _NO_CHANGE = 1e-2, 1e-10
    # A patch a few cells wide moves up to this many times as far as a Jacobi step says.
    _PATCH_FACTOR = 20.0
    # Midway between a free node and a held one, a node is free: that is the quicker to correct.
    _MOSTLY = 0.6

    def __init__(
        self, operator: Sobolev, lower: Array | float, upper: Array | float, *, top: bool = True
    ) -> None:
        self._operator, self._level, self._space = operator, operator.level, operator.space
        self.exact = ActiveSet(operator, lower, upper)
        self._is_top = top
        restrict = self._level.restrict
        self._restricted = RowImages(lambda rows: np.array([*map(restrict, rows)]), self._space)

    @cached_property
    def _coarser(self) -> "MultilevelActiveSet | None":
        if self._operator.coarser is None:
            return None

        def restricted(bound: Array | float, none: float) -> Array | float:
            if np.isscalar(bound):
                return bound
            values = self._level.restrict(np.where(np.isinf(bound), 0, bound))
            return np.where(self._level.restrict(np.isinf(bound)) > 0, none, values)

        lower, upper = restricted(self.exact.lower, -np.inf), restricted(self.exact.upper, np.inf)
        return MultilevelActiveSet(self._operator.coarser, lower, upper, top=False)

    def solve(self, problem: MirrorProblem, guess: ActiveSetSolution) -> ActiveSetSolution:
        """Solve from a guess. With half-spaces, it must be the solution without them.

        The tolerance bounds the squared error over the squared distance from the guess.
        """
        if self._is_exact(problem):
            found = self.exact.solve(problem, guess, self._FIRST_STEPS)
            if found.is_found:
                return found
            start = self._predicted(problem, guess) if self._coarser else found
            return self.exact.solve(problem, start, self._MOST_STEPS)
        can_factorise = self._operator.is_factorable
        # Away from the bounds the matrix never changes, so one factorisation serves all solves.
        touching = (guess.x <= self.exact.lower) | (guess.x >= self.exact.upper)
        pays = self._operator.order > 1 or self._space.whole_size <= self._LARGEST_UNBOUNDED
        if can_factorise and pays and self._is_top and not self._space.count(touching):
            found = self.exact.solve(problem, guess, 1)
            if found.is_found:
                return found
        # The larger the level, the more inexact steps one factorisation is worth.
        worth = max(self._MOST_INEXACT_STEPS, self._space.whole_size // self._ENTRIES_A_STEP)
        most = worth if can_factorise else self._MOST_STEPS
        found = self._relaxed(problem, guess, most)
        if found.is_found or not can_factorise:
            return found
        exact = self.exact.solve(problem, found, self._MOST_STEPS)
        return exact._replace(coarse=found.coarse)

    def _is_exact(self, problem: MirrorProblem) -> bool:
        below = self._LARGEST_FOR_GRAM if len(problem.rows) else self._LARGEST_PREDICTING
        limit = self._LARGEST_EXACT if self._is_top else below
        if self._operator.order > 1 and not self._level.is_geometric:
            limit = self._LARGEST_EXACT_ALGEBRAIC[self._level.dimension > 2]
        return (
            self._space.whole_size <= limit
            or not self._operator.suits_multigrid
            or self._coarser is None
        )

    def _predicted(self, problem: MirrorProblem, guess: ActiveSetSolution) -> ActiveSetSolution:
        """Return the guess, changed as the coarser level's solution changes."""
        level, coarser = self._level, self._coarser
        assert coarser is not None
        old, coarse = guess.coarse, MirrorProblem(level.restrict(problem.xi), self._PREDICTING)
        if old is None:
            old = ActiveSetSolution(
                level.restrict(guess.x), coarser._rounded(level.restrict(guess.contact))
            )
            if len(problem.rows):
                old = coarser.solve(coarse, old)
        if len(problem.rows):
            # The same violations, so that the coarse level's error in x does not count.
            rows = self._restricted(problem.rows)
            slack = problem.limits - self._space.dots(problem.rows, guess.x)
            coarse = coarse._replace(rows=rows, limits=slack + coarser._space.dots(rows, old.x))
        new = coarser.solve(coarse, old)
        changed = level.prolong(np.abs(new.contact - old.contact)) > 0
        contact = np.where(changed, self._rounded(level.prolong(new.contact)), guess.contact)
        change = level.prolong(new.x - old.x)
        # A few held entries that the coarser level never saw could pin a whole region.
        contact[(contact * change < 0) & (level.prolong(np.abs(new.contact)) == 0)] = 0
        return new._replace(x=guess.x + change, contact=contact, coarse=new)

    def _rounded(self, contact: Array) -> Array:
        """Round an interpolated contact. Where there is no bound, there is none."""
        lower, upper = np.isfinite(self.exact.lower), np.isfinite(self.exact.upper)
        return 1.0 * ((contact > self._MOSTLY) & upper) - ((contact < -self._MOSTLY) & lower)

    def _still_to_move(self, xi: Array, x: Array, freed: Array) -> float:
        """Estimate how far x moves once these entries, which the coarser level missed, are free."""
        if self._operator.order > 1:  # They may have pinned a whole region.
            return np.inf
        jacobi = freed * (xi - self._operator(x)) / self._operator.ceiling
        return self._PATCH_FACTOR * self._space.norm(jacobi)

    def _relaxed(
        self, problem: MirrorProblem, guess: ActiveSetSolution, most_steps: int
    ) -> ActiveSetSolution:
        space, operator, exact = self._space, self._operator, self.exact
        xi, tolerance, rows, limits = problem
        x, contact, t, gram, _, coarse = self._predicted(problem, guess)
        if len(rows):
            # The coarser level misses the part of each row that a smoother would solve for.
            gram = gram + space.gram(rows, (contact == 0) / operator.ceiling)
            minimise = quadratic_solver(gram)
            left_unmet = self._LEFT_UNMET * np.max(space.dots(rows, guess.x) - limits)
        for count in range(most_steps):
            moved, x = xi - t @ rows if len(rows) else xi, exact.held(x, contact)
            gain = self._GAIN * self._TIGHTENING ** max(count - self._LOOSE_STEPS, 0)
            relax = operator.relaxation(contact == 0, max(gain, self._LEAST_GAIN))
            correction = relax(moved - operator(x))
            x = x + correction
            contact, earlier = exact.next_contact(moved, x, contact), contact
            inside = np.clip(x, exact.lower, exact.upper)
            allowed = max(
                np.sqrt(tolerance) * space.distance(inside, guess.x),
                max(self._NO_CHANGE, tolerance**1.5) * space.norm(inside),
            )
            error = space.norm(correction) + space.distance(x, inside)
            if count == 0 and space.count(freed := (contact == 0) & (earlier != 0)):
                error += self._still_to_move(moved, x, freed)
            is_found = error <= allowed
            if len(rows):
                violations = space.dots(rows, inside) - limits
                is_found = is_found and unmet(t, violations) <= left_unmet
            found = ActiveSetSolution(inside, contact, t, gram, is_found, coarse)
            if is_found:
                break
            t = minimise(t, violations) if len(rows) else t
        return found
