"""What bounds a node: its LP and domain, the cuts, conflict analysis, and subproblems over the LP."""
