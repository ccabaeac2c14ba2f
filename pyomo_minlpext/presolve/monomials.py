"""The presolver that writes the unbounded monomials of a sum as powers of fewer ones.

Intervals and envelopes see no link between r⁻¹² and r⁻⁶ near the pole, or between x/y and y/x, and so give the sums
r⁻¹² - 2·r⁻⁶ and 4·x/y + 9·y/x no useful bound. With a variable t for r⁻⁶ or for x/y, they are t² - 2·t
and 4·t + 9/t, which are convex. The new variables are a basis of the span of the monomials' exponents.
"""

from dataclasses import replace
from fractions import Fraction

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.problem.connectivity import component_labels
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.operators import ROOT_OR_POLE
from pyomo_minlpext.core.problem.problem import ALWAYS, Problem, Row
from pyomo_minlpext.core.problem.products import product_of
from pyomo_minlpext.core.problem.ranges import Ranges
from pyomo_minlpext.core.problem.structures import monomial_factors
from pyomo_minlpext.core.problem.tape import ints
from pyomo_minlpext.presolve.presolver import Presolved

#: The exponent of each base of a monomial.
_Exponents = dict[int, Fraction]

#: The most monomials that are rewritten together.
_MAX_MONOMIALS = 20


def reduce_monomials(presolved: Presolved) -> int:
    """Rewrite the objective and the rows, and return the number of new variables."""
    problem = presolved.problem
    if not problem.graph.all_operators & ROOT_OR_POLE:
        return 0
    reducer = _Reducer(problem)
    for k, row in enumerate(problem.rows):
        if row.indicator == ALWAYS and not row.is_linear() and (new := reducer.replacements(row.terms)):
            problem.rows[k] = replace(row, terms=Form(row.terms).replaced(new).terms)
    if new := reducer.replacements(problem.objective.terms):
        problem.objective = problem.objective.replaced(new)
    for ref, j in reducer.variables.items():
        problem.rows.append(Row({ref: 1.0, j: -1.0}, 0.0, 0.0, ALWAYS, "a monomial"))
    if reducer.variables:
        presolved.renew_prober()
    return len(reducer.variables)


class _Reducer:
    """Finds the replacements for one sum after another. ``variables`` has the new variable for each basic monomial."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._ranges = Ranges(problem)
        self.variables: dict[int, int] = {}

    def replacements(self, terms: dict[int, float]) -> dict[int, Form]:
        """The new forms of a sum's terms. Monomials that share no base are treated apart."""
        candidates = self._problem.graph.containing(terms, ROOT_OR_POLE)
        monomials = {}
        for ref in candidates if len(candidates) > 1 else ():
            factors = monomial_factors(self._ranges, ref) if self._ranges.max_abs(ref) > tol.LARGEST_BOUND else None
            if factors and min(factors.values()) < 0 and all(factors.values()):
                monomials[ref] = {base: Fraction(exponent) for base, exponent in factors.items()}
        first_with: dict[int, int] = {}
        pairs = [(k, first_with.setdefault(base, k)) for k, bases in enumerate(monomials.values()) for base in bases]
        labels = component_labels(ints(k for k, _ in pairs), ints(k for _, k in pairs), len(monomials))
        groups: dict[int, dict[int, _Exponents]] = {}
        for label, (ref, exponents) in zip(labels.tolist(), monomials.items()):
            groups.setdefault(label, {})[ref] = exponents
        new: dict[int, Form] = {}
        for group in groups.values():
            if 1 < len(group) <= _MAX_MONOMIALS:
                new |= self._in_basis(group, {terms[ref] > 0 for ref in group})
        return new

    def _in_basis(self, monomials: dict[int, _Exponents], signs: set[bool]) -> dict[int, Form]:
        """The monomials as powers of new variables, if those are fewer than the bases, or if opposite poles meet."""
        bases = set[int]().union(*monomials.values())
        # Each base is then positive wherever the sum is defined, before and after, so that the exponents add up.
        poles = {base for exponents in monomials.values() for base, exponent in exponents.items() if exponent < 0}
        if any(self._ranges.of(base)[0] <= 0 for base in bases - poles):
            return {}
        powers = _powers_of_a_basis(monomials)
        rank = len(set[int]().union(*powers.values()))
        if rank == len(monomials) or (rank == len(bases) and len(signs) == 1):
            return {}
        graph = self._problem.graph
        return {
            ref: product_of(graph, (graph.power(self._variable(basic), float(p)) for basic, p in own.items()))
            for ref, own in powers.items()
        }

    def _variable(self, ref: int) -> Form:
        if ref not in self.variables:
            lo, hi = self._ranges.bounds_for(ref)
            self.variables[ref] = self._problem.add_variable(max(lo, 0.0), hi, definition=Form({ref: 1.0}))
        return Form({self.variables[ref]: 1.0})


def _powers_of_a_basis(monomials: dict[int, _Exponents]) -> dict[int, _Exponents]:
    """For each monomial, its exponents in those of a basis. Gaussian elimination takes the lowest degrees first."""
    powers = {}
    #: Each has a base to eliminate, a product of the basic monomials that has this base, and their exponents in it.
    pivots: list[tuple[int, _Exponents, _Exponents]] = []
    for ref in sorted(monomials, key=lambda ref: sum(map(abs, monomials[ref].values()))):
        rest = monomials[ref]
        own: _Exponents = {}
        for base, product, exponents in pivots:
            ratio = rest.get(base, Fraction(0)) / product[base]
            rest = _plus(rest, product, -ratio)
            own = _plus(own, exponents, ratio)
        if rest:
            pivots.append((min(rest), rest, _plus({ref: Fraction(1)}, own, Fraction(-1))))
        powers[ref] = {ref: Fraction(1)} if rest else own
    return powers


def _plus(left: _Exponents, right: _Exponents, weight: Fraction) -> _Exponents:
    return {key: total for key in left | right if (total := left.get(key, 0) + weight * right.get(key, 0))}
