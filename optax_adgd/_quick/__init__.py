"""Stage one of a default solve: lean steps and a plain verdict, on NumPy or JAX arrays."""
