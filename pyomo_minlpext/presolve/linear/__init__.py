"""Linear presolve, after Achterberg, Bixby, Gu, Rothberg and Weninger, "Presolve reductions in mixed integer
programming". It works on the linear terms of all rows, and leaves nonlinear terms alone but for substitutions.
"""
