"""Nonlinear dual proofs: the sum of an NLP's rows, under the multipliers that pruned a node."""

from collections.abc import Iterator

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.problem.graph import Form, Graph
from pyomo_minlpext.problem.operators import INF
from pyomo_minlpext.problem.problem import Box, Problem, Row
from pyomo_minlpext.problem.quadratic import affine_factors, expand, expands_accurately, sum_of_pairs
from pyomo_minlpext.propagation.fbbt import Fbbt

_MOST, _MAX_TERMS, _MAX_PAIRS = 60, 200, 30
#: The propagator is laid out anew after this many proofs.
_BATCH = 4


def candidates(graph: Graph, linear: Form, weighted: list[tuple[Form, float]]) -> Iterator[tuple[str, Form]]:
    """Section 5.1 of the paper: the linear rows alone, then with the quadratic ones, then with all."""
    total, quadratic = linear.scaled(1.0), [_is_quadratic(graph, form) for form, _ in weighted]
    yield "linear", linear
    for kind, wanted in (("quadratic", True), ("general", False)):
        if wanted in quadratic:
            for form, weight in (entry for entry, own in zip(weighted, quadratic) if own == wanted):
                total.add(form, weight)
            yield kind, _merged(graph, total)


def _is_quadratic(graph: Graph, form: Form) -> bool:
    return all(affine_factors(graph, ref) for ref in form.nonlinear_terms())


def _merged(graph: Graph, form: Form) -> Form:
    """One square for each variable with all its own terms in it, on which intervals are exact."""
    if any(len(graph.variables([ref])) > _MAX_PAIRS for ref in form.nonlinear_terms()):
        return form.scaled(1.0)
    short = Form({ref: c for ref, c in form.terms.items() if ref >= 0 or len(graph.variables([ref])) == 1}, form.const)
    if not expands_accurately(graph, short):
        return form.scaled(1.0)
    pairs, rest = expand(graph, short)
    for (j, _), coef in list(pairs.items()):
        if abs(shift := 0.5 * rest.terms.get(j, 0.0) / coef) < 1e4:
            rest.terms.pop(j, None)
            rest.add(graph.power(Form({j: 1.0}, shift), 2.0), pairs.pop((j, j))).const -= (
                coef * shift * shift * (1 + tol.SUM_ROUNDING)
            )
    return rest.add(sum_of_pairs(graph, pairs)).add(form.minus(short))


class NonlinearProofs:
    """Global proofs ``form <= 0``. Those that have propagated least recently leave first."""

    def __init__(self, problem: Problem, tolerance: float) -> None:
        self._problem, self._tolerance = problem.without_objective().with_rows([]), tolerance
        self._problem.atoms = []
        self.rows: list[Row] = []
        self._laid_out: list[Row] = []
        self._fbbt: Fbbt | None = None
        self._last_use: dict[int, int] = {}
        self._clock = self._waiting = 0

    def refutes(self, form: Form, box: Box) -> bool:
        """Whether propagation of the form alone leaves nothing of the box."""
        self._problem.rows = [Row.of(form, -INF, 0.0)]
        return len(form.terms) <= _MAX_TERMS and not Fbbt(self._problem, self._tolerance).run(box.copy())

    def add(self, form: Form) -> None:
        self.rows.append(row := Row.of(form, -INF, 0.0, source="a nonlinear dual proof"))
        self._last_use[id(row)] = self._clock
        if len(self.rows) > _MOST:
            self.rows.sort(key=lambda row: -self._last_use[id(row)])
            del self._last_use[id(self.rows.pop())]
        self._waiting += 1
        if self._waiting >= min(_BATCH, len(self.rows)):
            self._problem.rows = self._laid_out = list(self.rows)
            self._fbbt, self._waiting = Fbbt(self._problem, self._tolerance), 0

    def propagate(self, box: Box) -> np.ndarray | None:
        """The variables moved, or None if nothing is left."""
        if self._fbbt is None:
            return np.empty(0, np.int64)
        moved, trail = self._fbbt.moved_by_run(box), self._fbbt.trail
        self._clock += 1
        # The empty objective is the one linear row, and comes first.
        for r in [*trail.reason[: trail.state[0]].tolist(), *[trail.state[1]] * (moved is None)]:
            if r > 0 and id(self._laid_out[r - 1]) in self._last_use:
                self._last_use[id(self._laid_out[r - 1])] = self._clock
        return moved
