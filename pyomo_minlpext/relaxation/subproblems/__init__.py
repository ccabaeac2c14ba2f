"""Methods that optimise other objectives over the relaxation: OBBT, and the subproblems of cut strengthening."""
