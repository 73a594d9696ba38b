"""The mirror map of a quadratic penalty within bounds, by the primal-dual active set method.

It minimises ½⟨x, Ax⟩ − ⟨ξ, x⟩. Each step holds some entries at their bounds and solves for the
others. It then frees those that pull away from their bound, and holds those that crossed one. The
subspace step's half-spaces are met exactly in each step, through their small dual problem.
"""

from typing import NamedTuple

from pdeland.penalties.bregman_projection import quadratic_solver
from pdeland.penalties.smoothness.sobolev import Sobolev
from pdeland.spaces.base import Array, ArrayMap, Space
from pdeland.spaces.collective import on_any_rank

import numpy as np


class MirrorProblem(NamedTuple):
    """ξ, the half-spaces ⟨rowⱼ, x⟩ ≤ limitⱼ if there are any, and how closely to solve."""

    xi: Array
    tolerance: float
    rows: Array = np.zeros((0, 0))
    limits: Array = np.zeros(0)


class ActiveSetSolution(NamedTuple):
    """A solution, or a guess of one.

    Attributes:
        x: The mirror image of ξ − Σ tⱼ rowⱼ.
        contact: −1 where x is held at the lower bound, 1 at the upper, and otherwise 0.
        multipliers: t.
        gram: The matrix of ⟨rowᵢ, A⁻¹ rowⱼ⟩ on the free entries, or one close to it.
        is_found: Whether the solve converged.
        coarse: The solution on the next coarser level, if one was needed.
    """

    x: Array
    contact: Array
    multipliers: Array = np.zeros(0)
    gram: Array = np.zeros((0, 0))
    is_found: bool = True
    coarse: "ActiveSetSolution | None" = None


class RowImages:
    """Applies a map to a stack of rows, of which few change from call to call."""

    def __init__(self, function: ArrayMap, space: Space) -> None:
        self._function, self._space = function, space
        self._rows = self._images = np.zeros((0, space.size))

    def __call__(self, rows: Array) -> Array:
        count = min(len(rows), len(self._rows))
        is_new = np.ones(len(rows))
        is_new[:count] = [not np.array_equal(rows[i], self._rows[i]) for i in range(count)]
        new = np.flatnonzero(self._space.total(is_new))
        if not len(new):
            return self._images[:count]
        images = self._function(rows[new])
        if len(rows) > count:
            earlier, self._images = self._images, np.empty((len(rows), images.shape[1]))
            self._rows = np.vstack([self._rows, rows[count:]])
            if count:
                self._images[:count] = earlier
        self._rows[new], self._images[new] = rows[new], images
        return self._images[: len(rows)]


class ActiveSet:
    """Exact steps, each with a factorisation."""

    _ROUNDING = 1e-13

    def __init__(self, operator: Sobolev, lower: Array | float, upper: Array | float) -> None:
        self._operator, self._space = operator, operator.space
        self.lower, self.upper = lower, upper
        self._face: tuple[Array, RowImages] | None = None

    def held(self, x: Array, contact: Array) -> Array:
        """Return x with the entries in contact put on their bounds."""
        return np.where(contact < 0, self.lower, np.where(contact > 0, self.upper, x))

    def _noise(self, xi: Array, x: Array) -> Array:
        """The rounding error in ξ − Ax."""
        overall = self._ROUNDING * self._space.largest(np.abs(xi))
        return overall + 4 * np.finfo(float).eps * self._operator.ceiling * np.abs(x)

    def contact_of(self, xi: Array, x: Array) -> Array:
        """Return the contact of an x that is the mirror image of ξ, or close to it."""
        pull, noise = xi - self._operator(x), self._noise(xi, x)
        at_lower, at_upper = x <= self.lower, x >= self.upper
        is_held = (at_lower & (pull < -noise)) | (at_upper & (pull > noise)) | (at_lower & at_upper)
        return np.where(at_lower, -1.0, 1.0) * is_held

    def next_contact(self, xi: Array, x: Array, contact: Array) -> Array:
        """Return the contact that follows a step."""
        slack = self._ROUNDING * self._space.largest(np.abs(x))
        crossed = 1.0 * (x > self.upper + slack) - (x < self.lower - slack)
        stays = contact * (xi - self._operator(x)) > -self._noise(xi, x)
        return np.where(contact == 0, crossed, contact * (stays | (self.lower == self.upper)))

    def gram(self, rows: Array, contact: Array) -> tuple[Array, Array]:
        """Return the rows' images under A⁻¹ on the free entries, and their products with these."""
        space, free = self._space, contact == 0
        if self._face is None or on_any_rank(space.comm, (free != self._face[0]).any()):
            self._face = free, RowImages(self._operator.inverse(free), space)
        images = self._face[1](rows)
        gram = space.total((rows * space.weights) @ images.T)
        return images, (gram + gram.T) / 2

    def _step(self, problem: MirrorProblem, x: Array, contact: Array) -> ActiveSetSolution:
        xi, _, rows, limits = problem
        # Solving for a correction also refines the last step's x.
        x = self.held(x, contact)
        x = x + self._operator.inverse(contact == 0)((xi - self._operator(x))[None])[0]
        if not len(rows):
            return ActiveSetSolution(x, self.next_contact(xi, x, contact))
        images, gram = self.gram(rows, contact)
        violations = self._space.dots(rows, x) - limits
        t = quadratic_solver(gram)(np.zeros(len(gram)), violations)
        x -= t @ images
        return ActiveSetSolution(x, self.next_contact(xi - t @ rows, x, contact), t, gram)

    def solve(
        self, problem: MirrorProblem, guess: ActiveSetSolution, most_steps: int
    ) -> ActiveSetSolution:
        """Step until the contact settles, or x changes little twice in a row.

        Little means by less than the tolerance times its distance from the guess.
        """
        space, seen, generator = self._space, set(), np.random.default_rng(0)
        x, contact, quiet = guess.x, guess.contact, 0
        for _ in range(most_steps):
            new = self._step(problem, x, contact)
            inside = np.clip(new.x, self.lower, self.upper)
            if not (changed := space.count(new.contact != contact)):
                return new._replace(x=inside)
            change = space.distance(new.x, x) + space.distance(new.x, inside)
            quiet = quiet + 1 if change < problem.tolerance * space.distance(inside, guess.x) else 0
            if quiet == 2:
                return new._replace(x=inside)
            # Beyond the first order the steps can go in a circle. A random half of one cannot.
            sums = space.total(np.array([new.contact.sum(), new.contact @ space.positions]))
            mark = changed, *sums
            is_taken = mark not in seen or space.random(generator) > 0
            x, contact = new.x, np.where(is_taken, new.contact, contact)
            seen.add(mark)
        return new._replace(x=inside, is_found=False)
