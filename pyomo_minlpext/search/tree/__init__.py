"""The branch-and-cut tree: its nodes, their order, and the work at each."""
