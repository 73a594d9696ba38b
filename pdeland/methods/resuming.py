"""What the loop asks of a checkpoint, and how it recognises its own."""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from typing import Any, Protocol

from pdeland.methods.misfit import Misfit
from pdeland.spaces.base import Array, Space
from pdeland.spaces.saved import Saved

import numpy as np

# By aspect of the problem: words that must be equal, and numbers that must agree closely.
type Identity = dict[str, list[str | float]]


class Store(Protocol):
    """Saves and loads a run. Every method is collective."""

    def load(self, identity: Identity, arrays: Mapping[str, Saved]) -> dict[str, Any] | None:
        """Fill the arrays and return the notes, or return None if the run starts afresh."""

    def save(
        self, identity: Identity, arrays: Mapping[str, Saved], notes: Mapping[str, Any]
    ) -> None:
        """Replace the checkpoint atomically."""

    def catching_signals(self) -> AbstractContextManager[None]:
        """Within this block Ctrl-C and SIGTERM only set a flag."""

    def poll(self) -> tuple[bool, bool]:
        """Tell whether a save is due, and whether a signal has come."""


def _marks(space: Space, array: Array) -> list[str | float]:
    """Two positive numbers that change with any entry, and not with the partition."""
    size = space.norm(array)
    probe = space.random(np.random.default_rng(0))
    return [size, 3 * size + space.dot(array, probe) / space.norm(probe)]


def _settings(component: object, space: Space) -> list[str | float]:
    marks: list[str | float] = [type(component).__name__]
    for name, value in sorted(getattr(component, "__dict__", {}).items()):
        if name.startswith("_") or name == "accuracy" or isinstance(value, bool):
            continue
        if isinstance(value, np.ndarray) and name in ("lower", "upper", "background"):
            marks += [name, *_marks(space, np.where(np.isfinite(value), value, 0))]
        elif isinstance(value, str) or value is None:
            marks += [name, str(value)]
        elif isinstance(value, int | float):
            marks += [name, float(value) if np.isfinite(value) else str(value)]
    return marks


def identify(
    misfit: Misfit, start: Array, constants: list[str | float], parts: Mapping[str, list[object]]
) -> Identity:
    """Describe a problem by what it computes, since its forms and mesh are out of sight here."""
    operator = misfit.operator
    domain, codomain = operator.domain, operator.codomain
    tangent = operator.tangent(start)
    response = tangent.adjoint(np.abs(codomain.random(np.random.default_rng(1))))
    identity: Identity = {
        "mesh": [str(domain.dimension), domain.integral(np.ones(domain.size))],
        "data": [str(codomain.dimension), *_marks(codomain, np.concatenate(misfit.data))],
        "start": _marks(domain, start),
        "model": [*_marks(codomain, tangent.value), *_marks(domain, response)],
        "noise level, tau or eta": constants,
    }
    return identity | {
        name: [m for part in group for m in _settings(part, domain)]
        for name, group in parts.items()
    }
