"""A simplex method for the nodes' LPs. Its results are checked by the caller, and HiGHS takes over if it fails."""
