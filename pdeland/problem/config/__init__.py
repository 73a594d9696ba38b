"""A problem file's text, its keys, and their checked values."""
