"""The paper's experiments and the project's benchmarks: `python -m experiments --help`."""
