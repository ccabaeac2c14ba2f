"""Learning from pruned nodes, after Berthold and Witzig, "Conflict Analysis for MINLP"."""
