"""The operator of a stationary PDE."""
