"""Reading and fetching data sets."""
