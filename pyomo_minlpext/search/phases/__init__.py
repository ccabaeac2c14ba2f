"""The course of one solve: presolve, the root node, and then branch and cut or MILP master problems."""
