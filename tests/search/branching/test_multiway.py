"""Branching on all alternatives of a linear disjunction at once, however it is written."""

import itertools
import re

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import check_optimum, parts_of, solve_with_scip

from pyomo_minlpext.core.propagation.bound_changes import BoundChanges
from pyomo_minlpext.search.branching.choices import Choices
from pyomo_minlpext.search.branching.multiway import Multiway, list_children, write_alternative
from pyomo_minlpext.search.branching.pseudocosts import Pseudocosts

SIDES = [1.0, 2.0, 1.5, 2.5]


def squares(count, encoding, unit=1.0, big_m=7.0):
    """Squares that do not overlap, close to each other. Under "optional", two may overlap at a price."""
    m, pairs = pyo.ConcreteModel(), list(itertools.combinations(range(count), 2))
    m.at = pyo.Var(range(count), [0, 1], bounds=lambda _, i, k: (unit * SIDES[i] / 2, unit * (7 - SIDES[i] / 2)))
    kind = {"domain": pyo.Integers, "bounds": (0, 100)} if encoding == "integers" else {"domain": pyo.Binary}
    m.y = pyo.Var(pairs, range(2 if encoding in ("pair", "integers") else 4), **kind)
    m.rows, m.price = pyo.ConstraintList(), pyo.Var(pairs, bounds=(0, 9))
    for i, j in pairs:
        y = list(m.y[i, j, :])
        off = [y[0] + y[1], 1 + y[0] - y[1], 1 - y[0] + y[1], 2 - y[0] - y[1]] if len(y) == 2 else [1 - v for v in y]
        for (axis, sign), slack in zip(itertools.product([0, 1], [1, -1]), off):
            apart = sign * (m.at[i, axis] - m.at[j, axis])
            m.rows.add(apart >= unit * ((SIDES[i] + SIDES[j]) / 2 - big_m * slack))
        if encoding == "selection":
            m.rows.add(sum(y) == 1)
        elif encoding == "optional":
            m.rows.add(sum(y) <= 1)
            m.rows.add(m.price[i, j] >= 9 * (1 - sum(y)))
    spread = sum((1 + i + j) * ((m.at[i, k] - m.at[j, k]) / unit) ** 2 for i, j in pairs for k in (0, 1))
    m.objective = pyo.Objective(expr=spread + sum(m.price.values()))
    return m


@pytest.mark.parametrize(("encoding", "count"), [("pair", 4), ("selection", 4), ("optional", 5)])
def test_each_feasible_assignment_lies_in_one_child(encoding, count):
    formulation = parts_of(squares(2, encoding))[1].formulation
    box, binaries = formulation.lifted.box(), formulation.integers
    x = np.where(formulation.integer, 0.25, 3.0)
    rule = Multiway.of(Choices.of(formulation), Pseudocosts.of(len(x)))
    most_ones, least_ones = 2 if encoding == "pair" else 1, int(encoding == "selection")
    feasible = [v for v in itertools.product([0, 1], repeat=len(binaries)) if least_ones <= sum(v) <= most_ones]
    found, pseudocosts = [], set()
    for child in range(list_children(rule, 0, x, *box)):
        length, *pseudocost = write_alternative(rule, 0, child)
        part = box.copy()
        assert BoundChanges(*(array[:length] for array in rule.changes)).apply(part)
        assert (part.lb == part.ub)[binaries].all()
        found.append(tuple(part.lb[binaries]))
        pseudocosts.add(tuple(pseudocost))
    assert sorted(found) == feasible and len(pseudocosts) == count


@pytest.fixture(scope="module")
def optima():
    return {encoding: solve_with_scip(squares(4, encoding)) for encoding in ("selection", "optional")}


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e5])
@pytest.mark.parametrize("encoding", ["pair", "integers", "selection", "optional"])
def test_all_encodings_reach_the_optimum(optima, encoding, unit, capsys):
    check_optimum(squares(4, encoding, unit), optima.get(encoding, optima["selection"]), tee=True)
    assert re.search(r"multiway +\d+ +[1-9]", capsys.readouterr().out)


def test_integers_that_can_be_two_are_neither_shaved_nor_a_choice():
    m = pyo.ConcreteModel()
    m.n, m.x = pyo.Var([0, 1], domain=pyo.Integers, bounds=(0, 2)), pyo.Var([0, 1], bounds=(-9, 9))
    m.rows = pyo.ConstraintList()
    for k, sign in enumerate([1, -1]):
        m.rows.add(pyo.inequality(-0.1, m.x[k] - m.n[0] - sign * 1.5 * m.n[1], 0.1))
        m.rows.add(m.x[k] + 0.1 * m.x[1 - k] <= 2 * m.n[0] + sign * m.n[1] + 3)
    m.objective = pyo.Objective(expr=(m.x[0] - 4.4) ** 2 + (m.x[1] + 0.7) ** 2)
    assert len(Choices.of(parts_of(m)[1].formulation).member) == 0
    check_optimum(m, solve_with_scip(m.clone()))
    assert m.n[0].value == m.n[1].value == 2
