"""Lazy clause generation: a search that learns from each conflict, for problems whose relaxation says little."""
