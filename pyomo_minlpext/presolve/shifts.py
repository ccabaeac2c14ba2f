"""Moving the origin to variables that vary little beside their size, such as positions on a map grid.

This comes before anything is multiplied out, since (x - 5e6)·(y - 5e6) would then lose thirteen digits.
"""

import math
from collections import Counter, defaultdict
from dataclasses import replace
from fractions import Fraction

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.compiled import Floats
from pyomo_minlpext.problem.graph import Form, Graph
from pyomo_minlpext.problem.operators import MUL, POW, SUM, UNIT_ROUNDOFF
from pyomo_minlpext.problem.problem import Box, Problem, Row
from pyomo_minlpext.problem.quadratic import affine_factors
from pyomo_minlpext.problem.time_checks import checking_time_limit

#: A variable is shifted if its size is this many times its range, or the spread of the constants subtracted from it.
_DISTANT = 100.0


def find_shifts(problem: Problem, declared: Box, implied: Box) -> Floats:
    """The new origin of each variable, from the user's bounds and those that propagation found."""
    shifts, roots = np.zeros(problem.size), _differences(problem)
    with np.errstate(invalid="ignore"):
        size, width = np.maximum(implied.lb, -implied.ub), implied.ub - implied.lb
        stated = (declared.ub - declared.lb > tol.PINNED_RANGE**2 * size) & (
            size > _DISTANT * (declared.ub - declared.lb)
        )
        found = (size > _DISTANT * width) & (width > tol.PINNED_RANGE * size)
    for j in np.flatnonzero(stated | found).tolist():
        lo, hi = (declared.lb[j], declared.ub[j]) if stated[j] else (implied.lb[j], implied.ub[j])
        near = [root for root in roots.get(j, ()) if abs(root - lo) < min(size[j] / _DISTANT, _DISTANT * (hi - lo))]
        # The user's own origin keeps their bounds and signs as they meant them.
        if near:
            shifts[j] = _commonest(near)
        elif stated[j] or size[j] > _DISTANT**1.5 * width[j]:
            unit = 2.0 ** math.floor(math.log2(hi - lo))
            shifts[j] = unit * math.floor(lo / unit)
    _keep_integers_whole(problem, shifts)
    return shifts


def find_wide_shifts(problem: Problem, implied: Box) -> Floats:
    """New origins for variables that no bounds confine, but whose every sum holds about the same large constant."""
    graph, reach = problem.graph, np.maximum(-implied.lb, implied.ub).tolist()
    rows, differences = [row for row in problem.rows if not row.is_bound()], _differences(problem)
    sums = [(side, row.lo == row.hi) for row in rows for side in row.as_inequalities()[:1]]
    roots, telling, refused = defaultdict[int, list[float]](list), set[int](), set[int]()
    for ref in checking_time_limit(
        graph.below([*(ref for row in rows for ref in row.terms), *problem.objective.terms])
    ):
        if graph[ref].op == SUM:
            sums.append((graph.form(ref), True))
        else:
            refused.update(graph[ref].args)
    for form, tells in checking_time_limit(sums):
        own = {j: coef for j, coef in form.terms.items() if j >= 0 and coef}
        wide = [j for j, coef in own.items() if _DISTANT * abs(coef) * reach[j] >= abs(form.const)]
        # A term that is small beside the constant says nothing; with two large ones, neither's size follows.
        if len(wide) == 1 and math.isfinite(root := -form.const / own[wide[0]]):
            roots[wide[0]].append(root)
            telling.update(wide * tells)
        elif not form.const:
            refused.update(own.keys() - differences.keys())
    shifts, confined = np.zeros(problem.size), _confined_by_squares(problem)
    for j in roots.keys() - refused:
        root, ends = _commonest(roots[j]), (implied.lb[j], implied.ub[j])
        if not (_DISTANT * (max(roots[j]) - min(roots[j])) < abs(root) < ends[1] - ends[0]):
            continue
        # A bound near zero says that the variable may well be small.
        far = min(map(abs, ends)) > 0.5 * abs(root) and abs(np.clip(root, *ends) - root) < abs(root) / _DISTANT
        large = abs(root) > _DISTANT**1.5 and (j in telling or ends[0] > 0 or ends[1] < 0)
        if j in confined or (far and (large or (j in differences and math.isinf(ends[0]) and math.isinf(ends[1])))):
            shifts[j] = root
    _keep_integers_whole(problem, shifts)
    return shifts


def _confined_by_squares(problem: Problem) -> set[int]:
    """The variables of a square such as (x - 5e6)² whose row's side is tiny beside the square's value at zero."""
    graph, found = problem.graph, set[int]()
    for row in checking_time_limit(problem.rows):
        side = min(abs(row.lo), abs(row.hi))
        for ref in row.nonlinear() if side else ():
            if graph.op(ref) == POW and affine_factors(graph, ref):
                base = graph.form(graph[ref].args[0])
                found.update(base.terms if abs(row.terms[ref]) * base.const**2 > _DISTANT**3 * side else ())
    return found


def _keep_integers_whole(problem: Problem, shifts: Floats) -> None:
    integer = problem.integer_mask()
    shifts[integer] = np.rint(shifts[integer])
    shifts[list(problem.definitions)] = 0.0


def _commonest(roots: list[float]) -> float:
    return Counter(roots).most_common(1)[0][0]


def _differences(problem: Problem) -> dict[int, list[float]]:
    """The constants that are subtracted from each variable inside nonlinear terms."""
    graph, roots = problem.graph, defaultdict[int, list[float]](list)
    terms = [ref for row in problem.rows for ref in row.terms if ref < 0] + list(problem.objective.terms)
    for ref in checking_time_limit(graph.below(terms)):
        op, args, coefs, param = graph[ref]
        if op == SUM and len(args) == 1 and args[0] >= 0 and coefs[0] and math.isfinite(param / coefs[0]):
            roots[args[0]].append(-param / coefs[0])
    return roots


def shifted(problem: Problem, shifts: Floats) -> Problem:
    """The problem in the variables x - shift."""
    mover = _Mover(problem.graph, {j: shift for j, shift in enumerate(shifts.tolist()) if shift})
    moved = problem.with_rows([mover.row(row) for row in checking_time_limit(problem.rows, 8)])
    moved.set_box(Box(*(end - shifts for end in problem.box())))
    moved.objective = mover.form(problem.objective)
    moved.definitions = {j: mover.form(form) for j, form in problem.definitions.items()}
    moved.dependents = [(j, mover.form(form, float(shifts[j]))) for j, form in problem.dependents]
    return moved


class _Mover:
    """Rewrites forms in the shifted variables. Their constants cancel, so they are added up exactly."""

    def __init__(self, graph: Graph, shifts: dict[int, float]) -> None:
        self._graph = graph
        #: The terms and the exact constant that each ref becomes, or None if it stays.
        self._moved: dict[int, tuple[Form, Fraction] | None] = {
            j: (Form({j: 1.0}), Fraction(shift)) for j, shift in shifts.items()
        }

    def row(self, row: Row) -> Row:
        self._move_below(row.terms)
        if not any(self._moved.get(ref) for ref in row.terms):
            return row
        lo, hi = (-self.form(Form(row.terms), side).const if math.isfinite(side) else side for side in (row.lo, row.hi))
        return replace(row, terms=self.form(Form(row.terms)).terms, lo=lo, hi=hi)

    def form(self, form: Form, minus: float = 0.0) -> Form:
        self._move_below(form.terms)
        total, parts = Form(), [Fraction(form.const), -Fraction(minus)]
        linear: dict[int, list[Fraction]] = defaultdict(list)
        for ref, coef in form.terms.items():
            terms, const = self._moved.get(ref) or (Form({ref: 1.0}), Fraction(0))
            parts.append(Fraction(coef) * const)
            for own, weight in terms.terms.items():
                linear[own].append(Fraction(coef) * Fraction(weight))
        for ref, weights in linear.items():
            total.add_term(ref, _cancelled(weights))
        total.const = _cancelled(parts)
        return total

    def _move_below(self, refs: dict[int, float]) -> None:
        for ref in self._graph.below(refs, self._moved):
            changes = any(self._moved.get(arg) for arg in self._graph[ref].args)
            self._moved[ref] = self._node(ref) if changes else None

    def _node(self, ref: int) -> tuple[Form, Fraction]:
        graph = self._graph
        op, args, _, param = graph[ref]
        parts = {arg: self.form(Form({arg: 1.0})) for arg in args} if op != SUM else {}
        if op == SUM:
            moved = self.form(graph.form(ref))
        elif (op == MUL or (op, param) == (POW, 2.0)) and min(args) >= 0:
            # A bare product of distant variables is part of an expansion whose large terms cancel.
            left, right = parts[args[0]], parts[args[-1]]
            moved = graph.product(Form(left.terms), Form(right.terms))
            moved.add(Form(left.terms), right.const).add(Form(right.terms), left.const)
            return moved, Fraction(left.const) * Fraction(right.const)
        else:
            moved = graph.rebuilt(ref, [parts[arg] for arg in args])
        return Form(moved.terms), Fraction(moved.const)


def _cancelled(parts: list[Fraction]) -> float:
    """The sum, or zero if it is within the rounding of the largest part, as for 0.001·x - 5 at x = 5000."""
    total = float(sum(parts))
    return total if abs(total) > 2 * UNIT_ROUNDOFF * float(max(map(abs, parts))) else 0.0
