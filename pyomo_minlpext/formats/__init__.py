"""Reads .nl and .osil files into Pyomo models, and writes AMPL's .sol files."""
