"""Translates a Pyomo model into a ``Problem``, and points and expressions back into Pyomo's terms."""
