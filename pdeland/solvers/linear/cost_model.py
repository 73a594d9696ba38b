"""Choosing between multigrid and a factorisation, from sizes alone, so that runs repeat exactly.

Costs are rough nanoseconds on one core, fitted to P1 diffusion on squares of 3,000 to 250,000
nodes and cubes of 3,000 to 30,000. Only their ratios matter.
"""

import math
from typing import Literal

from pdeland.solvers.forms.state import State

from petsc4py import PETSc

# "factor" is PETSc's own factorisation: quick on small matrices, but without pivoting.
type Method = Literal["multigrid", "factor", "pivoted"]


class CostModel:
    """The estimated work of each method for one matrix."""

    SMALL_SIZE = 1000  # Up to here a factorisation costs less than setting up multigrid.
    MANY_SOLVES = 12  # Fewer solves with one matrix are inexact, and take only a cycle or two.
    USUAL_CYCLES = 6  # Between the cycles of an inexact solve and those of a tight one.
    MOST_ENTRIES = 100_000_000  # Of a factor, on each rank: about 1.5 GB with its workspace.
    # Below this many entries in the factor, each rank factorises the whole matrix faster than the
    # ranks together, whose solves wait for many small messages.
    MOST_REPLICATED = 3_000_000

    def __init__(self, matrix: PETSc.Mat, state: State) -> None:
        self._state, self._size = state, max(state.global_size, 2)
        self._dimension = max(layout.space.mesh.topology.dim for layout in state.layouts)
        nonzeros = matrix.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"]
        fill = {1: 1.0, 2: 0.5 * math.log2(self._size), 3: 0.65 * self._size ** (1 / 3)}
        self._entries = nonzeros * fill.get(self._dimension, 1.0)
        self.replicates = state.comm.size > 1 and self._entries <= self.MOST_REPLICATED
        self._ranks = 1 if self.replicates else state.comm.size
        self.cycle = 10 * nonzeros / state.comm.size + 50_000

    def factorising(self, method: Method) -> float:
        """Return the cost of a factorisation, which is infinite if it does not fit."""
        entries = self._entries
        if entries > self.MOST_ENTRIES * self._ranks or (method == "factor" and self._ranks > 1):
            return math.inf
        operations = entries**2 / self._size
        if method == "factor":
            return 10 * entries + 3 * operations
        return (50 * entries + 0.3 * operations) / self._ranks + 1e6

    def substituting(self, method: Method, count: int = 1) -> float:
        """Return the cost of solving for `count` right-hand sides at once, with the factors."""
        if method == "factor":
            return count * (3 * self._entries + 20_000)
        # MUMPS pays for walking its tree once for a block of right-hand sides.
        once, each = 2 * self._entries + 200 * self._size, 0.5 * self._entries + 60 * self._size
        return (once + count * each) / self._ranks + 100_000

    def _best_factorisation(self, solves: int) -> tuple[float, Method]:
        methods: tuple[Method, ...] = "factor", "pivoted"
        return min((self.factorising(m) + solves * self.substituting(m), m) for m in methods)

    def methods(self, solves: int) -> list[Method]:
        """Return the methods to try, in order, for so many solves with each matrix."""
        cost, direct = self._best_factorisation(solves)
        many = solves >= self.MANY_SOLVES
        first: Method = "multigrid"
        if not self._state.is_one_field:
            first = direct if many and cost < math.inf else "pivoted"
        elif self._dimension == 1 or self._size <= self.SMALL_SIZE:
            first = "factor" if self._ranks == 1 else "pivoted"
        elif many and cost < solves * self.USUAL_CYCLES * self.cycle:
            first = direct
        return [first] if first == "pivoted" else [first, "pivoted"]
