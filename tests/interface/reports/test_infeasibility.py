"""``explain_infeasibility``: the set conflicts, and no part of it does."""

import random

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import solve, structure
from pyomo.gdp import Disjunction
from scipy.optimize import LinearConstraint, milp

from pyomo_minlpext import OptionError, explain_infeasibility
from pyomo_minlpext.core.control.budget import Status, Stop
from pyomo_minlpext.tools.diagnosis import infeasible_subset


def names(found):
    return {c.name for c in found.constraints} | set(map(str, found.bounds))


def plane():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 10), initialize=7), pyo.Var(bounds=(2, 10))
    m.harmless = pyo.Constraint(range(30), rule=lambda m, i: m.x + i * m.y <= 500)
    return m


def test_a_nonconvex_conflict_with_its_bound(capsys):
    m = plane()
    m.product, m.far = pyo.Constraint(expr=m.x * m.y <= 5), pyo.Constraint(expr=m.x >= 3)
    before, found = structure(m), explain_infeasibility(m)
    assert found.minimal and names(found) == {"product", "far", "y >= 2"} and found.bounds[0].variable is m.y
    assert "product: x*y <= 5" in str(found) and (structure(m), m.x.value) == (before, 7)
    solve(m, tee=True)
    assert "explain_infeasibility" in capsys.readouterr().out


def test_disjunctions_and_logic():
    m = plane()
    m.side = Disjunction(expr=[[m.y <= 1, m.x <= 9], [m.x >= 5], [m.x == 4]])
    m.other = Disjunction(expr=[[m.x <= 6], [m.y <= 6]])
    m.low = pyo.Constraint(expr=m.x <= 4)
    m.ban = pyo.LogicalConstraint(expr=~m.side.disjuncts[2].indicator_var)
    rows = {f"side_disjuncts[{k}].constraint[1]" for k in (0, 1)}
    assert names(explain_infeasibility(m)) == {"side", "low", "ban", "y >= 2", *rows}


def test_integrality_fixings_and_domains():
    m = plane()
    m.n, m.step = pyo.Var(domain=pyo.Integers), pyo.Var(domain=pyo.RangeSet(1, 13, 4))
    m.x.fix(3)
    m.odd = pyo.Constraint(expr=2 * m.n == m.x)
    found = explain_infeasibility(m)
    assert names(found) == {"odd"} and "x = 3" in str(found) and "Discrete:\n  n" in str(found)
    m.odd.set_value(m.step >= 14)
    assert names(explain_infeasibility(m)) == {"odd", "step <= 13"}
    m.odd.set_value(m.y <= 7)
    m.y.setub(1)
    assert names(explain_infeasibility(m)) == {"y >= 2", "y <= 1"}


@pytest.mark.parametrize("seed", range(8))
def test_random_sets_are_irreducible(seed):
    rng, m = random.Random(seed), pyo.ConcreteModel()
    m.x = pyo.Var(range(4), bounds=(0, 3), domain=lambda m, j: pyo.Integers if j else pyo.Reals)
    data = [([rng.choice([-3, -1, 1, 2]) for _ in range(4)], rng.randint(-6, 2)) for _ in range(25)]
    m.c = pyo.Constraint(range(25), rule=lambda m, i: sum(a * m.x[j] for j, a in enumerate(data[i][0])) <= data[i][1])
    found = explain_infeasibility(m)
    rows = [data[c.index()] for c in found.constraints]
    for variable, side, value in found.bounds:
        sign = 1 if side == "upper" else -1
        rows.append((sign * np.eye(4)[variable.index()], sign * value))

    def feasible(part):
        own = [LinearConstraint(a, ub=b) for a, b in part]
        return milp(np.zeros(4), integrality=[0, 1, 1, 1], bounds=(-1e3, 1e3), constraints=own).status == 0

    assert found.minimal and not feasible(rows)
    assert all(feasible(rows[:k] + rows[k + 1 :]) for k in range(len(rows)))


def test_a_limit_leaves_a_valid_set_that_is_marked(monkeypatch):
    m, real, calls = plane(), infeasible_subset.solve, []
    m.low = pyo.Constraint(expr=m.y <= 1)

    def limited(*arguments):
        calls.append(None)
        if len(calls) > 4:
            raise Stop(Status.TIME_LIMIT)
        return real(*arguments)

    monkeypatch.setattr(infeasible_subset, "solve", limited)
    found = explain_infeasibility(m, time_limit=60)
    assert found.infeasible and not found.minimal and {"low", "y >= 2"} < names(found) and "not proved" in str(found)
    assert explain_infeasibility(m, time_limit=0).infeasible is None


def test_a_feasible_model_has_no_conflict():
    found = explain_infeasibility(plane())
    assert (found.infeasible, found.constraints, found.bounds) == (False, [], []) and "is feasible" in str(found)
    with pytest.raises(OptionError, match="time_limit"):
        explain_infeasibility(plane(), time_limit="soon")
