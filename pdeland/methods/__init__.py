"""The Landweber loop, its steps and its stops."""
