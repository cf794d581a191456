"""Neural network experiments."""
