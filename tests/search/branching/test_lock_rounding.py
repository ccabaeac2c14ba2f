"""Fractional integers that the rest of a point lets be integral."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import check_optimum, solve_with_scip

from pyomo_minlpext.core.control.control import Control
from pyomo_minlpext.core.control.settings import Settings
from pyomo_minlpext.core.problem.tape import ints
from pyomo_minlpext.interface.reading.model import read
from pyomo_minlpext.presolve.formulation import formulate
from pyomo_minlpext.search.assembly.build import presolve
from pyomo_minlpext.search.branching.lock_rounding import LockRounding, round_by_locks


def two_jobs():
    """Each takes 2, and one ends before the other starts."""
    m = pyo.ConcreteModel()
    m.start, m.first = pyo.Var([0, 1], bounds=(0, 8)), pyo.Var([0, 1], domain=pyo.Binary)
    m.apart = pyo.Constraint([0, 1], rule=lambda m, k: m.start[k] + 2 <= m.start[1 - k] + 10 * (1 - m.first[k]))
    m.one = pyo.Constraint(expr=sum(m.first.values()) == 1)
    m.objective = pyo.Objective(expr=sum(m.start.values()))
    return m


def settled(model, starts, closed=None):
    """The two binaries after settling a point at which both are a half."""
    reading, settings = read(model), Settings().for_describing()
    control = Control.of(reading.problem, settings)
    formulation = formulate(presolve(reading.problem, settings, control), settings, control)
    place = {variable.name: j for j, variable in reading.columns.components.items()}
    binaries = ints([place["first[0]"], place["first[1]"]])
    x, box = np.zeros(formulation.lifted.size), formulation.lifted.box()
    x[[place["start[0]"], place["start[1]"]]], x[binaries] = starts, 0.5
    if closed is not None:
        box.ub[binaries[closed]] = 0
    rounding = LockRounding.of(formulation)
    count = round_by_locks(rounding, binaries, x, *box)
    assert set(rounding.remaining[:count]) == {j for j in binaries if x[j] % 1}
    return x[binaries].tolist()


@pytest.mark.parametrize(("starts", "expected"), [((0, 2), [1, 0]), ((4, 1), [0, 1]), ((1, 2), [0.5, 0.5])])
def test_only_an_alternative_that_holds_is_taken(starts, expected):
    assert settled(two_jobs(), starts) == expected


def test_a_closed_alternative_is_not_taken():
    assert settled(two_jobs(), (0, 2), closed=0) == [0.5, 0.5]


def test_a_binary_with_a_cost_or_in_a_nonlinear_row_stays():
    priced, curved = two_jobs(), two_jobs()
    priced.objective.expr += priced.first[0]
    curved.circle = pyo.Constraint(expr=(curved.start[1] - 5) ** 2 <= 4 + 30 * curved.first[1])
    assert settled(priced, (0, 2)) == settled(curved, (0, 2)) == [0.5, 0.5]


def test_a_layout_keeps_its_optimum():
    def layout():
        m, areas = pyo.ConcreteModel(), (6, 10, 15)
        m.at, m.size = pyo.Var(range(3), [0, 1], bounds=(0, 12)), pyo.Var(range(3), [0, 1], bounds=(1, 12))
        m.side, m.rows = pyo.Var([0, 1], bounds=(0, 12)), pyo.ConstraintList()
        m.before = pyo.Var(list(itertools.permutations(range(3), 2)), [0, 1], domain=pyo.Binary)
        for i, k in m.at:
            m.rows.add(m.at[i, k] + m.size[i, k] <= m.side[k])
        for i, area in enumerate(areas):
            m.rows.add(area / m.size[i, 0] <= m.size[i, 1])
        for i, j, k in m.before:
            m.rows.add(m.at[i, k] + m.size[i, k] <= m.at[j, k] + 24 * (1 - m.before[i, j, k]))
        for i, j in itertools.combinations(range(3), 2):
            m.rows.add(sum(m.before[i, j, :]) + sum(m.before[j, i, :]) == 1)
        m.objective = pyo.Objective(expr=sum(m.side.values()))
        return m

    check_optimum(layout(), solve_with_scip(layout()))


def two_squares(unit=1.0):
    """Squares with the side 2 that must not overlap. Two binaries encode on which side of the second the first lies."""
    m = pyo.ConcreteModel()
    m.start, m.height = (pyo.Var([0, 1], bounds=(0, 8 * unit)) for _ in range(2))
    m.first, m.apart = pyo.Var([0, 1], domain=pyo.Binary), pyo.ConstraintList()
    for a, b in itertools.product(range(2), repeat=2):
        at, unlike = (m.start, m.height)[a], sum(1 - y if bit else y for y, bit in zip(m.first.values(), (a, b)))
        m.apart.add(at[b] + 2 * unit <= at[1 - b] + 10 * unit * unlike)
    m.objective = pyo.Objective(expr=sum((v / unit - 3) ** 2 for v in [*m.start.values(), *m.height.values()]))
    return m


@pytest.mark.parametrize(
    ("starts", "closed", "expected"),
    [((0, 2), None, [0, 0]), ((4, 1), None, [0, 1]), ((1, 2), None, [0.5, 0.5]), ((4, 1), 1, [0.5, 0.5])],
)
def test_two_binaries_that_encode_four_alternatives_are_rounded_together(starts, closed, expected):
    assert settled(two_squares(), starts, closed) == expected


@pytest.mark.parametrize("unit", [1e-7, 1.0, 1e6])
def test_encoded_alternatives_keep_their_optimum(unit):
    check_optimum(two_squares(unit), 2.0)
