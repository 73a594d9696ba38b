"""The penalty of several unknowns: a sum of one penalty for each."""

import copy
import functools
from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate, pairwise
from typing import Protocol, Self, runtime_checkable

from pdeland.errors import InputError, require_number
from pdeland.penalties.balance import Balance, scales_for
from pdeland.penalties.base import MisfitFunction, Penalty, RowMap
from pdeland.penalties.bregman_projection import Projection, unmet
from pdeland.penalties.half_spaces import HalfSpaces
from pdeland.penalties.total_variation.dual_solver import Ascent, ascend
from pdeland.spaces.base import Array, Space
from pdeland.spaces.joint import JointSpace
from pdeland.spaces.overridable import overridable
from pdeland.spaces.saved import Saved

import numpy as np


class _Plain(Penalty):
    """½‖x‖²."""

    def value(self, x: Array) -> float:
        return self.space.dot(x, x) / 2

    def mirror(self, xi: Array) -> Array:
        return xi

    def linearized(self, xi: Array, x: Array) -> RowMap:
        return np.copy


@runtime_checkable
class _Ascending(Protocol):
    """A penalty whose mirror map is so inexact that it must be solved with the half-spaces."""

    def ascent(self) -> Ascent: ...


class Separable(Penalty):
    """R(x) = Σ Rᵢ(xᵢ)/sᵢ², for several unknowns xᵢ, each with its penalty Rᵢ and its scale sᵢ.

    Args:
        penalties: One for each unknown. None means ½‖x‖².
        scales: How far each unknown is expected to move, in its penalty's norm; only their ratios
            matter. By default they are set when a run starts, such that the data responds to each
            unknown alike. Then the unknowns' units do not matter.

    Attributes:
        parts: The penalties.
        scales: The sᵢ. Before a run has set them, they are 1.
    """

    # How often the parts beside a total variation are linearised in one step, and how much of the
    # worst violation of the half-spaces may be left.
    _MOST_ROUNDS, _LEFT_UNMET = 5, 0.3

    _spans: list[slice]

    def __init__(
        self, penalties: Sequence[Penalty | None], scales: Sequence[float] | None = None
    ) -> None:
        if not isinstance(penalties, list | tuple) or not all(
            isinstance(penalty, Penalty | None) for penalty in penalties
        ):
            raise InputError("Separable needs a list with a penalty, or None, for each unknown.")
        if scales is not None and np.shape(scales) != (len(penalties),):
            raise InputError(f"scales must be {len(penalties)} numbers, one for each unknown.")
        self.parts = [penalty or _Plain() for penalty in penalties]
        self._given = None if scales is None else [require_number("A scale", s) for s in scales]
        self.scales = self._given or [1.0] * len(self.parts)
        self._measured: Callable[[], tuple[list[float], list[float]]] | None = None

    def bind(self, space: Space) -> Self:
        spaces = space.parts if isinstance(space, JointSpace) else [space]
        if len(spaces) != len(self.parts):
            raise InputError(
                f"Separable has {len(self.parts)} penalties, but there are {len(spaces)} unknowns. "
                "Give one for each, or None."
            )
        bound = super().bind(space)
        bound.parts = [part.bind(own) for part, own in zip(self.parts, spaces, strict=True)]
        ends = accumulate((own.size for own in spaces), initial=0)
        bound._spans = [slice(*pair) for pair in pairwise(ends)]
        return bound

    def _each(self) -> Iterator[tuple[Penalty, slice, float]]:
        """Yield each penalty, its place in an array form, and its sᵢ²."""
        return zip(self.parts, self._spans, (scale**2 for scale in self.scales), strict=True)

    @property
    def places_features(self) -> bool:  # type: ignore[override]
        return any(part.places_features for part in self.parts)

    @overridable
    def lower(self) -> Array:
        return np.concatenate([np.full(part.space.size, part.lower) for part in self.parts])

    @overridable
    def upper(self) -> Array:
        return np.concatenate([np.full(part.space.size, part.upper) for part in self.parts])

    def clip(self, x: Array) -> Array:
        """Return the nearest point within the bounds."""
        return np.clip(x, self.lower, self.upper)

    def value(self, x: Array) -> float:
        x = self.space.array(x)
        return sum(part.value(x[span]) / square for part, span, square in self._each())

    def mirror(self, xi: Array) -> Array:
        xi = self.space.array(xi)
        return np.concatenate([part.image(s * xi[span]) for part, span, s in self._each()])

    def follow(self, xi: Array) -> Array:
        return np.concatenate([part.follow(s * xi[span]) for part, span, s in self._each()])

    def subgradient(self, x: Array) -> Array:
        x = self.space.array(x)
        return np.concatenate([part.subgradient(x[span]) / s for part, span, s in self._each()])

    def dual_norm(self, g: Array) -> float:
        g = self.space.array(g)
        squares = (s * part.dual_norm(g[span]) ** 2 for part, span, s in self._each())
        return float(np.sqrt(sum(squares)))

    def steepest(self, g: Array) -> Array:
        h, total = np.zeros(len(g)), self.dual_norm(g)
        for part, span, square in self._each():
            if norm := part.dual_norm(g[span]):
                h[span] = square * norm / total * part.steepest(g[span])
        return h

    def calibrate(self, x0: Array, misfit: MisfitFunction) -> None:
        @functools.cache
        def measured() -> tuple[list[float], list[float]]:
            # Copies, since a start fixes a default β.
            starts = [copy.copy(p).start(x0[span], lambda _: 1.0)[0] for p, span, _ in self._each()]
            balance = Balance(misfit, self.parts, self._spans, np.concatenate(starts))
            return balance.measure(self.clip)

        self._measured, self.scales = measured, self._given or scales_for(measured()[0])

    def start(self, x0: Array, typical_change: Callable[[Array], float]) -> tuple[Array, Array]:
        measured, self._measured = self._measured, None

        def change_of(i: int) -> Callable[[Array], float]:
            return lambda _: measured()[1][i] if measured else typical_change(self.clip(x0))

        x, xi = np.empty((2, len(x0)))
        for i, (part, span, square) in enumerate(self._each()):
            part.steps_leap = self.steps_leap
            x[span], xi[span] = part.start(x0[span], change_of(i))
            xi[span] /= square
        return x, xi

    def linearized(self, xi: Array, x: Array) -> RowMap:
        maps = [(part.linearized(s * xi[span], x[span]), span, s) for part, span, s in self._each()]
        return lambda rows: np.hstack([s * own(rows[:, span]) for own, span, s in maps])

    def unconstrained(self, rows: Array) -> Array:
        return np.hstack([s * part.unconstrained(rows[:, span]) for part, span, s in self._each()])

    def curvature(self, xi: Array, x: Array, half_spaces: HalfSpaces) -> Array:
        curvatures = [
            s * part.curvature(s * xi[span], x[span], half_spaces.part(part.space, span))
            for part, span, s in self._each()
        ]
        return np.sum(curvatures, axis=0)

    def project(
        self, xi: Array, x: Array, half_spaces: HalfSpaces, violations: Array
    ) -> Projection | None:
        if not any(isinstance(part, _Ascending) for part in self.parts):
            return super().project(xi, x, half_spaces, violations)
        rows, point = half_spaces.rows, Projection(xi, x, np.zeros(len(half_spaces)))
        for _ in range(self._MOST_ROUNDS):
            point = self._project_linearised(xi, point, half_spaces)
            left = self.space.dots(rows, point.x) - half_spaces.limits
            if unmet(point.multipliers, left) <= self._LEFT_UNMET * violations.max():
                return point
        return None

    def _project_linearised(
        self, xi: Array, last: Projection, half_spaces: HalfSpaces
    ) -> Projection:
        """Project with the total variations as they are, and the other parts linear at `last`."""
        rows, base = half_spaces.rows, np.empty(len(xi))
        images, ascents = np.empty(rows.shape), []
        for part, span, s in self._each():
            if isinstance(part, _Ascending):
                ascents.append((part.ascent(), span))
                images[:, span], base[span] = s * rows[:, span], s * xi[span]
            else:
                slope = part.linearized(s * last.xi[span], last.x[span])
                images[:, span] = s * slope(rows[:, span])
                base[span] = last.x[span] + last.multipliers @ images[:, span]
        x, t, _ = ascend(ascents, base, half_spaces, images)
        xi = xi - t @ rows
        for ascent, _ in ascents:
            ascent.keep()
        for part, span, s in self._each():
            if not isinstance(part, _Ascending):
                x[span] = part.follow(s * xi[span])
        return Projection(xi, x, t)

    def memory(self) -> dict[str, Saved]:
        return {
            f"{i}_{name}": saved
            for i, part in enumerate(self.parts)
            for name, saved in part.memory().items()
        }

    def identity(self) -> dict[str, object]:
        def widened(value: object, span: slice) -> object:
            """Turn the array forms of a part into those of the whole space."""
            if isinstance(value, list):
                return [widened(entry, span) for entry in value]
            if isinstance(value, np.ndarray) and value.shape == (span.stop - span.start,):
                return np.pad(value, (span.start, self.space.size - span.stop))
            return value

        parts = [
            [type(part).__name__, {name: widened(v, span) for name, v in part.identity().items()}]
            for part, span, _ in self._each()
        ]
        return {"parts": parts, "scales": self._given}
