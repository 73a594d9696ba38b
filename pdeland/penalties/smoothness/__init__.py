"""Sobolev penalties, and the active set method for their bounds."""
