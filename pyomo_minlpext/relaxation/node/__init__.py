"""The relaxation of a node: its domain, the LP with its cuts, and the convex NLP."""
