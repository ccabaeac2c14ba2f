"""Shifts the origin of variables that vary little beside their size, such as positions on a map grid.

This comes before anything is multiplied out, since (x - 5e6)·(y - 5e6) would then lose thirteen digits.
"""

import math
from collections import Counter, defaultdict
from dataclasses import replace
from fractions import Fraction

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats
from pyomo_minlpext.core.problem.graph import Form, Graph
from pyomo_minlpext.core.problem.operators import MUL, POW, SUM, UNIT_ROUNDOFF
from pyomo_minlpext.core.problem.problem import Box, Problem, Row
from pyomo_minlpext.core.problem.quadratic import affine_factors
from pyomo_minlpext.core.problem.row_table import RowTable

#: A variable is shifted if its size is this many times its range, or the spread of the constants subtracted from it.
_DISTANT = 100.0


def find_shifts(problem: Problem, declared: Box, implied: Box) -> Floats:
    """Return the new origin of each variable whose range is narrow and far from zero, and 0 for the others.

    ``declared`` holds the user's bounds, and ``implied`` those that propagation found. The origin is a nearby constant
    that the model subtracts from the variable, or else a round number at or just below its lower bound.
    """
    shifts = np.zeros(problem.size)
    with np.errstate(invalid="ignore"):
        size, width = np.maximum(implied.lb, -implied.ub), implied.ub - implied.lb
        far_as_declared = (declared.ub - declared.lb > tol.PINNED_RANGE**2 * size) & (
            size > _DISTANT * (declared.ub - declared.lb)
        )
        far_as_implied = (size > _DISTANT * width) & (width > tol.PINNED_RANGE * size)
    is_far = far_as_declared | far_as_implied
    origins = _subtracted_constants(problem) if is_far.any() else {}
    for j in np.flatnonzero(is_far).tolist():
        lo, hi = (declared.lb[j], declared.ub[j]) if far_as_declared[j] else (implied.lb[j], implied.ub[j])
        near = [
            origin for origin in origins.get(j, ()) if abs(origin - lo) < min(size[j] / _DISTANT, _DISTANT * (hi - lo))
        ]
        # The user's own origin keeps their bounds and signs as they meant them.
        if near:
            shifts[j] = _most_common(near)
        elif far_as_declared[j] or size[j] > _DISTANT**1.5 * width[j]:
            unit = 2.0 ** math.floor(math.log2(hi - lo))
            shifts[j] = unit * math.floor(lo / unit)
    _make_admissible(problem, shifts)
    return shifts


def find_wide_shifts(problem: Problem, implied: Box) -> Floats:
    """Return new origins for variables with wide bounds whose sums all hold about the same large constant, else 0.

    A row or an inner sum ``a·x + ... + c``, in which only x can be large enough to offset c, suggests that x lies near
    the root -c/a. An equation or an inner sum is more reliable in that than an inequality. A variable is not shifted if
    it is itself the argument of a nonlinear node.
    """
    confined = _confined_by_squares(problem)
    # A variable with a bound near zero may well be small.
    could_be_far = np.minimum(np.abs(implied.lb), np.abs(implied.ub)) > 0.5 * _DISTANT**1.5
    if not confined and not could_be_far.any():
        return np.zeros(problem.size)
    graph, max_abs = problem.graph, np.maximum(-implied.lb, implied.ub).tolist()
    rows, differences = [row for row in problem.rows if not row.is_bound()], _subtracted_constants(problem)
    sums = [(inequality, row.lo == row.hi) for row in rows for inequality in row.as_inequalities()[:1]]
    roots, reliable, excluded = defaultdict[int, list[float]](list), set[int](), set[int]()
    for ref in graph.below([*(ref for row in rows for ref in row.terms), *problem.objective.terms]):
        if graph[ref].op == SUM:
            sums.append((graph.form(ref), True))
        else:
            excluded.update(graph[ref].args)
    for form, is_reliable in sums:
        coefs = {j: coef for j, coef in form.terms.items() if j >= 0 and coef}
        large_terms = [j for j, coef in coefs.items() if _DISTANT * abs(coef) * max_abs[j] >= abs(form.const)]
        # A term that is small beside the constant says nothing. With two large ones, the size of neither follows.
        if len(large_terms) == 1 and math.isfinite(root := -form.const / coefs[large_terms[0]]):
            roots[large_terms[0]].append(root)
            reliable.update(large_terms * is_reliable)
        elif not form.const:
            excluded.update(coefs.keys() - differences.keys())
    shifts = _origins_of_differences(problem, implied)
    for j in roots.keys() - excluded:
        root, bounds = _most_common(roots[j]), (implied.lb[j], implied.ub[j])
        if not (_DISTANT * (max(roots[j]) - min(roots[j])) < abs(root) < bounds[1] - bounds[0]):
            continue
        far = min(map(abs, bounds)) > 0.5 * abs(root) and abs(np.clip(root, *bounds) - root) < abs(root) / _DISTANT
        large = abs(root) > _DISTANT**1.5 and (j in reliable or bounds[0] > 0 or bounds[1] < 0)
        free_difference = j in differences and math.isinf(bounds[0]) and math.isinf(bounds[1])
        if j in confined or (far and (large or free_difference)):
            shifts[j] = root
    _make_admissible(problem, shifts)
    return shifts


def _origins_of_differences(problem: Problem, implied: Box) -> Floats:
    """Return the bound nearest to zero of each distant variable that a row holds close to others, and 0 for the rest.

    Times in seconds since 1970 are such, with or without a horizon. Variables in nonlinear terms are left alone.
    """
    table = RowTable.of(problem)
    rows = table.linear
    origin = np.trunc(implied.nearest_to_zero())
    origin[np.abs(origin) < _DISTANT**3] = 0.0
    terms = rows.val * origin[rows.idx]
    cancels = _DISTANT * np.abs(rows.row_sums(terms)) < rows.row_sums(np.abs(terms))
    is_close = cancels & (_DISTANT * np.minimum(np.abs(rows.lo), np.abs(rows.hi)) < rows.row_sums(np.abs(terms)))
    is_shifted = np.zeros(problem.size, bool)
    is_shifted[rows.idx[is_close[rows.row_of_entries()]]] = True
    is_shifted[table.inside_nodes[1]] = False
    return np.where(is_shifted, origin, 0.0)


def _confined_by_squares(problem: Problem) -> set[int]:
    """Return the variables of each square such as (x - 5e6)² whose row's side is tiny beside its value at zero.

    So are those of a square in the objective whose constant would leave a tangent no digits.
    """
    graph, found = problem.graph, set[int]()
    for ref in graph.containing(problem.objective.terms, 1 << SUM):
        op, args, _, param = graph[ref]
        if problem.objective.terms[ref] > 0 and op == POW and param > 1 and graph.is_affine(args[0]):
            base = graph.form(graph[ref].args[0])
            found.update(j for j, slope in base.terms.items() if abs(base.const) > tol.LARGEST_CONSTANT * abs(slope))
    for row in problem.rows:
        side = min(abs(row.lo), abs(row.hi))
        for ref in graph.containing(row.terms, 1 << SUM) if side else ():
            if graph.op(ref) == POW and affine_factors(graph, ref):
                base = graph.form(graph[ref].args[0])
                found.update(base.terms if abs(row.terms[ref]) * base.const**2 > _DISTANT**3 * side else ())
    return found


def _make_admissible(problem: Problem, shifts: Floats) -> None:
    """Round the shifts of integer variables in place, and zero those of auxiliary variables with a definition."""
    integer = problem.integer_mask()
    shifts[integer] = np.rint(shifts[integer])
    shifts[list(problem.definition_refs)] = 0.0


def _most_common(roots: list[float]) -> float:
    return Counter(roots).most_common(1)[0][0]


def _subtracted_constants(problem: Problem) -> dict[int, list[float]]:
    """Return for each variable the constants that are subtracted from it inside nonlinear terms."""
    graph, origins = problem.graph, defaultdict[int, list[float]](list)
    terms = [ref for row in problem.rows for ref in row.terms if ref < 0] + list(problem.objective.terms)
    for ref in graph.find(terms, 1 << SUM):
        _, args, coefs, param = graph[ref]
        if len(args) == 1 and args[0] >= 0 and coefs[0] and math.isfinite(param / coefs[0]):
            origins[args[0]].append(-param / coefs[0])
    return origins


def shifted(problem: Problem, shifts: Floats) -> Problem:
    """Return the problem in the variables ``x - shifts``."""
    shifter = _Shifter(problem.graph, {j: shift for j, shift in enumerate(shifts.tolist()) if shift})
    moved = problem.with_rows([shifter.row(row) for row in problem.rows])
    moved.disjunctions = [each for each in problem.disjunctions if not shifts[list(each.variables())].any()]
    moved.set_box(Box(*(bounds - shifts for bounds in problem.box())))
    moved.objective = shifter.form(problem.objective)
    moved.definition_refs = {j: problem.graph.ref(shifter.form(form)) for j, form in problem.definitions.items()}
    moved.dependents = [(j, shifter.form(form, float(shifts[j]))) for j, form in problem.dependents]
    return moved


class _Shifter:
    """Rewrites forms in the shifted variables. Large constants cancel there, so they are added up exactly."""

    def __init__(self, graph: Graph, shifts: dict[int, float]) -> None:
        self._graph = graph
        #: The terms and the exact constant that each ref becomes, or None if it stays.
        self._shifted: dict[int, tuple[Form, Fraction] | None] = {
            j: (Form({j: 1.0}), Fraction(shift)) for j, shift in shifts.items()
        }

    def row(self, row: Row) -> Row:
        """Return the row in the shifted variables. It is the given object if nothing changes."""
        self._shift_nodes(row.terms)
        if not any(self._shifted.get(ref) for ref in row.terms):
            return row
        lo, hi = (-self.form(Form(row.terms), side).const if math.isfinite(side) else side for side in (row.lo, row.hi))
        return replace(row, terms=self.form(Form(row.terms)).terms, lo=lo, hi=hi)

    def form(self, form: Form, minus: float = 0.0) -> Form:
        """Return ``form - minus`` in the shifted variables."""
        self._shift_nodes(form.terms)
        total, parts = Form(), [Fraction(form.const), -Fraction(minus)]
        linear: dict[int, list[Fraction]] = defaultdict(list)
        for ref, coef in form.terms.items():
            terms, const = self._shifted.get(ref) or (Form({ref: 1.0}), Fraction(0))
            parts.append(Fraction(coef) * const)
            for new_ref, weight in terms.terms.items():
                linear[new_ref].append(Fraction(coef) * Fraction(weight))
        for ref, weights in linear.items():
            total.add_term(ref, _exact_sum(weights))
        total.const = _exact_sum(parts)
        return total

    def _shift_nodes(self, refs: dict[int, float]) -> None:
        """Rewrite the nodes of these terms that have not been visited yet, arguments first."""
        for ref in self._graph.below(refs, self._shifted):
            changes = any(self._shifted.get(arg) for arg in self._graph[ref].args)
            self._shifted[ref] = self._node(ref) if changes else None

    def _node(self, ref: int) -> tuple[Form, Fraction]:
        """Return a node in the shifted variables, as its terms and its exact constant."""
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
            moved = graph.with_arguments(graph[ref], [parts[arg] for arg in args])
        return Form(moved.terms), Fraction(moved.const)


def _exact_sum(parts: list[Fraction]) -> float:
    """Return the sum, or zero if it is within the rounding of the largest part, as for 0.001·x - 5 at x = 5000."""
    total = float(sum(parts))
    return total if abs(total) > 2 * UNIT_ROUNDOFF * float(max(map(abs, parts))) else 0.0
