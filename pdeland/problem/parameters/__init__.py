"""The unknowns that a problem file declares."""
