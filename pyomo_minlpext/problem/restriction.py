"""The smaller problem that is left in a box which fixes some variables."""

import numpy as np

from pyomo_minlpext.compiled import Ints
from pyomo_minlpext.problem.graph import Form
from pyomo_minlpext.problem.operators import SUM
from pyomo_minlpext.problem.problem import ALWAYS, Box, Problem, Row, literal
from pyomo_minlpext.problem.time_checks import checking_time_limit


def restrict(problem: Problem, box: Box) -> tuple[Problem, Ints]:
    """Return a problem in the free variables of the box, with a graph of its own, and the indices of those variables.

    The problem must have no atoms. A row without a free variable is left out, whether or not it holds.
    """
    lb, ub = box.lb[: problem.size], box.ub[: problem.size]
    free, small = np.flatnonzero(lb < ub), Problem()
    images = {j: Form(const=value) for j, value in enumerate(lb.tolist())}
    for j in free.tolist():
        images[j] = Form({small.add_variable(float(lb[j]), float(ub[j]), problem.integer[j]): 1.0})

    def combined(terms: dict[int, float], const: float) -> Form:
        total = Form(const=const)
        for ref, coef in terms.items():
            total.add(images[ref], coef)
        return total

    def image(form: Form) -> Form:
        for ref in problem.graph.below(form.terms, images):
            op, args, coefs, param = node = problem.graph[ref]
            arguments = [images[arg] for arg in args]
            images[ref] = combined(dict(zip(args, coefs)), param) if op == SUM else small.graph.applied(node, arguments)
        return combined(form.terms, form.const)

    for row in checking_time_limit(problem.rows):
        binary = Form(const=1.0) if row.indicator == ALWAYS else images[row.indicator >> 1]
        if (binary.terms or binary.const == row.indicator & 1) and (
            form := image(Form(row.terms))
        ).terms | binary.terms:
            indicator = literal(min(binary.terms), row.indicator & 1) if binary.terms else ALWAYS
            small.rows.append(Row.of(form, row.lo, row.hi, indicator, row.source))
    small.objective = image(problem.objective)
    return small, free
