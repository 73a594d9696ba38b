"""The subspace step: a Bregman projection onto the half-spaces of the last few iterates."""

from typing import Self

from pdeland.errors import require_count
from pdeland.methods.iterate import Iterate, Setting
from pdeland.methods.steps import AdaptiveStep, Move
from pdeland.spaces.saved import Saved

import numpy as np
from mpi4py import MPI

# A projection that moves x this many times further than the newest half-space alone asks for
# comes from half-spaces that barely meet.
_LONGEST_STRIDE = 1e3
_WORST_GROWTH = 3.0


class SubspaceStep(AdaptiveStep):
    """The default step, sequential subspace optimisation.

    Each iterate proves that the solution lies in a half-space. Rule 3 steps towards the newest;
    this rule projects onto the intersection of the last few, at no extra PDE solve. If they do
    not meet, because η or δ is too small, it forgets them and takes a step of Rule 3.

    Args:
        memory: How many half-spaces to keep.
    """

    accuracy = 1e-6
    patience = 40

    def __init__(self, memory: int = 10) -> None:
        super().__init__(gamma=1.0)
        self.capacity = require_count("memory", memory)

    def bind(self, setting: Setting) -> Self:
        bound = super().bind(setting)
        # Half-space j is ⟨rowⱼ, x⟩ ≤ limitⱼ, where rowⱼ = gⱼ/normⱼ. A norm of 0 marks a free slot.
        bound._rows = np.zeros((self.capacity, setting.penalty.space.size))
        bound._limits, bound._norms = np.zeros((2, self.capacity))
        bound._count = np.zeros(1)
        return bound

    _rows: np.ndarray
    _limits: np.ndarray
    _norms: np.ndarray
    _count: np.ndarray

    def forget(self) -> None:
        self._count[0] = 0

    def accepts(self, residual_norm: float, start_residual_norm: float) -> bool:
        return residual_norm <= _WORST_GROWTH * start_residual_norm

    def advance(self, iterate: Iterate) -> Move:
        if iterate.is_fitted or iterate.gradient_norm == 0:
            return super().advance(iterate)
        penalty, x = self.setting.penalty, iterate.array
        space, slot = penalty.space, int(self._count[0]) % self.capacity
        self._count += 1
        used = min(int(self._count[0]), self.capacity)
        rows, depth = self._rows[:used], iterate.margin / iterate.gradient_norm
        np.divide(iterate.gradient, iterate.gradient_norm, out=rows[slot])
        heights = space.dots(rows, x)
        self._limits[slot], self._norms[slot] = heights[slot] - depth, iterate.gradient_norm
        violations = heights - self._limits[:used]
        violations[slot] = depth
        point = penalty.project(iterate.xi, x, rows, violations)
        # Twice the Bregman distance that x moves, at most.
        if (
            point is None
            or space.dot(point.xi - iterate.xi, point.x - x) > (_LONGEST_STRIDE * depth) ** 2
        ):
            self.forget()
            return super().advance(iterate)
        return Move(point.xi, point.x, float(np.sum(point.multipliers / self._norms[:used])))

    def memory(self) -> dict[str, Saved]:
        space = self.setting.penalty.space
        whole = {"limits": self._limits, "norms": self._norms, "count": self._count}
        return {"rows": Saved(self._rows, space.positions, space.comm)} | {
            name: Saved(values, np.arange(len(values)), MPI.COMM_SELF)
            for name, values in whole.items()
        }
