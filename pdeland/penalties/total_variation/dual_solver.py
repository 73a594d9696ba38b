"""The inner solver of total variation: accelerated ascent in the dual.

For R(x) = ½‖x‖² + box + β Σ measure·|∇x|, the mirror map is x = clip(ξ − ∇*p) at the best dual
field p, with |p| ≤ β. The multipliers t of the subspace step's half-spaces are dual variables too,
so a single iteration finds both. Every gain in this dual lowers a bound on the distance to the
solution, so an inexact solve costs sharpness, not convergence.
"""

from collections.abc import Sequence

from pdeland.penalties.bregman_projection import quadratic_solver, unmet
from pdeland.penalties.half_spaces import HalfSpaces
from pdeland.penalties.total_variation.dual_field import DualField, lengths
from pdeland.spaces.base import Array, ArrayMap

import numpy as np

# A check of the duality gap costs about as much as a few sweeps.
_CHECK_EVERY = 10
# A solve that has taken this many sweeps is held up by the large scales.
_SPREAD_AFTER = (20, 60, 140)
# The half-spaces must be met to this fraction of the worst violation at the start.
_HALF_SPACE_TOLERANCE = 0.3


class Ascent:
    """One solve for a dual field, from the one that was last kept.

    Args:
        field: The dual field's operators.
        beta: β.
        pointwise: The mirror map of R without its gradient term.
        gap: The solve is done once the duality gap is below this times the gradient term.
        most_sweeps: Or after this many sweeps.

    Attributes:
        dual: p.
        pull: ∇*p.
        pull_ahead: The same for the extrapolated p, from which the next sweep starts.
    """

    def __init__(
        self, field: DualField, beta: float, pointwise: ArrayMap, gap: float, most_sweeps: int
    ) -> None:
        self._field, self._beta, self._gap = field, beta, gap
        self.pointwise, self.most_sweeps = pointwise, most_sweeps
        self.dual, self._ahead = field.kept.copy(), field.kept.copy()
        self.pull = self.pull_ahead = field.adjoint(self.dual)
        self._before: tuple[Array, Array] | None = None
        self.can_spread = field.can_spread

    def keep(self) -> None:
        """Let later solves start from here."""
        self._field.kept = self.dual

    def sweep(self, x: Array, momentum: float, checked: bool) -> Array:
        """Step p along the gradient of x. Return the change in ∇*p from the extrapolated p."""
        self._before = (self.dual.copy(), self._ahead.copy()) if checked else None
        pull = self._field.sweep(x, self.dual, self._ahead, self._beta, momentum)
        change = pull - self.pull_ahead
        self.pull, self.pull_ahead = pull, pull + momentum * (pull - self.pull)
        return change

    def has_overshot(self) -> bool:
        """Tell whether the last checked sweep went against its momentum."""
        assert self._before is not None
        return self._field.overshoot(*self._before, self.dual) > 0

    def spread(self, xi: Array) -> None:
        """Correct p on the large scales, where sweeps are slow."""
        if self.can_spread:
            self.dual = self._field.spread(xi, self.dual, self._beta, self.pointwise)
            self.pull = self._field.adjoint(self.dual)

    def halt(self) -> None:
        """Drop the momentum."""
        self._ahead[:], self.pull_ahead = self.dual, self.pull

    def is_solved(self, xi: Array, x: Array) -> bool:
        space, measures = self._field.space, self._field.measures
        sums = [
            self._beta * lengths(self._field.gradient(x)) @ measures,
            # Summation by parts, less the offset that would only add rounding.
            (self.pull * space.weights) @ (x - space.largest(x)),
            space.weights.sum(),
            space.weights @ xi,
        ]
        term, dual_term, volume, mass = space.total(np.array(sums))
        # For a constant answer the gradient term vanishes, and the spread of ξ is the scale.
        floor = 1e-3 * space.norm(xi - mass / volume) ** 2 + 1e-14 * mass**2 / volume
        return bool(term - dual_term <= self._gap * (term + floor))


def ascend(
    ascents: Sequence[tuple[Ascent, slice]],
    xi: Array,
    half_spaces: HalfSpaces,
    images: Array | None = None,
) -> tuple[Array, Array, bool]:
    """Return x = mirror(ξ − Σ tⱼ imageⱼ), the t that meets the half-spaces, and whether it is done.

    Each ascent works on its span of the entries. On the others the mirror map is the identity.
    The images are by default the rows of the half-spaces.
    """
    space, rows, limits = half_spaces.space, half_spaces.rows, half_spaces.limits

    def image(moved: Array, *, ahead: bool) -> Array:
        x = moved.copy()
        for own, span in ascents:
            x[span] = own.pointwise(moved[span] - (own.pull_ahead if ahead else own.pull))
        return x

    images = rows if images is None else images
    if half_spaces:
        if images is rows:
            gram = half_spaces.gram(np.ones(space.size, dtype=bool))
        else:
            gram = np.array([space.dots(rows, own) for own in images])
        minimise = quadratic_solver((gram + gram.T) / 2)
        allowed = _HALF_SPACE_TOLERANCE * np.max(space.dots(rows, image(xi, ahead=False)) - limits)
    t = t_ahead = np.zeros(len(rows))
    speed, change, count = 1.0, np.zeros(len(xi)), 0
    while True:
        count += 1
        previous, speed = speed, (1 + np.sqrt(1 + 4 * speed**2)) / 2
        momentum, checked = (previous - 1) / speed, count % _CHECK_EVERY == 0
        x = image(xi - t_ahead @ images if half_spaces else xi, ahead=True)
        if half_spaces:
            # A sweep t, p, t of the quadratic bound. Without active bounds it eliminates t.
            violations = space.dots(rows, x) - limits
            x -= (minimise(t_ahead, violations) - t_ahead) @ images
        for own, span in ascents:
            change[span] = own.sweep(x[span], momentum, checked)
        if half_spaces:
            new = minimise(t_ahead, violations - space.dots(rows, change))
            t, t_ahead = new, new + momentum * (new - t)
        if not checked:
            continue
        moved = xi - t @ images if half_spaces else xi
        x = image(moved, ahead=False)
        done = all(own.is_solved(moved[span], x[span]) for own, span in ascents)
        if done and half_spaces:
            done = unmet(t, space.dots(rows, x) - limits) <= allowed
        if done or count >= min(own.most_sweeps for own, _ in ascents):
            return x, t, done
        spreading = count in _SPREAD_AFTER and any(own.can_spread for own, _ in ascents)
        if spreading:
            for own, span in ascents:
                own.spread(moved[span])
        if spreading or any(own.has_overshot() for own, _ in ascents):
            speed, t_ahead = 1.0, t
            for own, _ in ascents:
                own.halt()
