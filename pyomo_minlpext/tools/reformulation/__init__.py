"""Cuts, bounds and big-M values in a problem's own variables, for the transformations to write into a model."""
