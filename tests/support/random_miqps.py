"""Small random MIQPs with awkward Hessians, each stated in several ways, against enumeration and under the audit.

python tests/support/random_miqps.py FIRST LAST
"""

import itertools
import math
import sys
from collections import Counter

import numpy as np
import pyomo.environ as pyo
from audit import audit
from helpers import solve, violations
from pyomo.gdp import Disjunction

from pyomo_minlpext.presolve import squares

HESSIANS = "definite", "singular", "nearly singular", "badly scaled"
OBJECTIVES = "squares", "products", "residuals", "epigraph"
SWITCHES = "big-M", "disjunction"
#: The variables are three that may be switched off, two integers, and one that is only continuous.
SWITCHED, INTEGERS, SIZE = range(3), range(3, 5), 6


class Miqp:
    """Minimise ‖A·x - b‖² + cost·x + price·on, with one row on x, and at most two of the switched variables on."""

    def __init__(self, seed, hessian):
        rng = np.random.default_rng(seed)
        self.matrix = rng.normal(size=(rng.integers(2, 5) if hessian == "singular" else 9, SIZE))
        if hessian == "nearly singular":
            for j in rng.choice(SIZE, 2, replace=False):
                self.matrix[:, j] = self.matrix[:, j - 1] + 10 ** rng.uniform(-9, -3) * rng.normal(size=9)
        if hessian == "badly scaled":
            self.matrix *= 10 ** rng.uniform(-3, 2, SIZE)
        self.target = self.matrix @ rng.uniform(-1.5, 1.5, SIZE) + rng.normal(size=len(self.matrix))
        self.cost = rng.normal(size=SIZE) * (rng.random(SIZE) < 0.3)
        self.price = rng.uniform(0, 2, 3) * rng.integers(2)
        self.ranges = [[(-3, 3), (0, 4), (0.5, 2), (-2, -0.3)][k] for k in rng.integers(4, size=3)]
        self.ranges += [(-1, 2), (0, 1), (-math.inf, math.inf) if rng.random() < 0.5 else (-2, 2)]
        self.cost[-1] *= self.ranges[-1][1] < math.inf
        self.row = rng.normal(size=SIZE)
        self.side = rng.uniform(0, 1)
        self.is_equation = rng.random() < 0.3

    def solutions(self):
        """The value, the point and the switches of the optimum of each feasible assignment, from the best on."""
        switches = [on for on in itertools.product((0, 1), repeat=3) if sum(on) <= 2]
        found = [self._best(on, whole) for on in switches for whole in itertools.product(range(-1, 3), (0, 1))]
        return sorted((each for each in found if each), key=lambda each: each[0])

    def _best(self, on, whole):
        """The best feasible one among the stationary points of all faces. NaN marks a variable that is left free."""
        states = [(*self.ranges[j], math.nan) if on[j] else (0.0,) for j in SWITCHED]
        states += [(value,) for value in whole] + [[*filter(math.isfinite, self.ranges[-1]), math.nan]]
        lb, ub = np.array(self.ranges, float).T
        best = None
        for *values, is_active in itertools.product(*states, {True, self.is_equation}):
            x = self._stationary(np.array(values, float), is_active)
            excess = self.row @ x - self.side
            is_inside = ((lb <= x) & (x <= ub))[np.isnan(values)].all()
            if is_inside and (abs(excess) if self.is_equation else excess) < 1e-11:
                value = ((self.matrix @ x - self.target) ** 2).sum() + self.cost @ x + self.price @ on
                best = (value, x, on) if best is None or value < best[0] else best
        return best

    def _stationary(self, x, is_active):
        free = np.isnan(x)
        x[free] = 0.0
        sizes = np.linalg.norm(self.matrix[:, free], axis=0)
        columns, row = self.matrix[:, free] / sizes, is_active * self.row[free] / sizes
        norm = np.linalg.norm(row) or 1.0
        kkt = np.block([[2 * columns.T @ columns, row[:, None] / norm], [row / norm, 0.0]])
        slopes = 2 * columns.T @ (self.target - self.matrix @ x) - self.cost[free] / sizes
        x[free] = np.linalg.lstsq(kkt, np.append(slopes, (self.side - self.row @ x) / norm), rcond=None)[0][:-1] / sizes
        return x

    def model(self, objective, switch, units=(1.0,) * SIZE):
        """A model whose variables are x times ``units``. Those of the integers must be one."""
        m = pyo.ConcreteModel()
        m.units = units
        m.x = pyo.Var(range(SIZE), domain=lambda m, j: pyo.Integers if j in INTEGERS else pyo.Reals)
        for j, (lo, hi) in enumerate(self.ranges):
            m.x[j].bounds = units[j] * min(lo, 0), units[j] * max(hi, 0)
        x = [m.x[j] / units[j] for j in range(SIZE)]
        if switch == "big-M":
            m.on = pyo.Var(SWITCHED, domain=pyo.Binary)
            m.least = pyo.Constraint(SWITCHED, rule=lambda m, j: x[j] >= self.ranges[j][0] * m.on[j])
            m.most = pyo.Constraint(SWITCHED, rule=lambda m, j: x[j] <= self.ranges[j][1] * m.on[j])
            on = list(m.on.values())
        else:
            ends = self.ranges
            m.mode = Disjunction(SWITCHED, rule=lambda m, j: [[x[j] >= ends[j][0], x[j] <= ends[j][1]], [x[j] == 0]])
            on = [each.disjuncts[0].binary_indicator_var for each in m.mode.values()]
        m.few = pyo.Constraint(expr=sum(on) <= 2)
        m.row = pyo.Constraint(expr=(self.side if self.is_equation else None, _dot(self.row, x), self.side))
        m.objective = pyo.Objective(expr=self._misfit(m, x, objective) + _dot(self.cost, x) + _dot(self.price, on))
        return m

    def _misfit(self, m, x, objective):
        misses = [_dot(row, x) - b for row, b in zip(self.matrix, self.target.tolist())]
        if objective == "residuals":
            m.residual = pyo.Var(range(len(misses)))
            m.fit = pyo.Constraint(range(len(misses)), rule=lambda m, i: m.residual[i] == misses[i])
            return sum(r**2 for r in m.residual.values())
        if objective == "epigraph":
            m.misfit = pyo.Var(bounds=(0, None))
            m.fit = pyo.Constraint(expr=sum(miss**2 for miss in misses) <= m.misfit)
            return m.misfit
        if objective == "squares":
            return sum(miss**2 for miss in misses)
        gram = (self.matrix.T @ self.matrix).tolist()
        products = sum(gram[i][j] * x[i] * x[j] for i in range(SIZE) for j in range(SIZE))
        return products - 2 * _dot(self.target @ self.matrix, x) + float(self.target @ self.target)

    def point(self, m, x, on):
        """A solution as the values of a model's variables, by name."""
        misses = (self.matrix @ x - self.target).tolist()
        values = {m.x[j].name: float(x[j] * m.units[j]) for j in range(SIZE)}
        for j in SWITCHED:
            if hasattr(m, "on"):
                values[m.on[j].name] = on[j]
            else:
                values |= {d.binary_indicator_var.name: on[j] ^ k for k, d in enumerate(m.mode[j].disjuncts)}
        if hasattr(m, "residual"):
            values |= {r.name: miss for r, miss in zip(m.residual.values(), misses)}
        if hasattr(m, "misfit"):
            values["misfit"] = sum(miss**2 for miss in misses)
        return values


def _dot(coefficients, variables):
    return sum(a * x for a, x in zip(coefficients.tolist(), variables))


def check(seed, **options):
    """Solve one problem in each statement, and audit one. Return the number of restarts. A false answer raises."""
    rng = np.random.default_rng(seed)
    problem = Miqp(seed, HESSIANS[seed % len(HESSIANS)])
    solutions = problem.solutions()
    restarts = 0
    for k, objective in enumerate(OBJECTIVES):
        units = [1.0 if j in INTEGERS or rng.random() < 0.5 else 10 ** rng.uniform(-3, 4) for j in range(SIZE)]
        m = problem.model(objective, rng.choice(SWITCHES), units)
        if not solutions:
            assert solve(m, **options).extra_info.status == "infeasible"
            continue
        points = [problem.point(m, x, on) for _, x, on in solutions[:8]]
        if k == seed // len(HESSIANS) % len(OBJECTIVES):
            assert audit(m, points) > 0
        results = solve(m, debug_solution=points[0], **options)
        best = solutions[0][0]
        assert results.extra_info.status == "optimal", objective
        assert results.objective_bound <= best + 1e-7 * max(1, abs(best)), objective
        assert abs(results.incumbent_objective - best) <= 2e-4 * abs(best) + 2e-5, objective
        assert not any(violations(m)), objective
        restarts += results.extra_info.events.get("restarts", 0)
    return restarts


if __name__ == "__main__":
    squares._MIN_SQUARES = 1
    tally = Counter()
    for seed in range(int(sys.argv[1]), int(sys.argv[2])):
        try:
            tally["restarts", HESSIANS[seed % len(HESSIANS)]] += check(seed)
        except Exception as error:
            tally["FALSE"] += 1
            print(seed, repr(error)[:200], flush=True)
    print(dict(tally))
