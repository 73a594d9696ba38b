"""How a checkpoint recognises its own run."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from pdeland.methods.run import Run
from pdeland.spaces.base import Array, Space
from pdeland.spaces.collective import on_any_rank

import numpy as np

# Words that must be equal, and numbers that must agree closely.
type Marks = list[str | float]


class Identity(NamedTuple):
    """The marks of a run, by aspect of the problem. Checkpoints of 0.1 hold no `details`."""

    outline: dict[str, Marks]
    details: dict[str, Marks]


def _marks(space: Space, array: Array) -> Marks:
    """Two positive numbers that change with any entry, and not with the partition."""
    array = np.where(np.isfinite(array), array, 0)
    size, probe = space.norm(array), space.random(np.random.default_rng(0))
    return [size, 3 * size + space.dot(array, probe) / space.norm(probe)]


def _described(value: object, space: Space) -> Iterator[str | float]:
    if isinstance(value, np.ndarray) and not on_any_rank(space.comm, value.shape != (space.size,)):
        yield from _marks(space, value)
    elif isinstance(value, Mapping):
        yield from _described(sorted(value.items(), key=lambda item: str(item[0])), space)
    elif isinstance(value, list | tuple):
        for entry in value:
            yield from _described(entry, space)
    elif isinstance(value, int | float | np.number) and not isinstance(value, bool):
        yield float(value) if np.isfinite(value) else str(value)
    elif isinstance(value, str | bool) or value is None:
        yield str(value)


def _settings(part: object) -> dict[str, object]:
    """A stop may be any callable of the user's."""
    return part.identity() if hasattr(part, "identity") else dict(getattr(part, "__dict__", {}))


def _is_in_outline(name: str, value: object) -> bool:
    if isinstance(value, np.ndarray):
        return name in ("lower", "upper", "background")
    is_plain = isinstance(value, str | int | float | None) and not isinstance(value, bool)
    return is_plain and (name, value) != ("order", 1)


def identify(run: Run, parts: Mapping[str, Sequence[object]]) -> Identity:
    """Describe a problem by what it computes, since its forms and mesh are out of sight here."""
    misfit, start = run.misfit, run.start[0]
    domain, codomain, level = misfit.operator.domain, misfit.operator.codomain, misfit.noise_level
    tangent = misfit.operator.tangent(start)
    response = tangent.adjoint(codomain.random(np.random.default_rng(1), np.abs))
    outline: dict[str, Marks] = {
        "mesh": [str(domain.dimension), domain.integral(np.ones(domain.size))],
        "data": [str(codomain.dimension), *_marks(codomain, np.concatenate(misfit.data))],
        "start": _marks(domain, start),
        "model": [*_marks(codomain, tangent.value), *_marks(domain, response)],
        "noise level, tau or eta": ["unknown" if level is None else level, run.tau, run.eta],
    }
    details: dict[str, Marks] = {"noise level": [misfit.share([i]) for i in range(misfit.count)]}
    details["choice of robust"] = [str(misfit.is_robust)]
    for aspect, group in parts.items():
        outline[aspect], details[aspect] = [], []
        for part in group:
            outline[aspect].append(getattr(part, "stored_name", type(part).__name__))
            for name, value in sorted(_settings(part).items()):
                if name[0] != "_":
                    marks = outline if _is_in_outline(name, value) else details
                    marks[aspect] += [name, *_described(value, domain)]
    return Identity(outline, details)
