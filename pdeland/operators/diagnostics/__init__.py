"""Tests of an operator's derivative and adjoint."""
