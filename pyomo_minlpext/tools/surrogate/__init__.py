"""Surrogate duality: dual bounds from relaxations in which K weighted sums replace the nonlinear constraints.

For the problem min f(x) over x in X with g(x) <= 0, and weights λ¹, ..., λᴷ >= 0, the surrogate relaxation is

    S(λ) = min {f(x) : x in X, λᵏ·g(x) <= 0 for k = 1, ..., K}.

Each sum λᵏ·g is an *aggregation*. S(λ) is a lower bound for any weights, and the surrogate dual is its supremum.

The source is Müller, Muñoz, Gasse, Gleixner, Lodi and Serrano, "On Generalized Surrogate Duality in Mixed-Integer
Nonlinear Programming" (2021). The modules here call it the paper, and use its numbers for algorithms and formulas.
"""
