"""A branch-and-bound search of its own for dense quadratic programs, on the semidefinite relaxation."""
