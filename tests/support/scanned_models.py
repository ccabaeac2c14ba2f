"""Random models on which a step could see only part of the problem, or take a rounding error for information.

Each is a function of its variables and of a library, so NumPy scans the same model that Pyomo builds. No bound may pass
a feasible point of the scan, and our own point has to hold for Pyomo. For a long run:
``python tests/support/scanned_models.py FIRST LAST [FAMILY...]``.
"""

import itertools
import math
import random
import sys
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo
from helpers import solve, violations
from long_runs import count_verdicts


class Scanned(NamedTuple):
    """``rule(x, n, library)`` gives the objective, the relations, and terms that are only reported."""

    rule: Callable
    continuous: list[tuple[float, float]]
    integers: list[tuple[int, int]]
    #: The declared bounds of the continuous variables, if they are wider than the part that is scanned.
    declared: list[tuple[float | None, float | None]] | None = None


def number(rng, lo, hi):
    return round(rng.uniform(lo, hi), rng.choice([0, 1, 2])) or hi


def cones(rng):
    """Cones and perspectives with binaries inside. Each binary switches an amount, and all share a continuous t."""
    count, upper, least = rng.randint(2, 3), number(rng, 2, 6), rng.choice([0, 0, 0.5, 1])
    epsilon, weights = rng.choice([1e-4, 1e-6, 1e-2]), [rng.choice([1, 1, number(rng, 0.3, 3)]) for _ in range(count)]
    forms = [
        lambda z, y, t, f: z**2 <= y * t,
        lambda z, y, t, f: z * z - t * y <= 0,
        lambda z, y, t, f: z**2 <= (y + epsilon) * t,
        lambda z, y, t, f: z**2 / (y + epsilon) <= t,
        lambda z, y, t, f: z**2 + y <= y * t,
        lambda z, y, t, f: z**2 + (0.5 * y) ** 2 <= t**2,
        lambda z, y, t, f: f.sqrt(4 * z**2 + (y - t) ** 2) <= y + t,
        lambda z, y, t, f: (z - y) ** 2 <= y * t,
        lambda z, y, t, f: z**2 <= (2 - y) * t,
        lambda z, y, t, f: z <= f.sqrt(y * t),
        lambda z, y, t, f: (y + epsilon) * (f.exp(z / (upper * (y + epsilon))) - 1) <= 0.2 * t,
        lambda z, y, t, f: z**3 <= y * y * t,
    ]
    chosen = [rng.choice(forms[:2] if rng.random() < 0.4 else forms)] * count
    chosen = chosen if rng.random() < 0.6 else rng.choices(forms, k=count)
    prices, charges = ([number(rng, lo, hi) for _ in range(count)] for lo, hi in ((1, 5), (-1, 2)))
    selection, is_linked, demand = rng.choice(["==", "==", "<=", ">="]), rng.random() < 0.8, rng.choice([0, 0, 0.7])

    def rule(x, y, library):
        t, amounts = x[0], [x[1], x[2], x[1]][:count]
        total = sum(y)
        rows = [{"==": total == 1, "<=": total <= 1, ">=": total >= 1}[selection], x[1] + x[2] >= demand]
        # The third binary shares the first one's amount.
        switches = [y[0] + y[2], y[1], y[0] + y[2]] if count == 3 else y
        for form, weight, z, on in zip(chosen, weights, amounts, switches):
            rows += [form(weight * z, on, t, library), *([z <= upper * on] if is_linked else [])]
        return t + sum(c * on - p * z for c, p, z, on in zip(charges, prices, amounts, y)), rows, []

    return Scanned(rule, [(least, number(rng, 4, 12)), (0, upper), (0, upper)], [(0, 1)] * count)


def domains(rng):
    """Symmetric models whose variables are ordered, or kept apart, only by the domains of some functions."""
    is_discrete, count = rng.random() < 0.6, rng.randint(2, 3)
    shift = rng.choice([0, 0, 1, 0.5])
    functions = [
        lambda u, f: f.log(u),
        lambda u, f: f.sqrt(u),
        lambda u, f: -f.sqrt(u),
        lambda u, f: u**1.5,
        lambda u, f: u**-0.5,
        lambda u, f: f.log(u) + f.sqrt(u + 1),
        lambda u, f: f.asin(u / 2 - 1),
        lambda u, f: f.sqrt(u * u - 1),
        lambda u, f: 1 / u,
    ]
    pairs = [rng.sample(range(count), 2) for _ in range(rng.randint(1, 2))]
    chosen, is_multiplied = rng.choices(functions, k=len(pairs)), rng.random() < 0.3
    target, level, shape = number(rng, 0, 4), number(rng, 2, 40), rng.randrange(4)

    def rule(x, n, library):
        v, zero = (n[1:] if is_discrete else x), n[0]
        squares = sum(u**2 for u in v)
        objective, rows = [
            (squares, [squares >= level]),
            (sum((u - target) ** 2 for u in v), []),
            (sum(v) - 0.1 * math.prod(v), [sum(v) >= target]),
            (-squares, [sum(v) <= 2 * target + 3]),
        ][shape]
        terms = [function(v[i] - v[j] - shift, library) for function, (i, j) in zip(chosen, pairs)]
        if is_multiplied:  # by a variable that presolve fixes at zero
            return objective + zero * sum(terms), [*rows, zero <= 0.5], []
        return objective + zero, rows, terms

    ranges = [(0, rng.randint(3, 6))] * count
    return Scanned(rule, [] if is_discrete else ranges, [(0, 1), *(ranges if is_discrete else [])])


def waves(rng):
    """Periodic functions of a variable far from zero, whose range a row narrows by a few periods."""
    start = rng.choice([1e3, 86400, 1e5, 3e6]) * rng.choice([1, -1])
    frequency, phase, gap = rng.choice([1, 2, 0.5]), number(rng, 0, 3), number(rng, 1, 15)
    weight, factor = rng.choice([0, 0, 0.4]), rng.choice([1, 3, 0.01])
    near = start + math.copysign(gap, start)

    def rule(x, n, library):
        wave = library.sin(frequency * x[0] + phase) + weight * library.cos(2 * frequency * x[0])
        return wave, [factor * x[0] >= factor * near if start > 0 else factor * x[0] <= factor * near], []

    far = rng.choice([2 * start, 1.05 * start, None])
    scanned = (near, near + 13) if start > 0 else (near - 13, near)
    return Scanned(rule, [scanned], [], [(start, far) if start > 0 else (far, start)])


def margins(rng):
    """A large or unbounded flow times a margin that a row keeps from being negative. The model is bounded."""
    level, prices = number(rng, 0.5, 3), [number(rng, 0.5, 3) for _ in "yw"]
    measure = rng.choice(
        [
            lambda y, w, f: y * w,
            lambda y, w, f: 0.1 * y + 0.7 * w,
            lambda y, w, f: y**2 + w,
            lambda y, w, f: f.sqrt(y + w + 1),
            lambda y, w, f: f.exp(0.3 * y) * w,
        ]
    )
    power, is_equation, most = rng.choice([1, 1, 2]), rng.random() < 0.3, rng.choice([None, None, 1e5, 1e8])

    def rule(x, n, library):
        amount = measure(x[1], x[2], library)
        # No grid meets an equation, but at the prices' least cost the inequality is one anyway.
        row = amount == level if is_equation and library is pyo and measure(0, 0, Arrays) < level else amount >= level
        return x[0] ** power * (amount - level) + prices[0] * x[1] + prices[1] * x[2], [row], []

    box = [(0, 3), (0, 3)]
    return Scanned(rule, [(0, 0), *box], [], [(0, most), *box])


FAMILIES = {family.__name__: family for family in (cones, domains, waves, margins)}


class Arrays:
    """Pyomo's functions for arrays."""

    exp, log, sqrt, sin, cos, asin = np.exp, np.log, np.sqrt, np.sin, np.cos, np.arcsin


def best_of_scan(scanned):
    """The least objective on grids that are drawn together around their best point, with its x and n."""
    best, size = (math.inf, None, None), len(scanned.continuous)
    lo, hi = np.array(scanned.continuous, float).reshape(size, 2).T
    assignments = np.array(list(itertools.product(*(range(a, b + 1) for a, b in scanned.integers))), float)
    for n in assignments if size else [assignments.T]:
        centre, radius = (lo + hi) / 2, (hi - lo) / 2
        for _ in range(4 if size else 1):
            steps = np.linspace(-1, 1, 201 if (lo < hi).sum() <= 2 else 17)
            axes = np.clip(centre[:, None] + radius[:, None] * steps, lo[:, None], hi[:, None])
            x = [axis.ravel() for axis in np.meshgrid(*map(np.unique, axes))]
            with np.errstate(all="ignore"):
                objective, rows, reported = scanned.rule(x, list(n), Arrays)
                is_feasible = np.isfinite(objective + sum(reported))
            for row in rows:
                is_feasible = is_feasible & row
            levels = np.where(is_feasible, objective, math.inf)
            if (level := levels[k := levels.argmin()]) == math.inf:
                break
            centre, radius = np.array([axis[k] for axis in x]), radius / 6
            if level < best[0]:
                best = float(level), centre.tolist(), (n if size else n[:, k]).tolist()
    return best


def model_of(scanned, rng):
    """The Pyomo model. Some get a long chain of linear rows beside it, since a small one has no linear presolve."""
    m, declared = pyo.ConcreteModel(), scanned.declared or scanned.continuous
    m.x = pyo.Var(range(len(declared)), bounds=lambda m, k: declared[k])
    m.n = pyo.Var(range(len(scanned.integers)), domain=pyo.Integers, bounds=lambda m, k: scanned.integers[k])
    objective, rows, reported = scanned.rule(list(m.x.values()), list(m.n.values()), pyo)
    m.report, m.stock = pyo.Var(range(len(reported))), pyo.Var(range(rng.choice([0, 0, 0, 45])), bounds=(0, 1))
    rows += [m.report[k] == term for k, term in enumerate(reported)]
    rows += [m.stock[k] >= m.stock[k - 1] for k in list(m.stock)[1:]]
    m.rows = pyo.ConstraintList(rule=iter(rows))
    m.objective = pyo.Objective(expr=objective + sum(m.stock.values()))
    return m


def check(family, seed, time_limit=10):
    """Return "right", or the status of an open answer. A false answer fails an assertion."""
    rng = random.Random(seed)
    scanned = FAMILIES[family](rng)
    m, (level, x, n) = model_of(scanned, rng), best_of_scan(scanned)
    options = {"node_limit": 10 if family == "margins" else 2000}
    # On the edge of a domain, a scanned point may be defined only by NumPy's order of rounding.
    is_on_an_edge = family == "margins" or (family == "domains" and scanned.continuous)
    if level < math.inf and seed % 3 == 0 and not is_on_an_edge:
        point = zip([*m.x.values(), *m.n.values()], x + n)
        options["debug_solution"] = {v.name: value for v, value in point} | {v.name: 0 for v in m.stock.values()}
    results = solve(m, time_limit=time_limit, **options)
    status, value, bound = results.extra_info.status, results.incumbent_objective, results.objective_bound
    assert status != "unbounded", "it is called unbounded"
    assert bound <= level + 2e-5 * max(1, abs(level)), f"it is {status} with the bound {bound}, but {level} is feasible"
    if value is not None:
        assert math.isclose(pyo.value(m.objective), value, rel_tol=1e-9, abs_tol=1e-9), "the value is not the point's"
        assert not any(violations(m, 4e-6)), "the point is not feasible"
        if family == "margins" and level < math.inf:
            # No float meets an equation better than to its last bit, which a huge flow magnifies.
            last_bit = 1e-15 * m.x[0].value ** 2 * any(row.equality for row in m.rows.values())
            assert value > level - 0.02 - last_bit, "the point gains from the tolerance"
    return "right" if status in ("optimal", "infeasible") else status


if __name__ == "__main__":
    for family in sys.argv[3:] or FAMILIES:
        count_verdicts(family, partial(check, family, time_limit=2))
