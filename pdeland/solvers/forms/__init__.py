"""UFL analysis: a form's terms, blocks, measures and inputs, and the entries of its state."""
