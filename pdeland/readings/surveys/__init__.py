"""Geoelectric surveys: electrodes, and readings with four of them at a time."""

from pdeland.readings.surveys.survey import Survey
from pdeland.readings.surveys.survey_reader import read_survey

__all__ = ["Survey", "read_survey"]
