"""Getting a caller's functions and data into a compiled program, and reusing that program."""
