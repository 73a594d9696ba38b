"""A problem's readings and their noise, measured or simulated."""
