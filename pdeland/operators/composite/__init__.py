"""Operators that are made from others."""
