"""Random models whose optimum may lie at a jump or beside a pole, each against an oracle that needs no solver.

``python tests/support/boundary_models.py FIRST LAST [jumps] [poles]`` checks a range of seeds, and counts the answers
that are right, open and FALSE.
"""

import itertools
import math
import operator
import random
import sys
from fractions import Fraction
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from helpers import solve, violations
from long_runs import count_verdicts
from pyomo.gdp import Disjunction

COMPARISONS = [operator.le, operator.lt, operator.ge, operator.gt, operator.eq]


class Sample(NamedTuple):
    """A model, and the infimum of its objective: infinity if it is infeasible."""

    model: Any
    infimum: float


class Exact:
    """Pyomo's functions for rational numbers."""

    floor, ceil = math.floor, math.ceil

    @staticmethod
    def Expr_if(condition, then, otherwise):
        return then if condition else otherwise


def random_step(rng, argument, depth=1, slope=1):
    """A function of ``(x, y, library)`` that jumps where an ``argument()`` is a multiple of a half.

    With a ``slope`` of zero it is constant in between.
    """
    kind, inner, level = rng.randrange(4), argument(), rng.randint(-4, 8) / 2
    weight, other = rng.choice([-3, -1, 1, 2]), rng.randint(-4, 4)
    if kind < 2:
        return lambda x, y, library: weight * getattr(library, ["floor", "ceil"][kind])(inner(x, y))
    compare = rng.choice(COMPARISONS)
    is_nested = depth and rng.random() < 0.3
    then = random_step(rng, argument, 0, slope) if is_nested else lambda x, y, library: weight * x**slope
    return lambda x, y, library: library.Expr_if(compare(inner(x, y), level), then(x, y, library), other)


def continuous_jumps(rng):
    """A piecewise linear model in two variables, whose jumps, rows and bounds meet at multiples of a quarter.

    The infimum is the limit at such a point, from one of the directions along or between the lines through it. All the
    numbers involved are floats without rounding.
    """

    def argument():
        (a, b), offset = rng.choice([(1, 0), (0, 1), (-1, 0), (1, 1), (1, -1), (-1, -1)]), rng.randint(-2, 2) / 2
        return lambda x, y: a * x + b * y + offset

    steps = [random_step(rng, argument) for _ in range(rng.randint(1, 3))]
    rows = [(argument(), rng.choice(COMPARISONS[::2]), rng.randint(0, 4) / 2) for _ in range(rng.randint(0, 2))]
    limited = [(random_step(rng, argument, slope=0), rng.randint(-3, 3)) for _ in range(rng.random() < 0.3)]
    costs, bounds = [rng.randint(-4, 4) / 2 for _ in "xy"], [(lo := rng.randint(-3, 1) / 2, lo + 3) for _ in "xy"]
    # A nudge puts a row a millionth beside a jump, where a strip that was left out would lie.
    nudge = rng.choice([0, 0, 1, -1]) * 2.0 ** -rng.choice([20, 24, 30]) * (len(rows) == 1)

    def objective(x, y, library):
        return costs[0] * x + costs[1] * y + sum(step(x, y, library) for step in steps)

    def conditions(x, y, library):
        yield from (compare(inner(x, y), side + nudge) for inner, compare, side in rows)
        yield from (step(x, y, library) <= side for step, side in limited)

    grids = [np.arange(4 * lo, 4 * hi + 1) / 4 for lo, hi in bounds]
    shifts = {k * nudge / 2 for k in (-2, -1, 0, 1, 2)}
    near = list(itertools.product({shift + k * 2.0**-40 for shift in shifts for k in range(-2, 3)}, repeat=2))
    x, y = (np.array(list(itertools.product(*grids)))[:, None] + np.array(near)).reshape(-1, 2).T
    is_feasible = (bounds[0][0] <= x) & (x <= bounds[0][1]) & (bounds[1][0] <= y) & (y <= bounds[1][1])
    for k, holds in enumerate(conditions(x, y, Arrays)):
        is_feasible &= holds
        if nudge and not k and not is_feasible.any():  # the tolerance decides that, and no jump
            return continuous_jumps(rng)
    m, units = pyo.ConcreteModel(), [2.0 ** rng.choice([0, 0, -20, 10, 20]) for _ in "xy"]
    m.x = pyo.Var(range(2), bounds=lambda m, k: (units[k] * bounds[k][0], units[k] * bounds[k][1]))
    scaled = m.x[0] / units[0], m.x[1] / units[1]
    add_rows(m, objective(*scaled, pyo), conditions(*scaled, pyo))
    return Sample(m, float(np.min(objective(x, y, Arrays)[is_feasible], initial=math.inf)))


class Arrays:
    """Pyomo's functions for arrays."""

    floor, ceil, Expr_if, sqrt, log, tan = np.floor, np.ceil, np.where, np.sqrt, np.log, np.tan


def integer_jumps(rng):
    """Steps of sums over awkward denominators, and of products near a million, against enumeration in fractions."""
    starts = [rng.choice([0, 60, 995]) for _ in "xy"]

    def argument():
        if rng.random() < 0.4:
            threshold = (starts[0] + rng.randint(0, 9)) * (starts[1] + rng.randint(0, 9)) + rng.randint(-1, 1)
            divisor = 2 ** rng.choice([0, 3, 20])
            return lambda x, y: (x * y - threshold) / divisor
        p, q = rng.sample([4, 97, 251, 1009, 1024, 7919], 2)
        a, b = rng.randint(1, p), rng.randint(-q, q)
        return lambda x, y: a * (x - starts[0]) / p + b * (y - starts[1]) / q

    steps, targets = [random_step(rng, argument) for _ in range(2)], [s + rng.randint(0, 9) for s in starts]

    def objective(x, y, library):
        return (x - targets[0]) ** 2 + (y - targets[1]) ** 2 + sum(step(x, y, library) for step in steps)

    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), domain=pyo.Integers, bounds=lambda m, k: (starts[k], starts[k] + 9))
    add_rows(m, objective(m.x[0], m.x[1], pyo), [])
    points = itertools.product(*(range(start, start + 10) for start in starts))
    return Sample(m, float(min(objective(Fraction(x), Fraction(y), Exact) for x, y in points)))


def jumps(rng):
    return (integer_jumps if rng.random() < 0.25 else continuous_jumps)(rng)


def poles(rng):
    """A cost with a pole at ``supply == load``, which rows keep the load from passing, against a refined scan."""
    a, b, c = (round(rng.uniform(0.3, 3), 2) for _ in range(3))
    supply, load = rng.choice(
        [
            (lambda x, y, n: a * x, lambda x, y, n: b * y),
            (lambda x, y, n: a * n, lambda x, y, n: x + b * y),
            (lambda x, y, n: x + 0.7 * n, lambda x, y, n: b * y**2),
            (lambda x, y, n: x * y, lambda x, y, n: b + 0.1 * n),
            (lambda x, y, n: a * x + 1, lambda x, y, n: b * y / x),
        ]
    )
    is_relative = rng.random() < 0.3
    cost = rng.choice(
        [
            lambda d, x, library: c / d,
            lambda d, x, library: c * x / d,
            lambda d, x, library: c * d**-3,
            lambda d, x, library: c / (x * d),
            lambda d, x, library: c * d**-0.5,
            lambda d, x, library: -c * library.log(d),
        ]
    )
    targets, price = [rng.uniform(0.5, 4) for _ in "xy"], rng.uniform(0, 2)

    def slack(x, y, n):
        return 1 - load(x, y, n) / supply(x, y, n) if is_relative else supply(x, y, n) - load(x, y, n)

    def rest(x, y, n):
        return (x - targets[0]) ** 2 + (y - targets[1]) ** 2 + price * n

    m, units = pyo.ConcreteModel(), [rng.choice([1, 1, 1e-4, 37.0, 1e5]) for _ in "xy"]
    m.x = pyo.Var(range(2), bounds=lambda m, k: (0.5 * units[k], 4 * units[k]))
    m.n = pyo.Var(domain=pyo.Integers, bounds=(1, 3))
    m.between, m.slack, m.cost = pyo.Var(), pyo.Var(), pyo.Var()
    at = m.x[0] / units[0], m.x[1] / units[1], m.n
    upper, lower, factor = supply(*at), load(*at), rng.choice([0.1, 3.6, 1e3])
    rows = rng.choice(
        [
            [lower <= upper],
            [factor * upper - factor * lower >= 0],
            [lower <= m.between, m.between <= upper],
            [lower / upper <= 1],
            [slack(*at) >= 0],
        ]
    )
    is_defined = rng.random() < 0.25
    term = cost(m.slack if is_defined else slack(*at), at[0], pyo)
    rows += [m.slack == slack(*at)] if is_defined else []
    place, alternative = rng.choice(["objective", "row", "equation", "disjunct"]), math.inf
    if place != "objective":
        rows.append(m.cost >= term if place == "row" else m.cost == term)
    if place == "disjunct":
        alternative = round(rng.uniform(1, 8), 2)
        m.choice, rows = Disjunction(expr=[rows, [m.cost == alternative]]), []
    add_rows(m, rest(*at) + (term if place == "objective" else m.cost), rows)

    def objective(x, y, n):
        d = slack(x, y, n)
        return np.where(d > 0, rest(x, y, n) + cost(np.where(d > 0, d, 1.0), x, Arrays), math.inf)

    return Sample(m, min(alternative + price, *(least_by_scans(objective, n) for n in (1, 2, 3))))


def least_by_scans(objective, n):
    """The least value on a grid over the box, which is drawn together around its best point several times."""
    centre, radius = np.array([2.25, 2.25]), 1.75
    for _ in range(5):
        x, y = np.meshgrid(*np.clip(centre[:, None] + np.linspace(-radius, radius, 161), 0.5, 4))
        levels = objective(x, y, n)
        best = np.unravel_index(np.argmin(levels), levels.shape)
        centre, radius = np.array([x[best], y[best]]), radius / 8
    return float(levels[best])


def add_rows(m, objective, rows):
    m.objective, m.rows = pyo.Objective(expr=objective), pyo.ConstraintList()
    for row in rows:
        m.rows.add(row)


def check(family, seed, time_limit=5):
    """Return "right", or the status of an open answer. A false answer fails an assertion."""
    m, infimum = family(random.Random(seed))
    results = solve(m, time_limit=time_limit)
    status, value, bound = results.extra_info.status, results.incumbent_objective, results.objective_bound
    room = 2e-5 * max(1, abs(infimum)) if infimum < math.inf else 0
    assert status != "unbounded", "it is called unbounded"
    assert bound <= infimum + room, f"it is {status} with the bound {bound}, but the infimum is {infimum}"
    if value is not None:
        assert value >= infimum - room, f"it is {status} with the value {value}, but the infimum is {infimum}"
        assert math.isclose(pyo.value(m.objective), value, rel_tol=1e-9, abs_tol=1e-9), "the value is not the point's"
        assert not any(violations(m, 4e-6)), "the point is not feasible"
        assert status != "optimal" or value <= infimum + 6 * room, f"{value} is called optimal, and {infimum} is"
    return "right" if status in ("optimal", "infeasible") else status


if __name__ == "__main__":
    for family in [family for family in (jumps, poles) if family.__name__ in sys.argv[3:] or len(sys.argv) == 3]:
        count_verdicts(family.__name__, partial(check, family))
