"""Reformulations from the user's problem to the one that is searched, and the structure found in it."""
