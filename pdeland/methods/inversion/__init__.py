"""`invert`: from the iteration to the posterior."""
