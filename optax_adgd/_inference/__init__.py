"""What the data say about a solution: its standard errors."""
