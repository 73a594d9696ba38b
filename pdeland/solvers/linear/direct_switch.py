"""Deciding when one matrix has had so many solves by multigrid that it is worth factorising."""

from pdeland.solvers.linear.cost_model import CostModel


class DirectSolveSwitch:
    """Factorises once the savings that were missed, and those in sight, would pay for it.

    However many solves are to come, that costs at most about twice the best choice.

    Attributes:
        is_taken: Whether the present matrix is to be factorised.
        is_current: Whether those factors are of the present matrix.
    """

    # Whoever brings a block of right-hand sides usually brings more.
    BLOCKS_EXPECTED = 3

    def __init__(self, costs: CostModel) -> None:
        self._costs, self._is_closed = costs, False
        self.restart()

    def restart(self) -> None:
        """Take note of a new matrix."""
        self.is_taken = self.is_current = False
        self._missed = self._last = self._last_inexact = 0.0

    def close(self) -> None:
        """Stay with multigrid from now on."""
        self.is_taken, self._is_closed = False, True

    def record(self, cycles: int, *, is_tight: bool) -> None:
        """Count one solve by multigrid."""
        self._last = cycles * self._costs.cycle
        if not is_tight:
            self._last_inexact = self._last
        self._missed = max(self._missed + self._last - self._costs.substituting("pivoted"), 0.0)
        self._decide(self._missed)

    def serves(self, *, is_tight: bool) -> bool:
        """Tell whether to use the factors for one solve. A cycle or two cost less than they do."""
        return self.is_taken and (
            is_tight or self._last_inexact > self._costs.substituting("pivoted")
        )

    def consider(self, count: int) -> bool:
        """Tell whether to use the factors for so many more solves like the last."""
        if count == 1 or not self._last:
            return False
        saving = count * self._last - self._costs.substituting("pivoted", count)
        self._decide(self._missed + self.BLOCKS_EXPECTED * saving)
        return self.is_taken

    def _decide(self, savings: float) -> None:
        self.is_taken |= not self._is_closed and savings > self._costs.factorising("pivoted")
