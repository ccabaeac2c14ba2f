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

    def occurrences(self) -> tuple[Ints, Ints]:
        """The variable and the link of each occurrence of one in the other."""
        return self._variable, self._link

    def labels(self, box: Box, left_out: Ints | None = None) -> tuple[Ints, Ints]:
        """Number the components, and return that of each variable and of each link.

        A row joins nothing if the box switches it off, or if it is linear and holds on all of the box. The variables
        that are ``left_out`` join nothing either, as if they were fixed.
        """
        size, indicator, is_active = self._problem.size, self._indicator, np.ones(self._count, bool)
        with np.errstate(invalid="ignore"):
            least, most = self._matrix.activity(box)
        is_active[self._linear] = ~((least >= self._matrix.lo) & (most <= self._matrix.hi))
        is_possible = (box.lb[indicator >> 1] <= indicator & 1) & (indicator & 1 <= box.ub[indicator >> 1])
        is_active[: len(indicator)] &= (indicator == ALWAYS) | is_possible
        is_free = (box.lb < box.ub)[:size]
        if left_out is not None:
            is_free[left_out] = False
        joins = is_active[self._link] & is_free[self._variable]
        labels = component_labels(self._variable[joins], size + self._link[joins], size + self._count)
        has_free = np.concatenate([is_free, np.bincount(self._link[joins], minlength=self._count) > 0])
        labels = np.where(has_free, labels, NO_COMPONENT)
        return labels[:size], labels[size:]

    @staticmethod
    def members(of_variables: Ints, of_links: Ints) -> list[tuple[list[int], Ints]]:
        """The links and the variables of each component."""
        links = _by_label(of_links)
        return [
            (links[label].tolist() if label in links else [], variables)
            for label, variables in _by_label(of_variables).items()
            if label != NO_COMPONENT
        ]

    def split(self, box: Box, of_variables: Ints, of_links: Ints) -> tuple[list[tuple[Problem, Ints]], Problem]:
        """Return the problem of each label with its variables, and one that holds the fixed rest of the objective.

        The labels may have been merged.
        """
        count = len(self._problem.rows)

        def part(links: list[int], free: Ints, const: float = 0.0) -> tuple[Problem, Ints]:
            rows = [self._problem.rows[k] for k in links if k < count]
            objective = Form(dict(self._terms[k - count] for k in links if k >= count), const)
            return restrict(replace(self._problem, rows=rows, objective=objective), box, free)

        fixed_terms = (count + np.flatnonzero(of_links[count:] == NO_COMPONENT)).tolist()
        rest, _ = part(fixed_terms, ints([]), self._problem.objective.const)
        return [part(*members) for members in self.members(of_variables, of_links)], rest


def _by_label(labels: Ints) -> dict[int, Ints]:
    """The positions that have each label."""
    order = np.argsort(labels, kind="stable")
    found, starts = np.unique(labels[order], return_index=True)
    return dict(zip(found.tolist(), np.split(order, starts[1:])))
