"""Linear inequalities that separate a point from the convex rows and from the disjunctions."""
