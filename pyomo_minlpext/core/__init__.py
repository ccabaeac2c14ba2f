"""What everything stands on: the problem as data, propagation, limits, workers and compiled kernels."""
