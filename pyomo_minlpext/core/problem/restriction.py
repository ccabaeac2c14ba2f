"""The smaller problem that is left in a box which fixes some variables."""

import numpy as np

from pyomo_minlpext.core.compiled import Floats, Ints
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.problem import ALWAYS, Box, Problem, Row, literal


class _Images(dict[int, Form]):
    """What each ref becomes in the smaller problem. A variable that is not listed becomes its value."""

    def __init__(self, values: Floats) -> None:
        self._values = values

    def __missing__(self, j: int) -> Form:
        return Form(const=float(self._values[j]))


def restrict(problem: Problem, box: Box, free: Ints | None = None) -> tuple[Problem, Ints]:
    """Return a problem in the free variables of the box, with a graph of its own, and the indices of those variables.

    The problem must have no atoms. A row without a free variable is left out, whether or not it holds. ``free`` may
    list those free variables that occur, which makes the time independent of the others.
    """
    lb, ub = box.lb[: problem.size], box.ub[: problem.size]
    free, small, images = np.flatnonzero(lb < ub) if free is None else free, Problem(), _Images(lb)
    for j in free.tolist():
        images[j] = Form({small.add_variable(float(lb[j]), float(ub[j]), problem.integer[j]): 1.0})

    def image(form: Form) -> Form:
        for ref in problem.graph.below(form.terms, images):
            node = problem.graph[ref]
            images[ref] = small.graph.with_arguments(node, [images[arg] for arg in node.args])
        return form.replaced({ref: images[ref] for ref in form.terms})

    for row in problem.rows:
        binary = Form(const=1.0) if row.indicator == ALWAYS else images[row.indicator >> 1]
        if (binary.terms or binary.const == row.indicator & 1) and (
            form := image(Form(row.terms))
        ).terms | binary.terms:
            indicator = literal(min(binary.terms), row.indicator & 1) if binary.terms else ALWAYS
            small.rows.append(Row.of(form, row.lo, row.hi, indicator, row.source))
    small.objective = image(problem.objective)
    return small, free
