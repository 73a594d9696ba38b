"""`kind = "tomography"`."""

from pdeland.problem.kinds.tomography.kind import KIND

__all__ = ["KIND"]
