"""Helpers around a training loop: sweeps, diagnosis and Flax linen."""
