"""Where Newton's method starts, so that the user's state decides among several solutions."""

from collections.abc import Callable
from contextlib import suppress

from pdeland.errors import SolverError
from pdeland.solvers.forms.state import State
from pdeland.solvers.nonlinear.newton import SolvedState
from pdeland.spaces.base import Array
from pdeland.spaces.collective import on_any_rank

import numpy as np

# Two solutions count as neighbours if they differ by less than this share of their distance from
# the user's start. Those on different branches are about as far from each other as from it.
_NEAR = 0.2


class NewtonInitialGuess:
    """Solves from the user's state, or from the last solution while that is safe.

    An iteration may start from the last solution, which is much faster, for as long as its
    solutions stay near one that was found from the user's state.
    """

    def __init__(self, state: State) -> None:
        self._state, self._start = state, np.zeros(state.size)
        self._last: SolvedState | None = None
        self._anchor, self._is_settled = self._start, False
        self._has_branches = False

    def solve(self, solve_from: Callable[[Array], SolvedState], *, warm: bool) -> SolvedState:
        """Return the solution. With `warm`, it may be found from the last one."""
        state = self._state
        start = state.owned([function.x.array for function in state.functions])
        if on_any_rank(state.comm, not np.array_equal(start, self._start)):
            self._start, self._last = start, None
        last, continued = self._last, None
        if warm and last and self._is_settled and not self._has_branches:
            with suppress(SolverError):
                continued = solve_from(last.linearized)
            if continued and self._is_near(continued.state, self._anchor):
                self._last = continued
                return continued
        try:
            solution = solve_from(start)
        except SolverError:
            if last is None:
                raise
            # The user's state leads to no solution, so it has no branch to decide.
            solution = continued or solve_from(last.linearized)
        self._has_branches |= bool(continued and not self._is_near(solution.state, continued.state))
        self._is_settled = bool(warm and last and self._is_near(solution.state, last.state))
        self._last, self._anchor = solution, solution.state
        return solution

    def _is_near(self, a: Array, b: Array) -> bool:
        # Dirichlet values say nothing of the branch, and would make the start look far away.
        gap, reach = (self._state.norm(self._state.freed(a - other)) for other in (b, self._start))
        return gap <= _NEAR * reach
