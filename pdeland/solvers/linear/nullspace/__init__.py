"""Singular matrices: finding their null vectors, and solving with them."""
