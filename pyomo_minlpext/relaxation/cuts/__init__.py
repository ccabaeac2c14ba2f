"""Cutting planes: the separators for convex rows, disjunctions, atoms and integrality, and the cut pool."""
