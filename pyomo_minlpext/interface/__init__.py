"""All that faces Pyomo: the solver plugin, the transformations, the reports, and the reading of a model."""
