"""Noticing a start that no step can leave, because the misfit's gradient is zero there."""

from collections.abc import Iterator
from dataclasses import replace

from pdeland.methods.misfit import Evaluation
from pdeland.methods.result import Result, Status
from pdeland.methods.run import Run
from pdeland.spaces.base import Array, Space
from pdeland.spaces.collective import on_any_rank
from pdeland.spaces.joint import ConstantSpace, JointSpace


def _named[X](space: Space[X], array: Array) -> Iterator[tuple[str, Array]]:
    """Yield each unknown's part of an array form, and a Constant's entry by entry. Collective."""
    parts = [("the unknown", space, array)]
    if isinstance(space, JointSpace):
        pairs = enumerate(zip(space.parts, space.split(array), strict=True))
        parts = [(f"the unknown at place {i} of the list", *pair) for i, pair in pairs]
    for name, own, part in parts:
        if isinstance(own, ConstantSpace) and own.shape:
            yield from ((f"entry {i} of {name}", x) for i, x in enumerate(own.whole(part).ravel()))
        else:
            yield name, part


def with_flat_start[X](result: Result[X], run: Run, x: Array, at: Evaluation) -> Result[X]:
    """Say so if an unknown never left such a start. `at` is the evaluation at the result x."""
    space = run.penalty.space
    if run.misfit.operator.is_linear or not at.norm:  # No other start would fit better.
        return result

    def vanishing(array: Array) -> set[str]:
        return {
            name for name, part in _named(space, array) if not on_any_rank(space.comm, part.any())
        }

    unmoved = vanishing(x - run.start[0])
    if not (flat := unmoved and unmoved & vanishing(at.gradient)):
        return result
    is_whole = flat == vanishing(0 * x)
    which = "the unknown" if is_whole else " and ".join(sorted(flat))
    cause = (
        f"the gradient in {which} is zero at its start, as that of x² is at 0, so no step can "
        "move it. Start it from another value: x0, or initial in a problem file. If that does not "
        "help, the readings do not depend on it: look for a missing load."
    )
    # Without a noise level, a stop takes whatever is left of the residual for noise.
    is_misled = is_whole and result.status == Status.CONVERGED and result.noise_level is None
    if result.status == Status.STALLED or is_misled:
        return replace(result, status=Status.STALLED, remarks=(), _obstacle=cause)
    return replace(result, remarks=(*result.remarks, f"But {cause}"))
