"""Scales for several unknowns, such that the data responds to each alike, whatever its unit."""

from collections.abc import Sequence
from contextlib import suppress

from pdeland.errors import InputError, SolverError
from pdeland.penalties.base import LinearisedMisfit, MisfitFunction, Penalty
from pdeland.spaces.base import Array, ArrayMap, Space

import numpy as np

# A fixed count gives the same scales on every run. Their second digit does not matter.
_POWER_ITERATIONS = 4
# An unknown is asleep at the start if a step in another raises its effect by more than this, as a
# conductivity is while the source is zero.
_AWAKENING = 100.0
# A trial step in a sleeping unknown is huge, and changes the residual by rounding alone.
_HELPFUL = 0.999


def power_iteration[X, Y](
    derivative: ArrayMap,
    adjoint: ArrayMap,
    domain: Space[X],
    codomain: Space[Y],
    penalty: Penalty,
    most_steps: int,
    least_gain: float | None = None,
) -> float:
    """Estimate a map's norm from below, with the penalty's norm in its domain."""
    gradient, norm = 1 + domain.random(np.random.default_rng(0)), 0.0
    for _ in range(most_steps):
        image = derivative(penalty.steepest(gradient))
        if not (size := codomain.norm(image)):
            return 0.0
        gradient = adjoint(image / size)
        previous, norm = norm, penalty.dual_norm(gradient)
        if least_gain is not None and norm <= previous * (1 + least_gain):
            break
    return norm


class Balance:
    """Probes the data's response to each of several unknowns, near the start.

    Args:
        misfit: The operator and its data.
        parts: The bound penalty of each unknown.
        spans: Where each stands in an array form.
        x: The start.
    """

    def __init__(
        self, misfit: MisfitFunction, parts: Sequence[Penalty], spans: Sequence[slice], x: Array
    ) -> None:
        self._evaluate, self._parts, self._spans, self._x = misfit.evaluate, parts, spans, x

    def _alone(self, i: int, values: Array) -> Array:
        whole = np.zeros(len(self._x))
        whole[self._spans[i]] = values
        return whole

    def _sensitivity(self, at: LinearisedMisfit, i: int) -> float:
        """Estimate the norm of F′ on one unknown, in the norm of its penalty."""
        part, span = self._parts[i], self._spans[i]
        maps = (lambda h: at.derivative(self._alone(i, h))), (lambda w: at.adjoint(w)[span])
        return power_iteration(*maps, part.space, at.space, part, _POWER_ITERATIONS)

    def _trial(self, at: LinearisedMisfit, clip: ArrayMap) -> LinearisedMisfit:
        """Return the misfit after a short step in each unknown in turn, where that helps."""
        x = self._x
        for i, (part, span) in enumerate(zip(self._parts, self._spans, strict=True)):
            if not (slope := part.dual_norm(at.gradient[span])):
                continue
            direction = self._alone(i, part.steepest(at.gradient[span]))
            if response := at.space.norm(at.derivative(direction)):
                moved = clip(x - slope / response**2 / 2 * direction)
                with suppress(SolverError):
                    if (there := self._evaluate(moved)).norm < _HELPFUL * at.norm:
                        x, at = moved, there
        return at

    def measure(self, clip: ArrayMap) -> tuple[list[float], list[float]]:
        """Return each unknown's sensitivity, and the largest change that the data asks of it."""
        start = self._evaluate(self._x)
        trial = self._trial(start, clip) if len(self._parts) > 1 else start
        sensitivities, changes = [], []
        for i, (part, span) in enumerate(zip(self._parts, self._spans, strict=True)):
            at, sensitivity = start, self._sensitivity(start, i)
            later = 0.0 if trial is start else self._sensitivity(trial, i)
            if later > _AWAKENING * sensitivity:
                at, sensitivity = trial, later
            sensitivities.append(sensitivity)
            # The step along its gradient, or failing that any, that could account for the residual.
            gradient = at.gradient[span]
            shape = gradient if part.dual_norm(gradient) else np.ones(len(gradient))
            peak = part.space.largest(np.abs(part.steepest(shape)))
            changes.append(at.norm / sensitivity * peak if sensitivity and at.norm else 1.0)
        return sensitivities, changes


def scales_for(sensitivities: Sequence[float]) -> list[float]:
    """Return the scales at which every unknown has a sensitivity of 1."""
    if 0 in sensitivities:
        raise InputError(
            f"The data does not respond to unknown number {sensitivities.index(0) + 1} at the "
            "start, so it has no scale. Choose another start, or pass Separable(..., scales=...)."
        )
    return [1 / sensitivity for sensitivity in sensitivities]
