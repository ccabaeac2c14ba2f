"""The Pyomo solver plugin: its options, the run of one solve, and results in the classic and the new style."""
