"""Total variation, and the dual solver of its mirror map."""
