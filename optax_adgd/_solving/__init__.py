"""The loop, its rounds, batches, and the ``Solution``."""
