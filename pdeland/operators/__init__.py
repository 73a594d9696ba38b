"""Forward maps F, with their derivatives and adjoints."""
