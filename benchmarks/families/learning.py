"""Optimisation over the inputs of predictors from machine learning."""

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr


def _leaves(rng, box, depth):
    """The boxes into which a random tree of this depth splits a box."""
    if depth == 0:
        return [box]
    feature = int(rng.integers(len(box)))
    low, high = box[feature]
    split = round(low + rng.uniform(0.25, 0.75) * (high - low), 3)
    halves = [box | {feature: side} for side in ((low, split - 0.001), (split, high))]
    return [leaf for half in halves for leaf in _leaves(rng, half, depth - 1)]


def tree_ensemble(trees, depth, features, seed):
    """The least prediction of boosted trees, for a recipe within a budget. Each tree is a disjunction of leaves."""
    rng = np.random.default_rng(seed)
    whole = dict.fromkeys(range(features), (0, 1))

    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(features), bounds=(0, 1))
    m.score = pyo.Var(range(trees), bounds=(-5, 5))

    @m.Disjunction(range(trees))
    def leaf(m, t):
        return [
            [m.x[f] >= low for f, (low, _) in box.items() if low > 0]
            + [m.x[f] <= high for f, (_, high) in box.items() if high < 1]
            + [m.score[t] == round(rng.uniform(-2, 2), 3)]
            for box in _leaves(rng, whole, depth)
        ]

    m.budget = pyo.Constraint(expr=sum(rng.uniform(0.5, 1.5) * x for x in m.x.values()) <= 0.45 * features)
    m.cost = pyo.Objective(expr=sum(m.score.values()))
    return m


def counterfactual(inputs, width, depth, seed):
    """The least change of an input, in the 1-norm, that lowers the score of a maxout network to that of another."""
    rng = np.random.default_rng(seed)
    samples = rng.uniform(-1, 1, (200, inputs))
    layers = []
    values = samples
    for _ in range(depth):
        weights = rng.normal(size=(width, 2, values.shape[1])) / values.shape[1] ** 0.5
        biases = 0.3 * rng.normal(size=(width, 2))
        layers.append((weights.tolist(), biases.tolist()))
        values = (np.einsum("upi,si->sup", weights, values) + biases).max(axis=2)
    last = rng.normal(size=width)
    scores = values @ last
    given = samples[scores.argmax()].tolist()

    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(inputs), bounds=(-1, 1))
    m.change = pyo.Var(range(inputs), bounds=(0, 2))
    m.unit = pyo.Var(range(depth), range(width))
    m.moved = pyo.Constraint(range(inputs), [-1, 1], rule=lambda m, i, sign: sign * (m.x[i] - given[i]) <= m.change[i])

    @m.Disjunction(range(depth), range(width))
    def larger(m, layer, u):
        below = list(m.unit[layer - 1, :] if layer else m.x.values())
        weights, biases = layers[layer]
        pieces = [b + sum(w * v for w, v in zip(row, below)) for row, b in zip(weights[u], biases[u])]
        lows, highs = zip(*map(compute_bounds_on_expr, pieces))
        m.unit[layer, u].bounds = max(lows), max(highs)
        return [[m.unit[layer, u] == a, a >= b] for a, b in (pieces, pieces[::-1])]

    m.flipped = pyo.Constraint(expr=sum(w * v for w, v in zip(last.tolist(), m.unit[depth - 1, :])) <= scores.min())
    m.cost = pyo.Objective(expr=sum(m.change.values()))
    return m
