"""The LP, MILP and local NLP subsolvers, behind one small protocol per kind."""
