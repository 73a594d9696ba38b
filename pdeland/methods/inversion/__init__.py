"""`invert`, and how it chooses its prior."""
