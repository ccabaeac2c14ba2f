"""The problem as data: variables, rows, one expression graph, and what can be proved about it."""
