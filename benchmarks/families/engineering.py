"""Continuous nonconvex models: trained networks, fits, and power flow."""

import cmath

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


def power_flow(buses, form, seed):
    """AC optimal power flow on a grid of two rows, by the injections at the buses.

    The ``form`` is "rectangular", "polar", or "phase" for the polar form with the admittances' angles.
    """
    rng = np.random.default_rng(seed)
    lines = [(i, i + 2) for i in range(buses - 2)] + [(i, i + 1) for i in range(0, buses - 1, 4)]
    admittance = np.zeros((buses, buses), complex)
    for i, j in lines:
        line = 1 / complex(rng.uniform(0.01, 0.06), rng.uniform(0.08, 0.25))
        admittance[[i, j, i, j], [i, j, j, i]] += line, line, -line, -line
    load = rng.uniform(0.1, 0.35, buses).tolist()
    plants = range(0, buses, 3)

    m = pyo.ConcreteModel()
    m.real = pyo.Var(plants, bounds=(0, 1.5))
    m.reactive = pyo.Var(plants, bounds=(-0.8, 0.8))
    m.balances = pyo.ConstraintList()
    if form == "rectangular":
        e = m.e = pyo.Var(range(buses), bounds=(0.6, 1.05), initialize=1)
        f = m.f = pyo.Var(range(buses), bounds=(-0.7, 0.7), initialize=0)
        m.voltages = pyo.Constraint(range(buses), rule=lambda m, i: (0.95**2, e[i] ** 2 + f[i] ** 2, 1.05**2))
        f[0].fix(0)
    else:
        v = m.v = pyo.Var(range(buses), bounds=(0.95, 1.05), initialize=1)
        angle = m.angle = pyo.Var(range(buses), bounds=(-0.7, 0.7), initialize=0)
        angle[0].fix(0)

    def injections(i):
        row = [(j, complex(y)) for j, y in enumerate(admittance[i]) if y]
        if form == "rectangular":
            a = sum(y.real * e[j] - y.imag * f[j] for j, y in row)
            b = sum(y.real * f[j] + y.imag * e[j] for j, y in row)
            return e[i] * a + f[i] * b, f[i] * a - e[i] * b
        cos, sin = pyo.cos, pyo.sin
        if form == "phase":
            terms = [(v[i] * v[j] * abs(y), angle[i] - angle[j] - cmath.phase(y)) for j, y in row]
            return sum(size * cos(u) for size, u in terms), sum(size * sin(u) for size, u in terms)
        terms = [(v[j], y, angle[i] - angle[j]) for j, y in row]
        return (
            v[i] * sum(w * (y.real * cos(u) + y.imag * sin(u)) for w, y, u in terms),
            v[i] * sum(w * (y.real * sin(u) - y.imag * cos(u)) for w, y, u in terms),
        )

    for i in range(buses):
        real, reactive = injections(i)
        m.balances.add(real == (m.real[i] if i in plants else 0) - load[i])
        m.balances.add(reactive == (m.reactive[i] if i in plants else 0) - 0.25 * load[i])
    m.cost = pyo.Objective(expr=sum(rng.uniform(2, 8) * p**2 + rng.uniform(15, 40) * p for p in m.real.values()))
    return m


#: For each curve: its formula, the parameters that made the data, and their bounds.
CURVES = {
    "decays": (
        lambda t, a, k, b, r: a * pyo.exp(-k * t) + b * pyo.exp(-r * t),
        (2.0, 2.5, 1.0, 0.4),
        [(0, 8), (1, 6), (0, 8), (0, 1)],
    ),
    "logistic": (
        lambda t, top, rate, middle: top / (1 + pyo.exp(-rate * (t - middle))),
        (3.0, 1.5, 3.0),
        [(0, 10), (0, 6), (0, 8)],
    ),
    "oscillation": (
        lambda t, a, k, frequency, phase: a * pyo.exp(-k * t) * pyo.sin(frequency * t + phase),
        (2.0, 0.3, 2.2, 0.7),
        [(0, 5), (0, 2), (0, 6), (-3, 3)],
    ),
    "peak": (
        lambda t, a, middle, width, base: a * pyo.exp(-(((t - middle) / width) ** 2)) + base,
        (2.0, 4.5, 0.8, 0.5),
        [(0, 5), (0, 8), (0.2, 4), (-2, 2)],
    ),
}


def curve_fit(curve, points, seed):
    """The least squares of a curve with a few parameters, on noisy data."""
    formula, truth, bounds = CURVES[curve]
    rng = np.random.default_rng(seed)
    data = [(t, formula(t, *truth) + 0.05 * rng.normal()) for t in np.linspace(0.05, 7, points).tolist()]
    m = pyo.ConcreteModel()
    m.p = pyo.Var(range(len(bounds)), bounds=lambda m, j: bounds[j])
    m.cost = pyo.Objective(expr=sum((formula(t, *m.p.values()) - y) ** 2 for t, y in data))
    return m
