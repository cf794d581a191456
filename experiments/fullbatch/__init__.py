"""The paper's full-batch experiments."""
