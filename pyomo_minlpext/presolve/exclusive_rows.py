"""The presolver that merges nonlinear rows which differ only in terms that exclude each other.

Take rows ``f(x) + gₖ <= b`` with linear gₖ >= 0, where gₖ is zero unless the k-th binary of a selection is 1. At most
one gₖ is then positive, so together they say ``f(x) + Σ gₖ <= b``. In the relaxation that row is far tighter, since the
alternatives no longer each get all of ``b - f(x)``. Models of a unit that comes in several sizes have such rows.
"""

from collections import defaultdict
from itertools import islice
from typing import NamedTuple

import numpy as np

from pyomo_minlpext.core.problem.disjunctions import selections_among
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.operators import INF
from pyomo_minlpext.core.problem.problem import ALWAYS, Problem, Row, literal
from pyomo_minlpext.core.problem.row_table import RowTable
from pyomo_minlpext.core.propagation.probing import Prober
from pyomo_minlpext.presolve.presolver import Presolved
from pyomo_minlpext.presolve.selections import selections_by_binary


class MergedRow(NamedTuple):
    """The inequality ``form <= 0``, which is equivalent to the problem's rows at ``positions``."""

    form: Form
    positions: list[int]


def merge_exclusive_rows(presolved: Presolved) -> int:
    """Replace each such set of rows by one, and return the number of rows that this saves."""
    problem = presolved.problem
    merged = find_exclusive_rows(problem, presolved.prober)
    for form, (first, *_) in merged:
        problem.rows[first] = Row.of(form, -INF, 0.0, ALWAYS, problem.rows[first].source)
    if dropped := {k for row in merged for k in row.positions[1:]}:
        problem.rows[:] = [row for k, row in enumerate(problem.rows) if k not in dropped]
    return len(dropped)


def find_exclusive_rows(problem: Problem, prober: Prober) -> list[MergedRow]:
    """Return the merged row of each set of rows that can be merged."""
    groups = _alike_rows(problem) if any(problem.integer) else []
    if not groups:
        return []
    switches, merged = _Switches(problem, prober), []
    for forms in groups:
        shared = dict(set.intersection(*(set(form.terms.items()) for form in forms.values())))
        own = {k: {j: coef for j, coef in form.terms.items() if j not in shared} for k, form in forms.items()}
        if len(positions := switches.exclusive(own)) > 1:
            total = forms[positions[0]]
            for k in positions[1:]:
                total.add(Form(own[k]))
            merged.append(MergedRow(total, positions))
    return merged


def _alike_rows(problem: Problem) -> list[dict[int, Form]]:
    """Group the inequalities that have the same nonlinear terms and constant. Each is given by its position."""
    table = RowTable.of(problem)
    is_inequality = (table.matrix.lo == -INF) != (table.matrix.hi == INF)
    positions = (is_inequality & ~table.is_linear & (table.indicator == ALWAYS)).nonzero()[0]
    last_nodes = np.zeros(len(table.indicator), np.int64)
    np.minimum.at(last_nodes, table.row_of_entries, table.matrix.idx)
    is_shared = np.bincount(~last_nodes[positions])[~last_nodes[positions]] > 1
    groups = defaultdict[object, dict[int, Form]](dict)
    for k in positions[is_shared].tolist():
        (form,) = problem.rows[k].as_inequalities()
        form = form.scaled(1 / abs(form.terms[min(form.terms)]))
        groups[frozenset(form.nonlinear_terms().items()), form.const][k] = form
    return [forms for forms in groups.values() if len(forms) > 1]


class _Switches:
    """Finds by probing the binaries of selections that terms need in order to be positive."""

    def __init__(self, problem: Problem, prober: Prober) -> None:
        self._problem, self._prober = problem, prober
        self._selections = selections_among(problem.disjunctions)
        self._selections_of = selections_by_binary(self._selections)
        #: For each variable, the selections with a binary that it is, or that shares a short row with it.
        self._near = defaultdict[int, set[int]](set, {y: set(found) for y, found in self._selections_of.items()})
        for row in problem.rows:
            if len(row.terms) + (row.indicator != ALWAYS) == 2:
                pair = (*row.terms, row.indicator >> 1)[:2]
                for j, y in (pair, pair[::-1]):
                    self._near[j].update(self._selections_of.get(y, ()))

    def exclusive(self, sums: dict[int, dict[int, float]]) -> list[int]:
        """Return the keys of as many of these linear sums as are never negative, and never positive two at a time."""
        best: list[int] = []
        for s in sorted({s for terms in sums.values() for j in terms for s in self._near[j]}):
            found: list[int] = []
            for y in self._selections[s].binaries:
                found += islice((k for k in sums if k not in found and sums[k] and self._needs(sums[k], y)), 1)
            best = max(best, found, key=len)
        return sorted(best)

    def _needs(self, terms: dict[int, float], binary: int) -> bool:
        """Whether no term is ever negative, and each is zero unless the binary is 1."""
        problem, off = self._problem, self._prober.implied(literal(binary, 0)) or {}
        return all(
            (problem.lb[j] if coef > 0 else problem.ub[j]) == 0 and off.get(j) == (0.0, 0.0)
            for j, coef in terms.items()
        )
