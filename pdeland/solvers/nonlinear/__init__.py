"""A residual and its Jacobian, and Newton's method for its root."""
