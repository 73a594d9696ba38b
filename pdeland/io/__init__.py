"""Meshes, readings, problem files, results, checkpoints and the report."""
