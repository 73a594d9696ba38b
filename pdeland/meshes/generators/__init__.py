"""Meshes from a few numbers: boxes, tanks, trunks and the ground."""
