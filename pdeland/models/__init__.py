"""Ready-made PDEs, one a file."""
