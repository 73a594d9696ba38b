"""½‖x‖² on a closed convex set: a box, or a set given by its projection."""

import copy
import numbers
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self, cast

from pdeland.errors import InputError
from pdeland.penalties.base import Penalty, RowMap
from pdeland.penalties.half_spaces import HalfSpaces
from pdeland.penalties.separable import Separable
from pdeland.spaces.base import Array, Space
from pdeland.spaces.collective import on_any_rank
from pdeland.spaces.joint import ConstantSpace, JointSpace

import numpy as np
from dolfinx import fem
from mpi4py import MPI

# A setting that may vary in space. A list has an entry for each of several unknowns.
type Field = float | Array | fem.Function | fem.Constant | Sequence[Field | None]


def as_field(value: object, space: Space, name: str) -> Array | float:
    """Return a number or a Constant as a float, and an element as a copy of its array form."""
    value = getattr(value, "value", value)
    is_number = isinstance(value, numbers.Real) or getattr(value, "shape", None) == ()
    field = float(cast(float, value)) if is_number else space.array(value).copy()
    if on_any_rank(space.comm, np.isnan(field).any()):
        raise InputError(f"{name} is NaN somewhere.")
    return field


def _shares(value: object, space: JointSpace, name: str) -> list[object]:
    """Return a setting's value for each of several unknowns."""
    count = len(space.parts)
    if isinstance(value, np.ndarray) and value.ndim:
        is_array_form = not on_any_rank(space.comm, value.shape != (space.size,))
        value = space.split(value) if is_array_form else list(value)
    if not isinstance(value, list | tuple):
        return [value] * count
    if len(value) != count:
        raise InputError(f"{name} must be one number, or a list of {count}: one for each unknown.")
    return list(value)


class Box(Penalty):
    """R(x) = ½‖x‖² for lower ≤ x ≤ upper. Without bounds this is plain Landweber iteration.

    A start outside the bounds is moved onto them. With several unknowns, this penalty and those
    built on it become a `Separable`, in which the Constants keep only their bounds.

    Args:
        lower: A number or an element of the unknown's space; `Box(lower=0)` keeps x non-negative.
            With several unknowns, a list has an entry or None for each.
        upper: Likewise.
    """

    # The settings that may differ between several unknowns, and what None means in each.
    _BY_UNKNOWN: ClassVar[dict[str, float]] = {"lower": -np.inf, "upper": np.inf}
    _NEEDS_NEIGHBOURS = False

    def __init__(self, lower: Field | None = None, upper: Field | None = None) -> None:
        # Binding turns them into numbers or array forms.
        self.lower: Any = -np.inf if lower is None else lower
        self.upper: Any = np.inf if upper is None else upper
        if any(isinstance(bound, str) for bound in (lower, upper)):
            raise InputError("A bound must be a number or an element of the unknown's space.")
        if np.isscalar(self.lower) and np.isscalar(self.upper):
            self._require_ordered(MPI.COMM_SELF)

    def _require_ordered(self, comm: MPI.Comm) -> None:
        lower, upper = self.lower, self.upper
        if on_any_rank(comm, np.any((lower > upper) | (lower == np.inf) | (upper == -np.inf))):
            are_numbers = np.isscalar(lower) and np.isscalar(upper)
            where = f"({lower!s} > {upper!s})" if are_numbers else "somewhere"
            raise InputError(f"The lower bound is above the upper bound {where}. Are they swapped?")

    def bind(self, space: Space) -> Self:
        if isinstance(space, JointSpace):
            return cast(Self, Separable(self._by_unknown(space)).bind(space))
        if isinstance(space, ConstantSpace) and self._NEEDS_NEIGHBOURS:
            return cast(Self, Separable([Box(self.lower, self.upper)]).bind(space))
        bound = super().bind(space)
        for name in self._BY_UNKNOWN:
            label = f"The {name} bound" if name in Box._BY_UNKNOWN else f"The {name}"
            setattr(bound, name, as_field(getattr(self, name), space, label))
        bound._require_ordered(space.comm)
        bound._prepare()
        return bound

    def _prepare(self) -> None:
        """Set up what depends on the space."""

    def _by_unknown(self, space: JointSpace) -> list[Penalty]:
        parts = [copy.copy(self) for _ in space.parts]
        for name, default in self._BY_UNKNOWN.items():
            for part, value in zip(parts, _shares(getattr(self, name), space, name), strict=True):
                setattr(part, name, default if value is None else value)
        return [
            Box(part.lower, part.upper) if isinstance(own, ConstantSpace) else part
            for part, own in zip(parts, space.parts, strict=True)
        ]

    def clip(self, x: Array) -> Array:
        """Return the nearest point of the box."""
        return np.clip(x, self.lower, self.upper)

    def value(self, x: Array) -> float:
        x = self.space.array(x)
        return np.inf if self._differ(x, self.clip(x)) else self.space.dot(x, x) / 2

    def mirror(self, xi: Array) -> Array:
        return self.clip(self.space.array(xi))

    def subgradient(self, x: Array) -> Array:
        return self.space.array(x).copy()

    def start(self, x0: Array, typical_change: Callable[[Array], float]) -> tuple[Array, Array]:
        x = self.clip(x0)
        return x, self.subgradient(x)

    def _moving(self, xi: Array, x: Array) -> Array:
        """Tell which entries of x follow those of ξ."""
        return (x == xi) & (self.lower != self.upper)

    def linearized(self, xi: Array, x: Array) -> RowMap:
        moving = self._moving(xi, x)
        return lambda rows: rows * moving

    def curvature(self, xi: Array, x: Array, half_spaces: HalfSpaces) -> Array:
        return half_spaces.gram(self._moving(xi, x))


class ConvexSet(Penalty):
    """R(x) = ½‖x‖² on a closed convex set.

    Args:
        projection: Maps an array form to that of the set's nearest point, in the unknown's norm.
            For a Function, the array form holds this rank's own entries.
    """

    def __init__(self, projection: Callable[[Array], Array]) -> None:
        if not callable(projection):
            raise InputError("ConvexSet needs a function that projects onto the set.")
        self._projection = projection

    def value(self, x: Array) -> float:
        size = self.space.norm(x)
        return np.inf if self.space.distance(x, self.mirror(x)) > 1e-10 * size else size**2 / 2

    def mirror(self, xi: Array) -> Array:
        return self.space.array(self._projection(self.space.array(xi).copy())).copy()

    def start(self, x0: Array, typical_change: Callable[[Array], float]) -> tuple[Array, Array]:
        x = self.mirror(x0)
        return x, x.copy()

    def identity(self) -> dict[str, object]:
        # The set is known only by what it does, and its size is not known at all.
        probe = self.space.random(np.random.default_rng(0))
        return {"projections": [self.mirror(size * probe) for size in (1e-6, 1.0, 1e6)]}
