"""The algorithms: the ESH master loop, and branch and cut."""
