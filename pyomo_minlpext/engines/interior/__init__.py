"""Our interior-point method for small NLPs, on which a step of Ipopt costs a millisecond whatever the size."""
