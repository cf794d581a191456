"""Trees, norms and scalars: the only place that knows the habits of XLA."""
