"""Measurements at points, from tables, fields on a mesh and images."""

from pdeland.readings.checking import Readings
from pdeland.readings.point_readings import read_readings

__all__ = ["Readings", "read_readings"]
