"""Saving a run so that it can resume, also when a signal ends it."""
