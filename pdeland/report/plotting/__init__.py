"""Drawing fields and histories with Matplotlib."""
