"""Linear solves with a matrix and its transpose, and the choice of their method."""
