"""Removable singularities: u·log(u) at zero, and the log-mean difference (a - b) / log(a/b) where a equals b.

Both are read as their limits there. Pyomo cannot evaluate them at such a point, so a solution is moved off it by far
less than the tolerance.
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats
from pyomo_minlpext.core.problem.derivatives import gradients, values
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.operators import LOG, LOG_MEAN, MUL, POW, SUM
from pyomo_minlpext.core.problem.problem import Problem
from pyomo_minlpext.core.problem.products import as_quotient, factors_of, product_of, ratio_of
from pyomo_minlpext.core.problem.ranges import Ranges
from pyomo_minlpext.core.problem.tape import Tape

#: A logarithm is looked for this many sums and products deep inside a factor.
_MAX_DEPTH = 4


class _Singularity(NamedTuple):
    """The expression ``ref`` must not be zero. For a log mean it is a - b, and ``size`` is b; else it is u."""

    ref: int
    size: int | None


class Singularities:
    """Builds products and quotients with their removable singularities removed, and remembers where those are."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._graph = problem, problem.graph
        self._found: dict[_Singularity, None] = {}

    def product(self, left: Form, right: Form) -> Form:
        """Return the product, in which a logarithm is finite wherever the other factor vanishes with its argument."""
        for factor, other in ((left, right), (right, left)) if self._graph.all_operators & 1 << LOG else ():
            continued = {ref: form for ref in self._logarithms(other) if (form := self._continued(ref, factor))}
            if continued:
                # It is multiplied out, so that u·(c + log(u)) is seen to be convex.
                other = self._graph.substitute(other, continued)
                total = factor.scaled(other.const)
                for ref, coef in other.terms.items():
                    total.add(self._graph.product(factor, Form({ref: coef})))
                return total
        return self._graph.product(left, right)

    def quotient(self, numerator: Form, denominator: Form) -> Form:
        """Return the quotient, in which (a - b) / log(a/b) or its reciprocal is a logarithmic mean."""
        graph = self._graph
        has_logarithms = graph.containing([*numerator.terms, *denominator.terms], 1 << LOG)
        above, below = (factors_of(graph, form) if has_logarithms else [] for form in (numerator, denominator))
        for differences, logarithms in ((above, below), (below, above)):
            for k, logarithm in enumerate(logarithms):
                for i, difference in enumerate(differences):
                    if mean := self._log_mean(difference, logarithm):
                        differences[i], logarithms[k] = mean, Form(const=1.0)
                        return graph.quotient(product_of(graph, above), product_of(graph, below))
        return graph.quotient(numerator, denominator)

    def _logarithms(self, form: Form) -> list[int]:
        """Return the plain logarithms that are joined to the form by sums and products only."""
        graph, level, found = self._graph, self._graph.containing(form.terms, 1 << LOG), list[int]()
        for _ in range(_MAX_DEPTH):
            found += [ref for ref in level if graph.op(ref) == LOG and not graph[ref].param]
            level = [arg for ref in level if graph.op(ref) in (SUM, MUL) for arg in graph[ref].args]
        return found

    def _continued(self, logarithm: int, factor: Form) -> Form | None:
        """Return log(u/v) or log(v/u), continued to u = 0, if u may be zero and ``factor`` then vanishes. Else None."""
        graph, ranges = self._graph, Ranges(self._problem)
        numerator, denominator = as_quotient(graph, graph.form(graph[logarithm].args[0]))
        for sign, u, v in ((1.0, numerator, denominator), (-1.0, denominator, numerator)):
            if self._vanishes_with(factor, u) and (span := ranges.of_form(u))[0] <= 0 <= span[1]:
                self._found[_Singularity(graph.ref(u), None)] = None
                if v.terms and not v.const and ranges.of_form(v)[0] <= 0:  # a total of amounts that are all zero
                    v = Form(v.terms, tol.LOG_OFFSET)
                return graph.unary(LOG, graph.quotient(u, v), tol.LOG_OFFSET).scaled(sign)
        return None

    def _vanishes_with(self, form: Form, u: Form) -> bool:
        """Whether a multiple or a positive power of u is a factor of the form."""
        graph = self._graph
        for factor in [form, *factors_of(graph, form)] if u.terms else ():
            ref = graph.ref(factor) if factor.terms else 0
            is_power = graph.op(ref) == POW and graph[ref].param >= 0.5
            if ratio_of(graph.form(graph[ref].args[0]) if is_power else factor, u):
                return True
        return False

    def _log_mean(self, difference: Form, logarithm: Form) -> Form | None:
        """Return ``difference / logarithm`` if they are multiples of a - b and of log(a/b) or log(a) - log(b)."""
        graph, terms = self._graph, list(logarithm.terms.items())
        if logarithm.const or not 0 < len(terms) <= 2 or any(graph.op(ref) != LOG for ref, _ in terms):
            return None
        arguments, weight = [graph.form(graph[ref].args[0]) for ref, _ in terms], terms[0][1]
        a, b = arguments if len(terms) == 2 else as_quotient(graph, arguments[0])
        ratio = ratio_of(difference, a.minus(b)) if len(terms) == 1 or terms[1][1] == -weight else 0.0
        # Two logarithms are undefined where a and b are both negative, and their quotient is not.
        if not ratio or (len(terms) == 2 and max(Ranges(self._problem).of_form(form)[0] for form in (a, b)) < 0):
            return None
        self._found[_Singularity(graph.ref(a.minus(b)), graph.ref(b))] = None
        return graph.product(b, graph.unary(LOG_MEAN, graph.quotient(a, b))).scaled(ratio / weight)

    def avoided_by(self, point: Floats) -> Floats:
        """Return the point, with one variable moved a little for each singularity that it lies on."""
        if not self._found:
            return point
        forms = [Form({ref: 1.0}) for found in self._found for ref in (found.ref, found.size or 0)]
        tape, x = Tape.of(self._graph, forms), point.copy()
        at, slopes = values(tape, x), gradients(tape, x)
        for k, (_, size) in enumerate(self._found):
            entries = slice(*tape.var_ptr[2 * k : 2 * k + 2])
            rounding = tol.ROUNDING * float(np.abs(slopes[entries] * x[tape.var[entries]]).sum())
            distance = tol.NEAR_ZERO_ARGUMENT if size is None else tol.LOG_MEAN_DISTANCE * abs(at[2 * k + 1])
            if abs(at[2 * k]) < (distance := max(distance, rounding)):
                targets = [distance] if size is None else [distance, -distance]
                self._move(x, tape.var[entries].tolist(), slopes[entries].tolist(), [t - at[2 * k] for t in targets])
        return x

    def _move(self, x: Floats, variables: list[int], slopes: list[float], changes: list[float]) -> None:
        """Change an expression by one of ``changes``, if possible through a continuous variable with room."""
        problem = self._problem
        moves = [
            (problem.integer[j], not problem.lb[j] <= x[j] + change / slope <= problem.ub[j], j, change / slope)
            for j, slope in zip(variables, slopes)
            for change in changes
            if slope and math.isfinite(slope)
        ]
        if moves:
            *_, j, step = min(moves)
            x[j] += step
