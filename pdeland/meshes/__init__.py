"""Meshes from files and boxes, with named boundaries and regions, and fields stored on them."""

from pdeland.meshes.domain import Domain
from pdeland.meshes.generators.box import box_mesh
from pdeland.meshes.loading.mesh_reader import read_mesh
from pdeland.meshes.loading.stored_fields import evaluate_field_file

__all__ = ["Domain", "box_mesh", "evaluate_field_file", "read_mesh"]
