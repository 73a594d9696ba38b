"""The subspace step: a Bregman projection onto the half-spaces of earlier iterates."""

from typing import Self

from pdeland.errors import require_count
from pdeland.methods.iterate import Iterate, Setting
from pdeland.methods.steps import AdaptiveStep, Move, Outcome
from pdeland.penalties.half_spaces import HalfSpaces
from pdeland.spaces.base import Array
from pdeland.spaces.saved import Saved

import numpy as np
from mpi4py import MPI

# A projection that moves x this many times further than the newest half-space alone asks for
# comes from half-spaces that barely meet.
_LONGEST_STRIDE = 1e3
# A step is taken back if it leaves this many times the residual of the start, or if its
# nonlinearity is this many times η.
_WORST_GROWTH = 3.0
_WORST_NONLINEARITY = 2.5
_LEAST_ETA = 0.04
_LARGE_UNKNOWN = 100_000
# While the nonlinearity is above η, the half-spaces are cut less deep, down to this fraction.
_LEAST_DEPTH = 0.05
# A half-space from far away can cut the solution off for good. So a nonlinear run drops one when
# the residual has since fallen by the first factor, or by the second once a step was damped.
_STALE_RESIDUAL = (5.0, 2.0)


class SubspaceStep(AdaptiveStep):
    """The default step, sequential subspace optimisation.

    Each iterate proves that the solution lies in a half-space. Rule 3 steps towards the newest;
    this rule projects onto the intersection of several, at no extra PDE solve. If they do not
    meet, because η or δ is too small, it forgets them and takes a step of Rule 3. Where F
    proves less linear than η says, it shortens its steps until that has passed.

    Args:
        memory: How many half-spaces to keep. Each stores one vector.
    """

    patience = 100
    _half_spaces: HalfSpaces
    _depths: Array  # The fraction of the margin that a half-space takes, and its lowest so far.

    def __init__(self, memory: int = 20) -> None:
        super().__init__(gamma=1.0)
        self.capacity = require_count("memory", memory)

    def bind(self, setting: Setting) -> Self:
        bound = super().bind(setting)
        bound._half_spaces = HalfSpaces(setting.penalty.space, self.capacity)
        bound._depths = np.ones(2)
        # 1e-3 keeps the counts and the errors. More digits, while they are cheap, make runs on
        # different numbers of ranks agree more closely.
        bound.accuracy = 1e-6 if setting.penalty.space.dimension < _LARGE_UNKNOWN else 1e-3
        return bound

    def forget(self) -> None:
        self._half_spaces.clear()

    def accepts(self, outcome: Outcome) -> bool:
        excess = outcome.nonlinearity() / max(self.setting.eta, _LEAST_ETA)
        change = 0.5 if excess > 1 else 1.5 if excess < 0.25 else 1.0
        depth = np.clip(change * self._depths[0], _LEAST_DEPTH, 1)
        self._depths[:] = depth, min(depth, self._depths[1])
        return outcome.growth <= _WORST_GROWTH and excess <= _WORST_NONLINEARITY

    def advance(self, iterate: Iterate) -> Move:
        if iterate.is_fitted or iterate.gradient_norm == 0:
            return super().advance(iterate)
        penalty, x, known = self.setting.penalty, iterate.array, self._half_spaces
        depth = self._depths[0] * iterate.margin / iterate.gradient_norm
        residual = iterate.residual_norm
        if self.setting.eta > 0:
            known.drop_above(_STALE_RESIDUAL[int(self._depths[1] < 1)] * residual)
        violations = known.add(iterate.gradient, iterate.gradient_norm, x, depth, residual)
        point = penalty.project(iterate.xi, x, known, violations)
        # This product is the squared length of the move, in the penalty's own geometry.
        if (
            point is None
            or penalty.space.dot(point.xi - iterate.xi, point.x - x)
            > (_LONGEST_STRIDE * depth) ** 2
        ):
            self.forget()
            return super().advance(iterate)
        return Move(point.xi, point.x, float(np.sum(point.multipliers / known.norms)))

    def memory(self) -> dict[str, Saved]:
        depths = Saved(self._depths, np.arange(2), MPI.COMM_SELF)
        return self._half_spaces.memory() | {"depths": depths}
