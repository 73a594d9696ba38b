"""Meshes from files and boxes, with named boundaries and regions, and fields stored on them."""

from pdeland.io.meshes.box import box_mesh
from pdeland.io.meshes.domain import Domain
from pdeland.io.meshes.fields import evaluate_field_file
from pdeland.io.meshes.reading import read_mesh

__all__ = ["Domain", "box_mesh", "evaluate_field_file", "read_mesh"]
