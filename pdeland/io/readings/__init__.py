"""Measurements at points, from tables and from fields on a mesh."""

from pdeland.io.readings.reading import Readings, read_readings

__all__ = ["Readings", "read_readings"]
