"""A call's arguments as a ``Problem``: objective, models, units and the rows of a batch."""
