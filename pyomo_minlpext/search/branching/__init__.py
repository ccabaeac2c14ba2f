"""Branching rules: on which variable or selection to split a node, and where."""
