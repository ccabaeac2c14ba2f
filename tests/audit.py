"""An audit of a search: every reformulation, cut, bound and pruning is checked against many feasible points.

``debug_solution`` watches one optimum, which most invalid steps happen to spare. For a long run:
python tests/audit.py FIRST LAST
"""

import math
import random
import sys

import numpy as np
from cross_check import drawn_options
from helpers import solve as solve_model
from metamorphic import feasible_value
from restatements import Restatement
from wide_models import random_points, wide_model

from pyomo_minlpext.compiled import load_kernels
from pyomo_minlpext.control.budget import Budget
from pyomo_minlpext.control.gate import Gate
from pyomo_minlpext.control.incumbent import Incumbent
from pyomo_minlpext.control.settings import Settings
from pyomo_minlpext.control.watch import Control, Silent
from pyomo_minlpext.presolve.scaling import scale_problem
from pyomo_minlpext.problem.points import Judge
from pyomo_minlpext.reading.model import read
from pyomo_minlpext.reading.values import given_point
from pyomo_minlpext.search.solve import solve
from pyomo_minlpext.surrogate.in_solver import surrogate_at_root


class Audit:
    """Stands in for a gate, with one for each point. ``holds`` answers with the gates whose point is in the box."""

    def __init__(self, problem, points):
        self._gates = [Gate(problem, point) for point in points]
        self.checks = 0

    def is_on(self):
        return True

    def admits(self, *_):
        return True

    def enter(self, _):
        pass

    def holds(self, box):
        """A point just outside a box belongs to its neighbour, so it gets no room."""
        return [gate for gate in self._gates if gate.admits(np.arange(len(box.lb)), box.lb - 1e-12, box.ub + 1e-12)]

    def cuts(self, cuts, step, held=True):
        for gate in self._among(held):
            gate.cuts(cuts, step)

    def __getattr__(self, name):
        def check(*arguments):
            conditional = name in ("narrowed", "pruned", "bounded")
            for gate in self._among(arguments[0] if conditional else True):
                getattr(gate, name)(*((True, *arguments[1:]) if conditional else arguments))

        return check

    def _among(self, held):
        gates = self._gates if held is True else held or []
        self.checks += sum(gate.is_on() for gate in gates)
        return gates


class _NoIncumbent(Incumbent):
    """A solution would entitle the search to discard the points, so it keeps none."""

    def offer(self, x, finder):
        return self.judged(x)[1] < math.inf


def audit(model, points, nodes=15, **options):
    """Search the model, and count the checks. ``points`` map names to values. An invalid step raises."""
    load_kernels()
    reading = read(model)
    units = scale_problem(reading.problem)
    problem, settings = units.scaled, Settings(node_limit=nodes, time_limit=20, **options)
    scaled = [units.to_scaled(given_point(reading, point.items())) for point in points]
    judge = Judge(problem, 1e-3)
    assert not any(np.isnan(x).any() or judge.violated(x) for x in scaled), "scaling cut off a feasible point"
    gate = Audit(problem, scaled)
    incumbent = _NoIncumbent(problem, settings, gate, str, units)
    values = sorted(map(judge.objective, scaled))
    incumbent.look_below(values[-1] + 1e-3 * (1 + abs(values[-1])))
    outcome = solve(problem, settings, Control(Budget(settings), gate, incumbent, Silent()), None, surrogate_at_root)
    assert outcome.bound <= values[0] + 1e-5 * max(1, abs(values[0]))
    return gate.checks


def audit_random_model(seed):
    """With random feasible points, and with optima, which lie on the boundary where the cuts are tight."""
    rng, original = random.Random(seed), wide_model(seed)
    statement = Restatement(original, rng.choice([[], ["units"], ["units", "rows", "objective"]]), rng)
    points = []
    for _ in random_points(original, rng, 150):
        if len(points) < 12 and feasible_value(original, 0) < math.inf:
            points.append(statement.point_of_original())
    own = original.objective.expr
    for k in range(3):
        tilted = own + sum(rng.uniform(-5, 5) * k * v for v in (*original.x.values(), *original.p.values()))
        original.objective.expr = tilted
        found = solve_model(original, node_limit=20, warmstart=False).incumbent_objective is not None
        points += [statement.point_of_original()] if found and feasible_value(original, 1e-9) < math.inf else []
    options = {name: value for name, value in drawn_options(seed).items() if value != "auto"}
    return audit(statement.model, points, **options) if points else 0


if __name__ == "__main__":
    total = 0
    for seed in range(int(sys.argv[1]), int(sys.argv[2])):
        try:
            total += audit_random_model(seed)
        except Exception as error:
            print(seed, repr(error)[:200], flush=True)
    print(total, "checks")
