"""Assembly and PETSc solves."""
