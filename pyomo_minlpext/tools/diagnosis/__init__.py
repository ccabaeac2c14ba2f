"""Facts about a problem that reports show: an infeasible subset, the duals of a solution, and valid big-M values."""
