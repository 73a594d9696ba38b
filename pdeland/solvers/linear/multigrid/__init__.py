"""The levels of multigrid."""
