"""The independent components of a problem within a box: sets of free variables that no row and no term joins."""

from dataclasses import replace

import numpy as np

from pyomo_minlpext.core.compiled import Ints
from pyomo_minlpext.core.problem.connectivity import component_labels
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.problem import ALWAYS, Box, Problem
from pyomo_minlpext.core.problem.restriction import restrict
from pyomo_minlpext.core.problem.row_table import RowTable
from pyomo_minlpext.core.problem.tape import Tape, ints

#: The component of a fixed variable, and of a row or a term that has no free one.
NO_COMPONENT = -1


class Components:
    """Finds the components of a problem without atoms. Its *links* are its rows, and then its objective's terms."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._terms = list(problem.objective.terms.items())
        table = RowTable.of(problem)
        count = len(problem.rows)
        rows, variables = table.occurrences()
        terms = Tape.of(problem.graph, [Form({ref: 1.0}) for ref, _ in self._terms])
        self._variable = np.concatenate([variables[rows < count], terms.var])
        self._link = np.concatenate([rows[rows < count], count + terms.function_of_entries()])
        self._count = count + len(self._terms)
        self._indicator = table.indicator[:-1]
        self._linear = table.is_linear[:-1].nonzero()[0]
        self._matrix = table.matrix.take(self._linear)

    def labels(self, box: Box) -> tuple[Ints, Ints]:
        """Number the components, and return that of each variable and of each link.

        A row joins nothing if the box switches it off, or if it is linear and holds on all of the box.
        """
        size, indicator, is_active = self._problem.size, self._indicator, np.ones(self._count, bool)
        with np.errstate(invalid="ignore"):
            least, most = self._matrix.activity(box)
        is_active[self._linear] = ~((least >= self._matrix.lo) & (most <= self._matrix.hi))
        is_possible = (box.lb[indicator >> 1] <= indicator & 1) & (indicator & 1 <= box.ub[indicator >> 1])
        is_active[: len(indicator)] &= (indicator == ALWAYS) | is_possible
        is_free = (box.lb < box.ub)[:size]
        joins = is_active[self._link] & is_free[self._variable]
        labels = component_labels(self._variable[joins], size + self._link[joins], size + self._count)
        has_free = np.concatenate([is_free, np.bincount(self._link[joins], minlength=self._count) > 0])
        labels = np.where(has_free, labels, NO_COMPONENT)
        return labels[:size], labels[size:]

    def split(self, box: Box, of_variables: Ints, of_links: Ints) -> tuple[list[tuple[Problem, Ints]], Problem]:
        """Return the problem of each label with its variables, and one that holds the fixed rest of the objective.

        The labels may have been merged.
        """
        variables, links, count = _by_label(of_variables), _by_label(of_links), len(self._problem.rows)

        def part(label: int, free: Ints) -> tuple[Problem, Ints]:
            own = links[label].tolist() if label in links else []
            rows = [self._problem.rows[k] for k in own if k < count and label != NO_COMPONENT]
            const = self._problem.objective.const * (label == NO_COMPONENT)
            objective = Form(dict(self._terms[k - count] for k in own if k >= count), const)
            return restrict(replace(self._problem, rows=rows, objective=objective), box, free)

        parts = [part(label, free) for label, free in variables.items() if label != NO_COMPONENT]
        return parts, part(NO_COMPONENT, ints([]))[0]


def _by_label(labels: Ints) -> dict[int, Ints]:
    """The positions that have each label."""
    order = np.argsort(labels, kind="stable")
    found, starts = np.unique(labels[order], return_index=True)
    return dict(zip(found.tolist(), np.split(order, starts[1:])))
