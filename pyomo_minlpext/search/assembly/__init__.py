"""The lists of presolvers, propagators, separators, heuristics and branching rules, and the code that connects them."""
