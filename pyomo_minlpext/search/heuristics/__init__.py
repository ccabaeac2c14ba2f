"""Ways to find feasible points. None of them proves anything."""
