"""Proves the curvature of an expression in one argument from the sign of its second derivative.

The second derivative is built symbolically and bounded by interval arithmetic. Where its sign is not decided, the
argument's range is bisected, until all pieces have the same sign or there are too many.
"""

import math

from pyomo_minlpext.core.problem import operators as ops
from pyomo_minlpext.core.problem.graph import Form, Graph
from pyomo_minlpext.core.problem.ranges import Ranges

#: The proof is given up after this many pieces of the argument's range.
_MAX_PIECES = 200
#: An expression with more nodes than this is not tried.
_MAX_NODES = 60
#: Nor is one whose second derivative has more than this many. Of a long one, fewer pieces are bounded, so that at most
#: so many nodes are evaluated in all.
_MAX_DERIVATIVE_NODES, _MAX_EVALUATIONS = 300, 10_000
#: The most terms that one derivative multiplies out. In a recurrence, their number would double with each step.
_MAX_EXPANDED_TERMS = 150


#: The curvature signs found so far, by the structure of an expression and the range of its argument.
KnownSigns = dict[tuple[object, ...], int]


def curvature_sign(ranges: Ranges, ref: int, known: KnownSigns | None = None) -> int:
    """1 if the expression has one argument and is proved convex in it, -1 if concave, else 0.

    With ``known``, a formula that a model repeats for many variables is examined once.
    """
    graph = ranges.problem.graph
    argument = sole_argument(graph, ref)
    if argument is None or not is_smooth(ranges, ref):
        return 0
    known, key = {} if known is None else known, (*_structure(graph, ref, argument), ranges.of(argument))
    if key not in known:
        known[key] = _sign_by_bisection(ranges, ref, argument)
    return known[key]


def _structure(graph: Graph, ref: int, argument: int) -> list[object]:
    """The nodes of an expression, numbered from its argument, so that it does not show what that argument is."""
    numbers, nodes = {argument: 0}, list[object]()
    for node in graph.below([ref], {argument: 0}):
        op, args, coefs, param = graph[node]
        nodes.append((op, tuple(numbers[arg] for arg in args), coefs, param))
        numbers[node] = len(nodes)
    return nodes


def _sign_by_bisection(ranges: Ranges, ref: int, argument: int) -> int:
    """The sign that the second derivative has on the whole range of the argument, or 0 if none is proved."""
    graph = ranges.problem.graph
    second, pieces, signs = second_derivative(graph, ref, argument), [ranges.of(argument)], {1, -1}
    size = max(len(graph.below(second.terms)), 1)
    if size > _MAX_DERIVATIVE_NODES:
        return 0
    # A few points show most changes of sign, long before the pieces would.
    for point in _trial_points(*pieces[0]):
        lo, hi = Ranges(ranges.problem, {argument: (point, point)}).of_form(second)
        signs -= {-1} if 0 < lo <= hi else {1} if lo <= hi < 0 else set()
        if not signs:
            return 0
    for _ in range(min(_MAX_PIECES, _MAX_EVALUATIONS // size)):
        a, b = pieces.pop(0)
        lo, hi = Ranges(ranges.problem, {argument: (a, b)}).of_form(second)
        if lo >= 0 or hi <= 0:
            signs &= {1} if hi > 0 else {-1} if lo < 0 else signs
        else:
            middle = _split_point(a, b)
            pieces += [(a, middle), (middle, b)]
        if not signs or not pieces:
            return max(signs, default=0)
    return 0


def _trial_points(lo: float, hi: float) -> list[float]:
    return [lo + share * (hi - lo) for share in (0.02, 0.98, 0.5, 0.25, 0.75)] if math.isfinite(hi - lo) else []


def second_derivative(graph: Graph, ref: int, argument: int) -> Form:
    """The symbolic second derivative of a smooth expression by its sole argument."""
    return _derivative(graph, _derivative(graph, Form({ref: 1.0}), argument), argument)


def sole_argument(graph: Graph, ref: int) -> int | None:
    """The one variable or affine sum that the expression depends on. None if there is none, or too many nodes."""
    if graph.height(ref) == 1 and graph.sole_variable(ref) < 0:
        return None
    if graph.height(ref) > _MAX_NODES or len(nodes := graph.below([ref])) > _MAX_NODES:
        return None
    if graph.sole_variable(ref) >= 0:
        return graph.sole_variable(ref)
    leaves = {arg for n in nodes if not graph.is_affine(n) for arg in graph[n].args if graph.is_affine(arg)}
    return leaves.pop() if len(leaves) == 1 else None


def is_smooth(ranges: Ranges, ref: int) -> bool:
    """Whether the expression has no kink, pole or bound of a domain strictly inside the range of its argument.

    The logarithmic mean counts as not smooth, since the formula for its derivative is singular at one.
    """
    graph = ranges.problem.graph
    if graph.containing([ref], ops.KINKED | 1 << ops.LOG_MEAN):
        return False
    for node in graph.find([ref], ops.PARTIAL):
        op, (argument,), _, param = graph[node]
        (domain_lo, domain_hi), (lo, hi) = ops.shape(op, param)[:2], ranges.of(argument)
        pole = op == ops.POW and lo <= 0 <= hi
        if lo < domain_lo or hi > domain_hi or (pole and lo < 0 < hi):
            return False
        if op == ops.TAN and math.isinf(ranges.of(node)[0]):
            return False
        # Only an affine argument may touch a pole or the domain's bound: it cannot do so inside the range.
        if (pole or lo == domain_lo > -ops.INF or hi == domain_hi < ops.INF) and not graph.is_affine(argument):
            return False
    return True


def _split_point(a: float, b: float) -> float:
    """Where to bisect [a, b]: at zero if that is inside, else in the middle, or outwards from the finite bound."""
    if math.isinf(a):
        return 0.0 if b > 0 else 4 * b - 1
    if math.isinf(b):
        return 0.0 if a < 0 else 4 * a + 1
    return 0.0 if a < 0 < b else 0.5 * (a + b)


def _derivative(graph: Graph, form: Form, argument: int) -> Form:
    """The symbolic derivative of a form by ``argument``, the ref of the variable or affine sum that it depends on."""
    slopes = {argument: Form(const=1.0)}
    terms_left = _MAX_EXPANDED_TERMS

    def times(left: Form, right: Form) -> Form:
        nonlocal terms_left
        if len(left.terms) > terms_left:
            return graph.product(left, right)
        terms_left -= len(left.terms)
        # Multiplied out, so that like terms cancel before intervals see them.
        total = right.scaled(left.const)
        for ref, coef in left.terms.items():
            total.add(graph.product(Form({ref: coef}), right))
        return total

    for ref in graph.below(form.terms, slopes):
        op, args, coefs, param = graph[ref]
        if op == ops.SUM:
            slopes[ref] = Form(dict(zip(args, coefs))).replaced(slopes)
        elif op == ops.MUL:
            u, v = args
            slopes[ref] = times(slopes[u], Form({v: 1.0})).add(times(slopes[v], Form({u: 1.0})))
        else:
            slopes[ref] = times(slopes[args[0]], _outer_derivative(graph, op, param, Form({args[0]: 1.0})))
    return Form(form.terms).replaced(slopes)


def _outer_derivative(graph: Graph, op: int, p: float, u: Form) -> Form:
    """The derivative of a smooth univariate operator at the form ``u``. ``p`` is the exponent of a power."""
    if op == ops.POW:
        return graph.power(u, p - 1).scaled(p)
    if op == ops.LOG:
        return graph.power(u, -1.0)
    if op in (ops.TAN, ops.TANH):
        return graph.power(graph.unary(ops.COS if op == ops.TAN else ops.COSH, u), -2.0)
    partners = {ops.EXP: ops.EXP, ops.SIN: ops.COS, ops.COS: ops.SIN, ops.SINH: ops.COSH, ops.COSH: ops.SINH}
    if op in partners:
        return graph.unary(partners[op], u).scaled(-1.0 if op == ops.COS else 1.0)
    # The inverse functions all have the slope ±(a + b·u²)^q.
    a, b, q = {
        ops.ASIN: (1, -1, -0.5), ops.ACOS: (1, -1, -0.5), ops.ATAN: (1, 1, -1.0),
        ops.ASINH: (1, 1, -0.5), ops.ACOSH: (-1, 1, -0.5), ops.ATANH: (1, -1, -1.0),
    }[op]  # fmt: skip
    return graph.power(Form(const=a).add(graph.power(u, 2.0), b), q).scaled(-1.0 if op == ops.ACOS else 1.0)
