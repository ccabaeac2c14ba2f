"""The Pyomo plugin: options, and results in the classic and the new style."""
