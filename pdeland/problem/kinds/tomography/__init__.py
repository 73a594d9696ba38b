"""`kind = "tomography"`."""

from pdeland.problem.kinds.tomography.kind import TomographyKind

__all__ = ["TomographyKind"]
