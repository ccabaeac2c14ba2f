"""The solver's methods as Pyomo transformations, for use with any solver."""
