"""A problem's table is shared while the rows stay, and follows every change of them."""

import pickle
import random

import pytest

from pyomo_minlpext.core.problem import row_table
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.problem import ALWAYS, Problem, Row
from pyomo_minlpext.core.problem.row_table import RowTable

SIZE = 6


def random_row(rng, graph):
    terms = {j: rng.uniform(1, 2) for j in rng.sample(range(SIZE), rng.randint(0, 3))}
    if rng.random() < 0.5:
        terms |= graph.product(*(Form({j: 1.0}, 1.0) for j in rng.sample(range(SIZE), 2))).terms
    return Row(terms, -rng.random(), rng.random(), rng.choice([ALWAYS, 0, 3]))


def pairs(rows, variables):
    return set(zip(rows.tolist(), variables.tolist()))


@pytest.mark.parametrize("many_rows", [0, 1000])
def test_the_table_follows_random_changes(monkeypatch, many_rows):
    monkeypatch.setattr(row_table, "_MANY_ROWS", many_rows)
    rng, problem = random.Random(0), Problem()
    graph = problem.graph
    for _ in range(200):
        change = rng.choice(["add", "add", "replace", "remove", "shuffle", "cost"])
        if change == "cost":
            problem.objective.add(Form(random_row(rng, graph).terms))
        elif change == "shuffle":
            rng.shuffle(problem.rows)
        else:
            at = rng.randint(0, len(problem.rows))
            problem.rows[at : at + (change != "add")] = [] if change == "remove" else [random_row(rng, graph)]
        table, rows = RowTable.of(problem), [*problem.rows, Row(problem.objective.terms)]
        assert table.matrix.rows(None) == [Row(row.terms, row.lo, row.hi) for row in rows]
        assert table.linear.rows(None) == [Row(row.terms, row.lo, row.hi) for row in rows if row.is_linear()]
        inside = {(k, j) for k, row in enumerate(rows) for j in graph.variables(row.nonlinear())}
        outside = {(k, j) for k, row in enumerate(rows) for j in (*row.terms, row.indicator >> 1) if j >= 0}
        assert pairs(*table.inside_nodes) == inside
        assert pairs(*table.occurrences()) == inside | outside


def test_a_copy_shares_the_table_and_a_pickle_leaves_it_out():
    problem = Problem(rows=[Row({0: 1.0}, hi=1.0)])
    table = RowTable.of(problem)
    assert RowTable.of(problem.with_rows(list(problem.rows))) is table
    assert pickle.loads(pickle.dumps(problem)).table is None
