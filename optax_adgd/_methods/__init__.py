"""The Optax transformations, one to a file."""
