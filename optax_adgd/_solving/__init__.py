"""Running any transformation to convergence."""
