"""Nonlinear dual proofs: the sum of an NLP's rows, under the multipliers that pruned a node.

For rows gᵢ(x) <= 0 and multipliers λᵢ >= 0, the aggregation Σ λᵢgᵢ(x) <= 0 is valid wherever the rows are. It is
redundant, but FBBT on it can prune boxes that FBBT on the single rows cannot. See Berthold and Witzig, "Conflict
Analysis for MINLP".
"""

from collections.abc import Iterator

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.problem.graph import Form, Graph
from pyomo_minlpext.core.problem.operators import INF
from pyomo_minlpext.core.problem.problem import Box, Problem, Row
from pyomo_minlpext.core.problem.quadratic import affine_factors, expand, expands_accurately, sum_of_pairs
from pyomo_minlpext.core.propagation.fbbt import Fbbt

#: The most proofs that are kept, terms in a proof, and variables in any term of a proof whose squares are completed.
_MAX_PROOFS, _MAX_TERMS, _MAX_TERM_VARIABLES = 60, 200, 30
#: FBBT's arrays are rebuilt after this many new proofs.
_BATCH = 4


def candidates(graph: Graph, linear: Form, weighted: list[tuple[Form, float]]) -> Iterator[tuple[str, Form]]:
    """Yield the aggregations to try as proofs ``form <= 0``, the simplest first, each after the name of its kind.

    They are the ``linear`` part alone, then with the quadratic forms of ``weighted`` added, then with all of them. This
    is the filtering of multipliers in Section 5.1 of Berthold and Witzig.
    """
    total, quadratic = linear.scaled(1.0), [_is_quadratic(graph, form) for form, _ in weighted]
    yield "linear", linear
    for kind, wanted in (("quadratic", True), ("general", False)):
        if wanted in quadratic:
            for form, weight in (entry for entry, is_quadratic in zip(weighted, quadratic) if is_quadratic == wanted):
                total.add(form, weight)
            yield kind, _with_completed_squares(graph, total)


def _is_quadratic(graph: Graph, form: Form) -> bool:
    return all(affine_factors(graph, ref) for ref in form.nonlinear_terms())


def _with_completed_squares(graph: Graph, form: Form) -> Form:
    """A copy of the form in which the linear and quadratic terms in each single variable are merged into one square.

    Interval arithmetic is exact on a square, but not on a sum in which the variable occurs twice. The constant is
    rounded down, so ``form <= 0`` stays valid. Nothing is merged if that would lose digits, or if a term has too many
    variables.
    """
    if any(len(graph.variables([ref])) > _MAX_TERM_VARIABLES for ref in form.nonlinear_terms()):
        return form.scaled(1.0)
    univariate = {ref: c for ref, c in form.terms.items() if ref >= 0 or len(graph.variables([ref])) == 1}
    separable = Form(univariate, form.const)
    if not expands_accurately(graph, separable):
        return form.scaled(1.0)
    pairs, rest = expand(graph, separable)
    for (j, _), coef in list(pairs.items()):
        shift = 0.5 * rest.terms.get(j, 0.0) / coef
        if abs(shift) < 1e4:
            rest.terms.pop(j, None)
            rest.add(graph.power(Form({j: 1.0}, shift), 2.0), pairs.pop((j, j)))
            rest.const -= coef * shift * shift * (1 + tol.SUM_ROUNDING)
    return rest.add(sum_of_pairs(graph, pairs)).add(form.minus(separable))


class NonlinearProofs:
    """A bounded pool of global proofs ``form <= 0``, propagated by FBBT. The least recently useful leaves first."""

    def __init__(self, problem: Problem, tolerance: float) -> None:
        self._problem, self._tolerance = problem.without_objective().with_rows([]), tolerance
        self._problem.atoms = []
        self.rows: list[Row] = []
        self._propagated_rows: list[Row] = []
        self._fbbt: Fbbt | None = None
        self._last_use: dict[int, int] = {}
        self._clock = self._pending = 0

    def refutes(self, form: Form, box: Box) -> bool:
        """Whether FBBT on ``form <= 0`` alone proves the box infeasible. A form with too many terms is not tried."""
        self._problem.rows = [Row.of(form, -INF, 0.0)]
        return len(form.terms) <= _MAX_TERMS and not Fbbt(self._problem, self._tolerance).run(box.copy())

    def add(self, form: Form) -> None:
        """Keep the proof ``form <= 0``. It is propagated once its batch is complete."""
        row = Row.of(form, -INF, 0.0, source="a nonlinear dual proof")
        self.rows.append(row)
        self._last_use[id(row)] = self._clock
        if len(self.rows) > _MAX_PROOFS:
            self.rows.sort(key=lambda row: -self._last_use[id(row)])
            del self._last_use[id(self.rows.pop())]
        self._pending += 1
        if self._pending >= min(_BATCH, len(self.rows)):
            self._problem.rows = self._propagated_rows = list(self.rows)
            self._fbbt, self._pending = Fbbt(self._problem, self._tolerance), 0

    def propagate(self, box: Box) -> np.ndarray | None:
        """Tighten the box by the proofs. Return the variables that moved, or None if the box is infeasible."""
        if self._fbbt is None:
            return np.empty(0, np.int64)
        moved, trail = self._fbbt.moved_by_run(box), self._fbbt.trail
        self._clock += 1
        # The empty objective is the one linear row, and comes first.
        reasons = trail.reason[: trail.state[0]].tolist()
        if moved is None:
            reasons.append(trail.state[1])
        for r in reasons:
            if r > 0 and id(self._propagated_rows[r - 1]) in self._last_use:
                self._last_use[id(self._propagated_rows[r - 1])] = self._clock
        return moved
