"""A dense simplex method for small LPs. Its results are checked by the caller, and HiGHS takes over if it fails."""
