"""The presolver that rewrites products of powers of unbounded variables, so that intervals can bound them.

A product such as r·h has no useful range where r is near zero and h has no upper bound, and neither has (p - 4)·p⁻² for
large p. Two rewrites cancel the opposite trends.

- A row that keeps a monomial r²·h above a positive number is solved for h. With a new variable v for the monomial, r·h
  becomes v/r.
- A product in which a variable has both a positive and a negative power is multiplied out, here to p⁻¹ - 4·p⁻².

Both are identities wherever the variables concerned are positive, which they are at every feasible point.
"""

from dataclasses import replace

from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.operators import INF, MUL, POW, SUM
from pyomo_minlpext.core.problem.problem import ALWAYS, Problem, Row
from pyomo_minlpext.core.problem.products import product_of
from pyomo_minlpext.presolve.presolver import Presolved

#: The exponent of each variable of a monomial.
_Exponents = dict[int, float]
#: A sum of monomials, each after its coefficient.
_Signomial = list[tuple[float, _Exponents]]

#: A term is not multiplied out to more monomials than this, nor if it is higher than this in the graph.
_MAX_MONOMIALS, _MAX_HEIGHT = 20, 10


def rewrite_signomials(presolved: Presolved) -> int:
    """Rewrite the terms of the rows and of the objective, and return how many have changed."""
    problem = presolved.problem
    if not problem.graph.all_operators & 1 << MUL or INF not in problem.ub:
        return 0
    refs = {ref: None for row in [*problem.rows, Row(problem.objective.terms)] for ref in row.nonlinear()}
    # A product of two variables cancels nothing. It changes only if some row is one monomial, and is solved.
    least = 1 if any(len(row.terms) == 1 and not row.is_linear() for row in problem.rows) else 2
    products = (
        ref for ref in refs if least <= problem.graph.height(ref) <= _MAX_HEIGHT and problem.graph.op(ref) == MUL
    )
    signomials = {ref: found for ref in products if (found := _signomial(problem, ref))}
    new = {ref: _form(problem, found) for ref, found in signomials.items() if _cancels_far_out(problem, ref)}
    new = {ref: form for ref, form in new.items() if _poles(problem, [ref]) <= _poles(problem, list(form.terms))}
    monomials = {ref: found[0] for ref, found in signomials.items() if len(found) == 1 and ref not in new}
    kept = set[int]()
    for k, row in enumerate(problem.rows):
        if len(row.terms) == 1 and row.indicator == ALWAYS and min(row.terms) in monomials.keys() - new.keys():
            solved = _solved_for_a_variable(problem, k, monomials)
            new |= solved
            kept.update([k] if solved else [])
    for k, row in enumerate(problem.rows):
        if k not in kept and not new.keys().isdisjoint(row.terms):
            form = Form(row.terms).replaced(new)
            problem.rows[k] = replace(row, terms=form.terms, lo=row.lo - form.const, hi=row.hi - form.const)
    problem.objective = problem.objective.replaced(new)
    return len(new)


def _signomial(problem: Problem, ref: int) -> _Signomial | None:
    """Return the expression as a short sum of monomials in nonnegative variables, or None if it is none."""
    if ref >= 0:
        return [(1.0, {ref: 1.0})] if problem.lb[ref] >= 0 else None
    op, args, coefs, param = problem.graph[ref]
    parts = [part for arg in args if (part := _signomial(problem, arg))] if op in (SUM, MUL, POW) else []
    if len(parts) < len(args) or not args:
        return None
    if op == SUM:
        found = [(coef * c, exponents) for coef, part in zip(coefs, parts) for c, exponents in part]
        found += [(param, {})] if param else []
    elif op == MUL:
        found = [(a * b, _times(left, right)) for a, left in parts[0] for b, right in parts[1]]
    else:
        found = [(1.0, _times({}, exponents, param)) for c, exponents in parts[0] if c == 1.0 and len(parts[0]) == 1]
    return found if 0 < len(found) <= _MAX_MONOMIALS else None


def _times(left: _Exponents, right: _Exponents, power: float = 1.0) -> _Exponents:
    """Return the exponents of ``left·right^power``."""
    return {j: exponent for j in left | right if (exponent := left.get(j, 0.0) + power * right.get(j, 0.0))}


def _form(problem: Problem, signomial: _Signomial) -> Form:
    graph, total = problem.graph, Form()
    for coef, exponents in signomial:
        total.add(product_of(graph, (graph.power(Form({j: 1.0}), p) for j, p in sorted(exponents.items()))), coef)
    return total


def _cancels_far_out(problem: Problem, ref: int) -> bool:
    """Whether a variable without an upper bound has a positive power in one factor, and a negative one in the other."""
    left, right = (
        [item for _, e in _signomial(problem, arg) or () for item in e.items()] for arg in problem.graph[ref].args
    )
    return any(i == j and p * q < 0 and problem.ub[j] == INF for i, p in left for j, q in right)


def _poles(problem: Problem, refs: list[int]) -> set[int]:
    """The variables of a signomial that have a negative power and may reach zero. Multiplying out must keep them."""
    powers = map(problem.graph.__getitem__, problem.graph.find(refs, 1 << POW))
    return {j for j in problem.graph.variables(node.args[0] for node in powers if node.param < 0) if problem.lb[j] <= 0}


def _solved_for_a_variable(problem: Problem, k: int, monomials: dict[int, tuple[float, _Exponents]]) -> dict[int, Form]:
    """Solve row ``k``, which has one monomial, for an unbounded variable. Return the monomials that this rewrites.

    If the row is an inequality, it is replaced by an equation with a new variable.
    """
    row, graph = problem.rows[k], problem.graph
    ((ref, coef),) = row.terms.items()
    weight, own = coef * monomials[ref][0], monomials[ref][1]
    lo, hi = sorted((row.lo / weight, row.hi / weight))
    unbounded = [j for j in own if problem.ub[j] == INF]
    # The monomial is positive and finite, so each of its variables is positive.
    if lo <= 0 or not unbounded or len(own) < 2 or not any(problem.lb[j] == 0 for j in own):
        return {}
    h = min(unbounded, key=lambda j: (abs(own[j]), -j))
    others = {
        other: (c, exponents)
        for other, (c, exponents) in monomials.items()
        if h in exponents and other != ref and len(exponents) > 1 and own.keys() >= set(graph.variables([other]))
    }
    value: _Exponents = {}
    if others and lo < hi:
        definition = _form(problem, [(1.0, own)])
        value = {problem.add_variable(lo, hi, definition=definition): 1.0}
        problem.rows[k] = Row.of(Form({ref: monomials[ref][0]}).minus(Form(value)), 0.0, 0.0, ALWAYS, row.source)
    one = _times(value, own, -1.0)  # the monomial's value over the monomial, but for a constant value
    rewritten = {}
    for other, (c, exponents) in others.items():
        power = exponents[h] / own[h]
        remaining = {j: p for j, p in _times(exponents, one, power).items() if j != h}
        rewritten[other] = _form(problem, [(c if value else c * lo**power, remaining)])
    return rewritten
