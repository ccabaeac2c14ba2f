"""Our dual active-set method for convex QPs, on the dense inverse of their KKT matrix."""
