"""The presolver that bounds the free rates in a fit of exponentials or powers."""

from collections import defaultdict
from itertools import pairwise

import numpy as np

from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.operators import EXP, INF, MUL
from pyomo_minlpext.core.problem.problem import ALWAYS, Box, Row
from pyomo_minlpext.core.propagation.fbbt import Fbbt
from pyomo_minlpext.presolve.node_rewriting import nonlinear_refs, rewrite_nodes
from pyomo_minlpext.presolve.presolver import Presolved
from pyomo_minlpext.presolve.shaving import unbounded_nonlinear_variables

#: No higher term is examined, which keeps the search linear in the size of a deep expression.
_MAX_HEIGHT = 6


def bound_rates(presolved: Presolved) -> int | None:
    """Bound the free variables of terms a·exp(u) that share their factor. Return the number of bounds that moved.

    A range for a·exp(-k) bounds neither a nor k. But two such terms have the ratio exp(u - v), which is free of a. So
    propagation runs on a copy of the problem, with a variable for each term and these ratios as rows.
    """
    problem, graph = presolved.problem, presolved.problem.graph
    if not graph.all_operators & 1 << EXP or not (unbounded := set(unbounded_nonlinear_variables(problem))):
        return 0
    exponents: dict[int, dict[int, Form]] = defaultdict(dict)
    # A term of a row that need not hold may be undefined.
    copy = problem.with_rows([row for row in problem.rows if row.indicator == ALWAYS])
    for ref in graph.find(graph.containing(nonlinear_refs(copy), 1 << EXP), 1 << MUL):
        for factor, other in (graph[ref].args, graph[ref].args[::-1]):
            if graph.op(other) == EXP and graph.height(ref) <= _MAX_HEIGHT and unbounded & set(graph.variables([ref])):
                exponents[factor][ref] = graph.form(graph[other].args[0])
    groups = [group for group in exponents.values() if len(group) > 1]
    if not groups:
        return 0
    terms = {ref: Form({copy.add_variable(-INF, INF): 1.0}) for group in groups for ref in group}
    rewrite_nodes(copy, 1 << EXP, terms.get)
    for group in groups:
        refs = list(group)
        equations = [terms[ref].minus(Form({ref: 1.0})) for ref in refs]
        for first, second in [*pairwise(refs), *zip(refs, refs[len(refs) // 2 + 1 :])]:
            ratio = graph.unary(EXP, group[first].minus(group[second]))
            equations.append(graph.product(terms[second], ratio).minus(terms[first]))
        copy.rows += [Row.of(form, 0.0, 0.0) for form in equations]
    box = copy.box()
    if not Fbbt(copy, presolved.tolerance).run_all(box, presolved.cutoff):
        return None
    box = Box(box.lb[: problem.size], box.ub[: problem.size])
    if np.isinf(box).sum() == np.isinf(problem.box()).sum():
        return 0
    count = int(np.not_equal(box, problem.box()).sum())
    problem.set_box(box)
    presolved.renew_prober()
    return count
