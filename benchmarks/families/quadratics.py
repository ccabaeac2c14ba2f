"""Convex quadratic objectives with discrete decisions: regression, lattices, portfolios and control."""

import numpy as np
import pyomo.environ as pyo
from pyomo.gdp import Disjunction


def _dot(coefficients, variables):
    return pyo.quicksum(a * x for a, x in zip(coefficients.tolist(), variables))


def _regression_data(rng, features, informative, samples):
    """Correlated features, and a noisy response to a few of them."""
    data = rng.normal(size=(samples, features)) + 0.7 * rng.normal(size=(samples, 1))
    truth = np.zeros(features)
    truth[rng.choice(features, informative, replace=False)] = rng.choice([-1, 1], informative)
    return data, data @ (truth * rng.uniform(0.3, 1.2, features)) + rng.normal(size=samples)


def subset_selection(features, chosen, seed):
    """Least squares on at most ``chosen`` features, with big-M rows and a variable for each residual."""
    data, response = _regression_data(np.random.default_rng(seed), features, chosen + 3, 3 * features)

    m = pyo.ConcreteModel()
    m.weight = pyo.Var(range(features), bounds=(-4, 4))
    m.used = pyo.Var(range(features), domain=pyo.Binary)
    m.residual = pyo.Var(range(len(data)))
    m.link = pyo.Constraint(range(features), [-1, 1], rule=lambda m, j, sign: sign * m.weight[j] <= 4 * m.used[j])
    m.few = pyo.Constraint(expr=sum(m.used.values()) <= chosen)

    @m.Constraint(range(len(data)))
    def fit(m, i):
        return m.residual[i] == response.item(i) - _dot(data[i], m.weight.values())

    m.cost = pyo.Objective(expr=sum(r**2 for r in m.residual.values()))
    return m


def priced_features(features, seed):
    """Ridge regression with a price for each feature, which a disjunction takes or leaves out."""
    data, response = _regression_data(np.random.default_rng(seed), features, features // 3, 2 * features)

    m = pyo.ConcreteModel()
    m.weight = pyo.Var(range(features), bounds=(-4, 4))
    m.taken = Disjunction(range(features), rule=lambda m, j: [[m.weight[j] <= 4], [m.weight[j] == 0]])
    misfit = sum((_dot(row, m.weight.values()) - y) ** 2 for row, y in zip(data, response.tolist()))
    count = sum(each.disjuncts[0].binary_indicator_var for each in m.taken.values())
    m.cost = pyo.Objective(expr=misfit + sum(w**2 for w in m.weight.values()) + 4 * count)
    return m


def integer_least_squares(size, seed):
    """The point of a lattice that is nearest to a noisy signal, as in a receiver with several antennas."""
    rng = np.random.default_rng(seed)
    channel = rng.normal(size=(size + size // 4, size))
    received = channel @ rng.uniform(-3, 3, size) + rng.normal(size=len(channel))

    m = pyo.ConcreteModel()
    m.sent = pyo.Var(range(size), domain=pyo.Integers, bounds=(-5, 5))
    m.cost = pyo.Objective(expr=sum((_dot(a, m.sent.values()) - y) ** 2 for a, y in zip(channel, received.tolist())))
    return m


def index_tracking(assets, held, seed):
    """A few assets that follow an index most closely. Each is left out, or bought above a threshold."""
    rng = np.random.default_rng(seed)
    loadings = 0.08 * rng.normal(size=(assets, 4)) + [0.12, 0, 0, 0]
    covariance = loadings @ loadings.T + np.diag(rng.uniform(0.01, 0.05, assets))
    index = rng.dirichlet(np.full(assets, 2.0)).tolist()

    m = pyo.ConcreteModel()
    m.share = pyo.Var(range(assets), bounds=(0, 0.4))
    m.bought = Disjunction(range(assets), rule=lambda m, j: [[m.share[j] >= 0.03], [m.share[j] == 0]])
    m.few = pyo.Constraint(expr=sum(each.disjuncts[0].binary_indicator_var for each in m.bought.values()) <= held)
    m.whole = pyo.Constraint(expr=sum(m.share.values()) == 1)
    excess = [x - share for x, share in zip(m.share.values(), index)]
    m.cost = pyo.Objective(expr=1e4 * sum(x * _dot(row, excess) for x, row in zip(excess, covariance)))
    return m


def thrusters(steps, seed):
    """Predictive control of two coupled masses, with thrusters that are off or fire above a least force."""
    rng = np.random.default_rng(seed)
    motion = np.eye(4) + 0.3 * np.array([[0, 0, 1, 0], [0, 0, 0, 1], [-1.5, 0.5, -0.2, 0], [0.5, -1, 0, -0.2]])
    push = 0.3 * np.eye(4)[:, 2:]

    m = pyo.ConcreteModel()
    m.state = pyo.Var(range(steps + 1), range(4), bounds=(-10, 10))
    m.force = pyo.Var(range(steps), range(2), bounds=(-2, 2))
    for i in range(4):
        m.state[0, i].fix(rng.uniform(-2, 2))

    @m.Constraint(range(steps), range(4))
    def moves(m, t, i):
        return m.state[t + 1, i] == _dot(motion[i], m.state[t, :]) + _dot(push[i], m.force[t, :])

    @m.Disjunction(range(steps), range(2))
    def fires(m, t, k):
        return [[m.force[t, k] <= -0.8], [m.force[t, k] == 0], [m.force[t, k] >= 0.8]]

    m.cost = pyo.Objective(expr=sum(x**2 for x in m.state.values()) + 0.5 * sum(u**2 for u in m.force.values()))
    return m


def switched_system(steps, seed):
    """Predictive control of a piecewise affine system, which turns one way or the other by the sign of a state."""
    rng = np.random.default_rng(seed)
    target = rng.uniform(-1.5, 1.5, (steps + 1, 2)).tolist()
    turns = [0.9 * np.array([[np.cos(a), -np.sin(a)], [np.sin(a), np.cos(a)]]) for a in (1.05, -1.05)]

    m = pyo.ConcreteModel()
    m.state = pyo.Var(range(steps + 1), range(2), bounds=(-5, 5))
    m.input = pyo.Var(range(steps), bounds=(-1, 1))
    for i in range(2):
        m.state[0, i].fix(rng.uniform(-2, 2))

    @m.Disjunction(range(steps))
    def mode(m, t):
        return [
            [sign * m.state[t, 0] >= 0]
            + [m.state[t + 1, i] == _dot(turn[i], m.state[t, :]) + i * m.input[t] for i in range(2)]
            for sign, turn in zip((1, -1), turns)
        ]

    misses = sum((x - target[t][i]) ** 2 for (t, i), x in m.state.items())
    m.cost = pyo.Objective(expr=misses + 0.1 * sum(u**2 for u in m.input.values()))
    return m
