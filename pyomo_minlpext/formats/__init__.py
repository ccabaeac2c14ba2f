"""Model files in, and solution files out."""
