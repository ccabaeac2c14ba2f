"""The search for an optimum: its phases, the tree, branching, heuristics, and the list of all plugins."""
