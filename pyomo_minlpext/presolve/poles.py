"""The presolver that gives a denominator the sign that the rows imply, as a bound.

With x >= y as a row, the range of x - y still has both signs, so 1/(x - y) has no bound at all. Nor does a split at the
pole help, since x = y is left on its wrong side. A new variable d = x - y with the bound d >= 0 makes the term convex.
Likewise tan(u) becomes sin(u)/d with d = cos(u), if u stays between two poles but may touch them.
"""

import math
from dataclasses import replace

from pyomo_minlpext.core.control.effort import EffortBudget
from pyomo_minlpext.core.problem.discontinuities import singularities_of
from pyomo_minlpext.core.problem.graph import Form, Graph
from pyomo_minlpext.core.problem.operators import COS, INF, LOG, MUL, POW, SIN, TAN
from pyomo_minlpext.core.problem.problem import ALWAYS, Problem, Row
from pyomo_minlpext.core.problem.ranges import Ranges
from pyomo_minlpext.core.propagation.signs import SignProver
from pyomo_minlpext.presolve.presolver import Presolved

#: The expressions that are tried at first, and for each whose sign is proved.
_TRIES, _TRIES_PER_SUCCESS = 8, 8
#: A tangent is tried only if the range of its argument has fewer periods than this.
_MAX_PERIODS = 5


def bound_denominators(presolved: Presolved) -> int | None:
    """Bound the arguments of poles and roots on one side by zero, where the rows allow that. Return their number."""
    problem, graph = presolved.problem, presolved.problem.graph
    if not (signs := _proved_signs(presolved)):
        return 0
    replacements, equations = dict[int, dict[int, Form]](), list[Row]()
    for (indicator, ref), (lo, hi) in sorted(signs.items(), key=lambda item: -item[0][1]):
        if ref >= 0 and indicator == ALWAYS:
            problem.lb[ref], problem.ub[ref] = max(problem.lb[ref], lo), min(problem.ub[ref], hi)
            continue
        own, value = replacements.setdefault(indicator, {}), graph.form(ref)
        angle = graph.form(graph[ref].args[0]) if graph.op(ref) == TAN else None
        value = value if angle is None else graph.unary(COS, angle)
        least, most = Ranges(problem).bounds_for(graph.ref(value))
        signed = Form({problem.add_variable(max(least, lo), min(most, hi), definition=value): 1.0})
        equation = graph.substitute(value, own).minus(signed)
        equations.append(Row.of(equation, 0.0, 0.0, indicator, "the sign of a denominator"))
        own[ref] = signed if angle is None else graph.quotient(graph.unary(SIN, angle), signed)
    _substitute(problem, replacements)
    problem.rows += equations
    presolved.renew_prober()
    if not presolved.prober.propagate():
        return None
    problem.set_box(presolved.prober.box)
    return len(signs)


def _substitute(problem: Problem, replacements: dict[int, dict[int, Form]]) -> None:
    """Make each indicator's replacements inside the nonlinear terms of its rows, and of the objective."""
    graph = problem.graph

    def substituted(form: Form, own: dict[int, Form]) -> Form:
        refs = [ref for ref in form.nonlinear_terms() if ref not in own or graph.op(ref) == TAN]
        return form.replaced({ref: graph.substitute(Form({ref: 1.0}), own) for ref in refs})

    for k, row in enumerate(problem.rows):
        if row.indicator in replacements and not row.is_linear():
            form = substituted(Form(row.terms), replacements[row.indicator])
            problem.rows[k] = replace(row, terms=form.terms, lo=row.lo - form.const, hi=row.hi - form.const)
    if ALWAYS in replacements:
        problem.objective = substituted(problem.objective, replacements[ALWAYS])


def _proved_signs(presolved: Presolved) -> dict[tuple[int, int], tuple[float, float]]:
    """Return bounds, of which one or both are zero, by indicator and ref. A tangent's are those of its cosine."""
    problem, graph, ranges = presolved.problem, presolved.problem.graph, Ranges(presolved.problem)
    if not (candidates := _candidates(problem, ranges)):
        return {}
    prover, patience, signs = SignProver(problem), EffortBudget(_TRIES, _TRIES_PER_SUCCESS), {}
    for indicator, ref in patience.over(sorted(candidates, key=candidates.__getitem__, reverse=True)):
        if indicator != ALWAYS and (implied := presolved.prober.implied(indicator)) is None:
            continue
        narrowed, form = ranges if indicator == ALWAYS else Ranges(problem, implied), graph.form(ref)
        if graph.op(ref) == TAN:
            lo, hi = _sign_of_cosine(prover, graph.form(graph[ref].args[0]), narrowed)
        else:
            lo = 0.0 if candidates[indicator, ref] and prover.nonnegative(form, narrowed) else -INF
            hi = 0.0 if prover.nonnegative(form.scaled(-1.0), narrowed) else INF
        if lo == 0 or hi == 0:
            signs[indicator, ref] = lo, hi
            patience.reward()
    return signs


def _candidates(problem: Problem, ranges: Ranges) -> dict[tuple[int, int], bool]:
    """Return the indicators and refs whose sign is open and matters, each with whether a lower bound would help.

    The domain of a root or a logarithm gives its argument one anyway.
    """
    graph, candidates = problem.graph, dict[tuple[int, int], bool]()
    for singularity in singularities_of(problem):
        op = graph.op(singularity.node)
        if op == TAN and ranges.max_abs(singularity.node) == INF:
            candidates[singularity.indicator, singularity.node] = True
        for ref in _factors(graph, singularity.distance) if op in (POW, LOG) else ():
            lo, hi = ranges.of(ref)
            if lo < 0 < hi:
                key = singularity.indicator, ref
                candidates[key] = singularity.is_two_sided(graph) or candidates.get(key, False)
    return candidates


def _factors(graph: Graph, form: Form) -> list[int]:
    """Return the form as a ref, and the refs whose signs give its sign through products and powers."""
    found = [graph.ref(form)]
    for ref in found:
        if ref < 0 and (graph[ref].op in (MUL, POW) or (len(graph[ref].coefs) == 1 and not graph[ref].param)):
            found += [argument for argument in graph[ref].args if argument not in found]
    return found


def _sign_of_cosine(prover: SignProver, angle: Form, ranges: Ranges) -> tuple[float, float]:
    """Return bounds on the cosine, of which one is zero if the angle is proved to lie between two of its zeros."""
    lo, hi = ranges.of_form(angle)
    for k in range(round(lo / math.pi), round(hi / math.pi) + 1) if 0 <= hi - lo < _MAX_PERIODS * math.pi else ():
        ends = angle.minus(Form(const=(k - 0.5) * math.pi)), Form(const=(k + 0.5) * math.pi).minus(angle)
        if all(prover.nonnegative(end, ranges) for end in ends):
            return (-INF, 0.0) if k % 2 else (0.0, INF)
    return -INF, INF
