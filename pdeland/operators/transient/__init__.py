"""The operator of a time-dependent PDE."""
