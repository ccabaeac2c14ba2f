"""Feasibility jump, for problems that are polynomial and mostly discrete. The method is stated in ``jump_kernel``."""

import math
from functools import cached_property
from itertools import chain

import numpy as np

from pyomo_minlpext.core.compiled import Floats
from pyomo_minlpext.core.control.control import Control
from pyomo_minlpext.core.control.memory import paused_garbage_collection
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.points import Recomputation
from pyomo_minlpext.core.problem.polynomials import Polynomial, as_polynomials
from pyomo_minlpext.core.problem.problem import ALWAYS, Problem, Row
from pyomo_minlpext.core.problem.tape import floats, ints, pointers
from pyomo_minlpext.search.heuristics.jump_kernel import JumpState, PolynomialRows, search

#: The most products that multiplying out may take.
_MAX_PRODUCTS = 300_000
#: The terms that one round looks at, for each term of the problem.
_LOOKS_PER_TERM = 1000
#: The fewest and the most that it looks at in all.
_MIN_LOOKS = 200_000
_MAX_LOOKS = 5_000_000
#: The terms that are looked at in a unit of ``Budget.work``.
_TERMS_PER_WORK = 50
#: A call ends after this many rounds without a better point.
_PATIENCE = 2
#: The most rounds of one call.
_MAX_ROUNDS = 20
#: The objective's first weight, beside one for each row.
_FIRST_COST_WEIGHT = 0.1


class FeasibilityJump:
    """The heuristic. A call goes on where the last one stopped, or from the incumbent if that is new."""

    def __init__(self, problem: Problem, seed: int, control: Control) -> None:
        self._problem, self._seed, self._budget, self._incumbent = problem, seed, control.budget, control.incumbent
        self._state: JumpState | None = None
        self._known_value = math.inf

    def applies(self) -> bool:
        """Whether at least half of the variables are integers. Single moves rarely meet equations in the others."""
        return 2 * sum(self._problem.integer) >= self._problem.size > 0

    def __call__(self, _: object = None) -> None:
        """Search in rounds, for as long as they find better points."""
        if self._prepared is None:
            return
        (rows, epigraph), incumbent = self._prepared, self._incumbent
        if self._state is None or incumbent.value < self._known_value:
            self._state = _start_at(
                rows, np.zeros(len(rows.lb)) if incumbent.point is None else incumbent.point, self._seed
            )
        looks = min(max(_LOOKS_PER_TERM * len(rows.coef), _MIN_LOOKS), _MAX_LOOKS)
        best_value, point, failures = math.inf, np.empty(len(rows.lb)), 0
        for _ in range(_MAX_ROUNDS):
            self._budget.remaining()
            self._budget.work += looks / _TERMS_PER_WORK
            before, value = incumbent.value, search(rows, self._state, looks, best_value, point)
            if value < best_value:
                epigraph.apply(point)
                incumbent.try_solution(point, "jump")
            best_value, failures = value, 0 if incumbent.value < before else failures + 1
            if failures >= _PATIENCE or incumbent.is_gap_closed():
                break
        self._known_value = incumbent.value

    @cached_property
    def _prepared(self) -> tuple[PolynomialRows, Recomputation] | None:
        """The rows as the kernel takes them, and the way back to the objective's variable. None unless polynomial."""
        with paused_garbage_collection():
            problem, definitions = _without_epigraph(self._problem)
            forms = [problem.objective, *(Form(row.terms) for row in problem.rows)]
            polynomials = as_polynomials(problem.graph, forms, _MAX_PRODUCTS)
            if polynomials is None:
                return None
            return _arrays(problem, polynomials), Recomputation(problem, definitions)


def _without_epigraph(problem: Problem) -> tuple[Problem, list[tuple[int, Form]]]:
    """Return the problem with f(x) as its objective, if it minimises a variable that only has to stay above f(x).

    The second result defines that variable.
    """
    if len(problem.objective.terms) != 1:
        return problem, []
    ((z, cost),) = problem.objective.terms.items()
    rows = [row for row in problem.rows if z in row.terms]
    if z < 0 or problem.integer[z] or len(rows) != 1 or rows[0].indicator != ALWAYS:
        return problem, []
    (row,) = rows
    side = row.lo if cost * row.terms[z] > 0 else row.hi
    if math.isinf(side):
        return problem, []
    value = Form({ref: coef for ref, coef in row.terms.items() if ref != z}, -side).scaled(-1.0 / row.terms[z])
    changed = problem.with_rows([other for other in problem.rows if other is not row])
    changed.objective = value.scaled(cost)
    return changed, [(z, value)]


def _arrays(problem: Problem, polynomials: list[Polynomial]) -> PolynomialRows:
    """Lay out the objective's and the rows' polynomials as arrays, each divided by its mean coefficient."""
    rows = [Row({}), *problem.rows]
    for row, polynomial in zip(rows, polynomials):
        if row.indicator != ALWAYS:
            polynomial.setdefault((row.indicator >> 1,), 0.0)
    term_ptr, monomials = pointers(map(len, polynomials)), list(chain.from_iterable(polynomials))
    coef = floats(chain.from_iterable(polynomial.values() for polynomial in polynomials))
    factor_ptr, factor = pointers(map(len, monomials)), ints(chain.from_iterable(monomials))
    row_of_term = np.repeat(np.arange(len(rows)), np.diff(term_ptr))
    sizes = np.abs(coef) * (np.diff(factor_ptr) > 0)
    scale = np.bincount(row_of_term, sizes, len(rows)) / np.maximum(np.bincount(row_of_term, sizes > 0, len(rows)), 1)
    scale[scale == 0] = 1.0
    count = max(len(monomials), 1)
    column, term = np.divmod(np.unique(factor * count + np.repeat(np.arange(len(coef)), np.diff(factor_ptr))), count)
    lb, ub = problem.box()
    integer = problem.integer_mask()
    return PolynomialRows(
        term_ptr,
        coef / scale[row_of_term],
        row_of_term,
        factor_ptr,
        factor,
        np.searchsorted(column, np.arange(problem.size + 1)),
        term,
        floats(row.lo for row in rows) / scale,
        floats(row.hi for row in rows) / scale,
        ints(row.indicator for row in rows),
        np.where(integer, np.ceil(lb), lb),
        np.where(integer, np.floor(ub), ub),
        integer,
    )


def _start_at(rows: PolynomialRows, point: Floats, seed: int) -> JumpState:
    """A new search from a point, which may lack the last variables. Feasibility outweighs the objective at first."""
    size, count, x = len(rows.lb), len(rows.lo), np.zeros(len(rows.lb))
    x[: len(point)] = point
    weights = np.append(_FIRST_COST_WEIGHT, np.ones(count - 1))
    return JumpState(
        np.clip(x, rows.lb, rows.ub),
        np.zeros(size, np.int64),
        np.zeros(count),
        weights,
        np.zeros(count, np.int64),
        np.full(count, -1),
        ints([0, 0, 1 + seed % (2**31 - 2)]),
    )
