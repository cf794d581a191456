"""A caller's functions and data as a compiled program: reused, spread over devices, watched."""
