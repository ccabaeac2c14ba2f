"""Continuous nonconvex models: trained networks, fits, and power flow."""

import numpy as np
import pyomo.environ as pyo

ACTIVATIONS = {
    "softplus": lambda z: pyo.log(1 + pyo.exp(z)),
    "sigmoid": lambda z: 1 / (1 + pyo.exp(-z)),
    "tanh": lambda z: (pyo.exp(z) - pyo.exp(-z)) / (pyo.exp(z) + pyo.exp(-z)),
    "swish": lambda z: z / (1 + pyo.exp(-z)),
    "gelu": lambda z: 0.5 * z * (1 + pyo.tanh(0.7979 * (z + 0.044715 * z**3))),
}


def smooth_network(activation, inputs, width, depth, seed, nested=True):
    """The least output of a network on a box: as one expression, or with two variables for each neuron."""
    rng = np.random.default_rng(seed)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(inputs), bounds=(-2, 2))
    m.neurons = pyo.VarList()
    m.definitions = pyo.ConstraintList()

    def named(expression):
        if nested:
            return expression
        variable = m.neurons.add()
        m.definitions.add(variable == expression)
        return variable

    def weighted_sum(values):
        weights = 1.5 * rng.normal(size=len(values)) / len(values) ** 0.5
        return 0.5 * rng.normal() + sum(w * v for w, v in zip(weights.tolist(), values))

    values = list(m.x.values())
    for _ in range(depth):
        values = [named(ACTIVATIONS[activation](named(weighted_sum(values)))) for _ in range(width)]
    m.cost = pyo.Objective(expr=weighted_sum(values))
    return m
