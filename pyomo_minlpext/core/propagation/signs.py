"""Proves the sign of an expression from the nearby rows, without a feasibility tolerance.

Bounds cannot say that x - y >= 0, and the LP of the search cannot tell zero from its tolerance. But whether a point can
lie beyond a pole or a jump depends on just that. So a small LP minimises the expression over the nearby rows, with each
nonlinear term as a column of its own, and the bound is recomputed from its multipliers.

A row and a denominator that the user wrote alike may differ by the rounding of their numbers, as 0.1·x <= 0.3 and 3 - x
do. A proof therefore holds for data that differ from the given ones by ``SIGN_RESOLUTION`` of their size.
"""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.intervals import argument_range
from pyomo_minlpext.core.problem.operators import INF, POW, shape
from pyomo_minlpext.core.problem.problem import ALWAYS, Problem, Row
from pyomo_minlpext.core.problem.products import factors_of, product_of
from pyomo_minlpext.core.problem.ranges import Ranges

#: The search for nearby rows ends at this many rows, or entries.
_MAX_ROWS, _MAX_ENTRIES = 100, 2000
#: The most denominators that one form is multiplied by, and the most restatements of an expression that get an LP.
_MAX_DENOMINATORS, _MAX_TARGETS = 3, 6
#: SciPy's status for an infeasible LP.
_INFEASIBLE = 2


class SignProof(NamedTuple):
    """A proof that a form is nonnegative. It rests on the bounds of ``variables``, which include the indicators."""

    is_positive: bool
    variables: set[int]
    #: A form that is nowhere above it where the unconditional rows hold, if the proof needs no more than those.
    minorant: Form | None


class SignProver:
    """Proves signs from the rows of a problem, over the box of some ``Ranges``."""

    def __init__(self, problem: Problem) -> None:
        self._graph, self._rows = problem.graph, list(problem.rows)
        self._variables = [self._graph.variables(row.terms) for row in self._rows]
        self._rows_of: dict[int, list[int]] = defaultdict(list)
        for k, variables in enumerate(self._variables):
            for j in variables:
                self._rows_of[j].append(k)

    def nonnegative(self, form: Form, ranges: Ranges, without: Row | None = None) -> SignProof | None:
        """Return a proof that the form is nonnegative wherever it is defined and the rows hold, or None.

        The row ``without`` is not used, nor is one whose indicator the box does not fix.
        """
        inequalities, premises = list[Form](), list[set[int]]()
        targets, own = self._restatements(form, ranges), set(self._graph.variables(form.terms))
        for row in self._rows_near(form, ranges, without):
            indicator = set() if row.indicator == ALWAYS else {row.indicator >> 1}
            for inequality in row.as_inequalities():
                for restated, variables in self._restatements(inequality, ranges):
                    inequalities.append(restated)
                    premises.append(indicator | variables)
            if row.lo == row.hi and not own.isdisjoint(row.terms):  # it defines a variable of the form
                for reciprocal in self._reciprocals(Form(row.terms), ranges):
                    variables = indicator | set(self._graph.variables([reciprocal]))
                    targets.append((self._times_denominator(form, reciprocal), variables))
        for target, conditions in targets[:_MAX_TARGETS]:
            if found := _least_value(target, inequalities, ranges):
                is_positive, used, minorant = found
                conditions.update(*(premises[k] for k in used))
                variables = conditions.union(self._graph.variables(minorant.terms))
                return SignProof(is_positive, variables, None if conditions else minorant)
        return None

    def _rows_near(self, form: Form, ranges: Ranges, without: Row | None) -> list[Row]:
        """Return the enforced rows that a breadth-first search from the form's variables meets first."""
        queue = self._graph.variables(form.terms)
        seen_variables = set(queue)
        seen_rows: set[int] = set()
        found: list[Row] = []
        entries = 0
        for j in queue:
            lo, hi = ranges.of(j)
            if lo >= hi:
                continue
            for k in self._rows_of[j]:
                row = self._rows[k]
                is_enforced = row.indicator == ALWAYS or ranges.of(row.indicator >> 1) == (row.indicator & 1,) * 2
                if k in seen_rows or row is without or not is_enforced or entries + len(row.terms) > _MAX_ENTRIES:
                    continue
                seen_rows.add(k)
                found.append(row)
                if len(found) == _MAX_ROWS:
                    return found
                entries += len(row.terms)
                queue += [i for i in self._variables[k] if i not in seen_variables]
                seen_variables.update(self._variables[k])
        return found

    def _restatements(self, form: Form, ranges: Ranges) -> list[tuple[Form, set[int]]]:
        """Return forms that have the sign of this one, itself first, each with the variables whose bounds say so."""
        forms = [form]
        while len(forms) < _MAX_TARGETS and (inner := self._without_function(forms[-1], ranges)):
            forms.append(inner)
        forms += [self._times_denominator(forms[-1], reciprocal) for reciprocal in self._reciprocals(forms[-1], ranges)]
        return [(form, set()), *((other, set(self._graph.variables(form.terms))) for other in forms[1:])]

    def _reciprocals(self, form: Form, ranges: Ranges) -> list[int]:
        """Return the first few factors 1/v of the form's terms that are positive wherever they are defined."""
        graph = self._graph
        factors = (factor for ref in form.nonlinear_terms() for factor in factors_of(graph, Form({ref: 1.0})))
        refs = dict.fromkeys(graph.ref(factor) for factor in factors if factor.terms)
        found = [ref for ref in refs if graph.op(ref) == POW and graph[ref].param == -1 and ranges.of(ref)[0] >= 0]
        return found[:_MAX_DENOMINATORS]

    def _times_denominator(self, form: Form, reciprocal: int) -> Form:
        """Return the form times the v of a node 1/v, such as b - a for 1 - a/b."""
        graph = self._graph
        denominator = graph.form(graph[reciprocal].args[0])
        total = denominator.scaled(form.const)
        for ref, coef in form.terms.items():
            factors = factors_of(graph, Form({ref: coef}))
            places = [k for k, factor in enumerate(factors) if factor.terms and graph.ref(factor) == reciprocal]
            if places:
                del factors[places[0]]
                total.add(product_of(graph, factors))
            else:
                total.add(graph.product(Form({ref: coef}), denominator))
        return total

    def _without_function(self, form: Form, ranges: Ranges) -> Form | None:
        """Return a multiple of a - b if the form is one of f(a) - f(b), for an f that is monotone there.

        The second term may be a constant.
        """
        graph = self._graph
        if not 0 < len(form.terms) <= 2 or max(form.terms) >= 0:
            return None
        nodes, (coef, *others) = [graph[ref] for ref in form.terms], form.terms.values()
        op, _, _, param = nodes[0]
        if op < POW or (others and (form.const or others[0] != -coef or (op, param) != (nodes[1].op, nodes[1].param))):
            return None
        domain_lo, _, left_slope, right_slope, _, _ = shape(op, param)
        is_on_the_right = domain_lo >= 0 or all(ranges.of(node.args[0])[0] >= 0 for node in nodes)
        if not right_slope or not (is_on_the_right or (left_slope == right_slope and param >= 0)):
            return None
        difference = graph.form(nodes[0].args[0])
        if others:
            return difference.minus(graph.form(nodes[1].args[0])).scaled(coef * right_slope)
        level = -form.const / coef
        lo, hi = argument_range(op, param, 0.0 if is_on_the_right else -INF, INF, level, level)
        if not 0 <= hi - lo < tol.SIGN_RESOLUTION * max(1.0, abs(lo)):
            return None
        root = round(lo) if lo <= round(lo) <= hi else 0.5 * (lo + hi)
        return difference.minus(Form(const=root)).scaled(coef * right_slope)


def _least_value(form: Form, inequalities: list[Form], ranges: Ranges) -> tuple[bool, list[int], Form] | None:
    """Prove that the form is nonnegative where all the inequalities are nonpositive, or return None.

    Returns whether it is even positive, the inequalities that the proof uses, and their weighted sum with the form.
    """
    refs = list(dict.fromkeys(ref for each in (form, *inequalities) for ref in each.terms))
    column = {ref: k for k, ref in enumerate(refs)}
    matrix = np.zeros((1 + len(inequalities), len(refs)))
    for k, each in enumerate((form, *inequalities)):
        matrix[k, [column[ref] for ref in each.terms]] = list(each.terms.values())
    constants = np.array([each.const for each in (form, *inequalities)])
    bounds = np.array([ranges.of(ref) for ref in refs]).reshape(-1, 2)
    if not (bounds[:, 0] <= bounds[:, 1]).all():
        return None
    weights = np.append(1.0, _multipliers(matrix, constants, bounds))
    # The form is at least this weighted sum, whose least value over the box needs no LP.
    coefs = weights @ matrix
    bounded = np.flatnonzero(np.abs(coefs) > tol.SIGN_RESOLUTION * (weights @ np.abs(matrix)))
    terms = np.append(weights * constants, coefs[bounded] * bounds[bounded, (coefs[bounded] < 0).astype(int)])
    if not np.isfinite(terms).all():
        return None
    least, error = math.fsum(terms), tol.SIGN_RESOLUTION * float(np.abs(terms).sum())
    if least < -error:
        return None
    minorant = Form({refs[k]: float(coefs[k]) for k in bounded}, math.fsum(weights * constants))
    return least > error, np.flatnonzero(weights[1:]).tolist(), minorant


def _multipliers(matrix: Floats, constants: Floats, bounds: Floats) -> Floats:
    """Return the multipliers of the LP that minimises the first row, with the others nonpositive. Zeros if it fails."""
    if len(matrix) < 2 or not len(bounds) or not (np.isfinite(constants).all() and np.isfinite(matrix).all()):
        return np.zeros(len(matrix) - 1)
    options = {"presolve": False, "dual_feasibility_tolerance": tol.STRICT_LP_OPTIMALITY}
    # The rows may contradict each other by less than the search notices, which makes the stricter LP infeasible.
    for tolerance in (tol.MIN_FEASIBILITY, tol.DEFAULT_FEASIBILITY):
        options["primal_feasibility_tolerance"] = tolerance
        result = linprog(matrix[0], matrix[1:], -constants[1:], bounds=bounds, options=options)
        if result.success:
            return np.maximum(-result.ineqlin.marginals, 0.0)
        if result.status != _INFEASIBLE:
            break
    return np.zeros(len(matrix) - 1)
