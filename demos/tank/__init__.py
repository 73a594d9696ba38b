"""The water tank of the Kuopio Tomography Challenge 2023, for `demos/tomography.py`."""
