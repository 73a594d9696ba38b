"""Strongly convex penalties R and their mirror maps."""
