"""The presolver that substitutes variables which a nonlinear equation only defines, such as an objective variable.

An equation z = f(x) is nonconvex even if f is convex. If z is only minimised or bounded from above, the model is convex
once f(x) takes its place. The same holds for a concave f with the directions reversed.
"""

from collections import OrderedDict, defaultdict
from dataclasses import replace

from pyomo_minlpext.core.problem.curvature import Curvature
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.operators import INF
from pyomo_minlpext.core.problem.problem import ALWAYS, Row
from pyomo_minlpext.core.problem.ranges import Ranges
from pyomo_minlpext.presolve.presolver import Presolved

#: A variable is kept if its definition would have to be copied into the bounds of more than this many others.
_MAX_COPIES = 8
#: A link in a chain of definitions is in at most so many equations.
_FEW_EQUATIONS = 2


def substitute_definitions(assume_convex: bool, presolved: Presolved) -> int:
    """Replace z by f(x) and remove the equation z = f(x), wherever z is continuous and only occurs linearly.

    This is done only if the objective and the inequalities keep their convexity. With ``assume_convex``, an f of
    unproved curvature is taken to have the one that suits the objective. Among an equation's variables, the one in the
    fewest other equations is chosen, and then one without a bound that would become a nonconvex row.

    The bounds that the user gave z go to ``presolved.bounds_of_definitions``. Returns the number of substitutions.
    """
    equations = [k for k, row in enumerate(presolved.problem.rows) if _is_nonlinear_equation(row)]
    return _Substitution(presolved, assume_convex).run(equations) if equations else 0


class _Substitution:
    """The state of the substitutions. The place of a substituted equation is taken by the bounds of its variable."""

    def __init__(self, presolved: Presolved, assume_convex: bool) -> None:
        self._presolved, self._assume_convex = presolved, assume_convex
        self._problem = problem = presolved.problem
        self._rows, self._curvature = problem.rows, Curvature(problem)
        problem.objective = problem.objective.scaled(1.0)
        all_terms = [row.terms for row in self._rows] + [problem.objective.terms]
        self._in_nonlinear_terms = set(problem.graph.variables(ref for terms in all_terms for ref in terms if ref < 0))
        self._uses: dict[int, set[int]] = defaultdict(set)
        for k, row in enumerate(self._rows):
            for ref in row.terms:
                self._uses[ref].add(k)
        as_declared = problem.with_rows([])
        as_declared.set_box(presolved.declared)
        self._declared_ranges = Ranges(as_declared)
        #: The variables that presolve has added. Postsolve has no values for them, so it needs their definitions.
        self._added = {j: form for j, form in problem.definitions.items() if j >= len(presolved.declared.lb)}
        #: The equations that have been substituted, and the rows that are copies and so may be changed in place.
        self._done, self._copied = set[int](), set[int]()

    def run(self, equations: list[int]) -> int:
        """Substitute what can be, and return how many variables that was.

        Variables that are in no other equation go first, which unwinds a chain of definitions from its end.
        """
        count = len(self._problem.dependents)
        for may_enter_equations in (False, True):
            pending = OrderedDict.fromkeys(equations)
            while pending:
                k = pending.popitem()[0]
                if (z := self._defined_variable(k, may_enter_equations)) is not None:
                    for i in self._substitute(k, z) - pending.keys():
                        pending[i] = None
                        pending.move_to_end(i, last=not may_enter_equations)
        self._problem.rows = [row for k, row in enumerate(self._rows) if k not in self._done]
        self._presolved.bounds_of_definitions += [self._rows[k] for k in sorted(self._done)]
        return len(self._problem.dependents) - count

    def _defined_variable(self, k: int, may_enter_equations: bool) -> int | None:
        """The variable to substitute by row k, or None."""
        rows, problem, declared = self._rows, self._problem, self._presolved.declared
        if k in self._done or not _is_nonlinear_equation(rows[k]):
            return None
        linear = [j for j in rows[k].terms if j >= 0 and not problem.integer[j] and j not in self._in_nonlinear_terms]
        others = {j: [rows[i] for i in self._uses[j] if i != k and j in rows[i].terms] for j in linear}
        counts = {j: sum(row.lo == row.hi for row in others[j]) for j in linear}
        linear = [j for j in linear if not counts[j] or (may_enter_equations and self._ends_in_definitions(others[j]))]
        if not linear:
            return None
        equation, candidates = Form(rows[k].terms, -rows[k].hi), []
        sign = next((s for s in (1.0, -1.0) if self._curvature.convex_form(equation.scaled(s))), 0.0)
        for j in linear:
            cost = problem.objective.terms.get(j, 0.0)
            # Positive where x_j is a convex function of the rest.
            curvature_sign = -sign * equation.terms[j] if sign or not self._assume_convex else cost
            is_allowed = all(_allows_substitution(row, j, curvature_sign) for row in others[j])
            if curvature_sign and curvature_sign * cost >= 0 and is_allowed:
                nonconvex_bound = declared.lb[j] if curvature_sign > 0 else declared.ub[j]
                candidates.append((counts[j], abs(nonconvex_bound) < INF, j))
        return min(candidates)[-1] if candidates else None

    def _ends_in_definitions(self, rows: list[Row]) -> bool:
        """Whether the equations among a variable's rows are few, or each has a variable that it may come to define.

        Otherwise, as in a layer of a network, they would be solved for each other's inputs, and stay nonconvex.
        """
        equations = [row for row in rows if row.lo == row.hi]
        return len(equations) <= _FEW_EQUATIONS or all(any(map(self._is_output, row.terms)) for row in equations)

    def _is_output(self, ref: int) -> bool:
        rows = self._rows
        is_linear = ref >= 0 and ref not in self._in_nonlinear_terms
        return is_linear and sum(rows[i].lo == rows[i].hi for i in self._uses[ref]) <= _FEW_EQUATIONS

    def _substitute(self, k: int, z: int) -> set[int]:
        """Take out z by its equation, row k. Return the rows that may have become definitions by that."""
        rows, uses, equation = self._rows, self._uses, self._rows[k]
        value = Form(equation.terms, -equation.hi).scaled(-1.0 / equation.terms[z])
        del value.terms[z]
        self._problem.dependents.append((z, self._problem.graph.substitute(value, self._added)))
        (least, most), declared = self._declared_ranges.of_form(value), self._presolved.declared
        lo, hi = (
            float(declared.lb[z]) if least < declared.lb[z] else -INF,
            float(declared.ub[z]) if most > declared.ub[z] else INF,
        )
        others = [i for i in sorted(uses[z]) if i != k and z in rows[i].terms]
        is_in_chain = len(others) > _MAX_COPIES and all(i in self._done and rows[i].lo < rows[i].hi for i in others)
        if is_in_chain and self._keeps_as_epigraph(k, z, rows[others[0]], lo, hi):
            return set().union(*(uses[ref] for ref in value.terms if ref >= 0))
        self._done.add(k)
        rows[k] = Row.of(value.scaled(1.0), lo, hi, ALWAYS, equation.source)
        if (lo, hi) == (-INF, INF):  # the row is only there for its domain, on which no linear term bears
            rows[k].terms = value.nonlinear_terms()
        for i in others:
            if i not in self._copied:
                rows[i] = replace(rows[i], terms=dict(rows[i].terms), stated_side=None)
                self._copied.add(i)
            row, coef = rows[i], rows[i].terms.pop(z)
            Form(row.terms).add(value, coef)
            row.lo, row.hi = row.lo - coef * value.const, row.hi - coef * value.const
            for ref in value.terms:
                uses[ref].add(i)
        self._problem.objective.add(value, self._problem.objective.terms.pop(z, 0.0))
        freed = (uses[ref] for ref in value.terms if ref >= 0 and len(uses[ref]) <= _MAX_COPIES + 3)
        return set(others).union(*freed)

    def _keeps_as_epigraph(self, k: int, z: int, user: Row, lo: float, hi: float) -> bool:
        """Relax z = f(x) to the convex inequality, since every row of z, such as ``user``, pushes it towards f(x).

        That keeps a long chain of definitions from filling in. Returns False, with nothing changed, if f(x) has to meet
        a bound, ``lo`` or ``hi``, on the side that z would no longer pass on to it.
        """
        equation, is_pushed_down = self._rows[k], (user.terms[z] > 0) == (user.hi < INF)
        if lo > -INF if is_pushed_down else hi < INF:
            return False
        keeps_upper_side = (equation.terms[z] < 0) == is_pushed_down
        self._rows[k] = replace(equation, lo=-INF) if keeps_upper_side else replace(equation, hi=INF)
        return True


def _is_nonlinear_equation(row: Row) -> bool:
    return row.lo == row.hi and row.indicator == ALWAYS and not row.is_linear()


def _allows_substitution(row: Row, j: int, curvature_sign: float) -> bool:
    """Whether the row stays convex, or may become a definition in its turn, when a function replaces x[j].

    ``curvature_sign`` is positive if that function is convex, and negative if it is concave.
    """
    if row.lo == row.hi:
        return row.indicator == ALWAYS
    return row.lo == -INF if curvature_sign * row.terms[j] > 0 else row.hi == INF
