"""A seeded population of inverse problems, on which `accuracy.py` judges `invert`."""
