"""Finds the permutations of the variables that leave a problem as it is, and breaks that symmetry."""
