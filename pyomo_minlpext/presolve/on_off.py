"""On/off structure: the binary that turns a nonlinear row off, and the selection that bounds its variables."""

from collections import Counter, defaultdict

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.problem.disjunctions import NONE, Disjunctions
from pyomo_minlpext.problem.problem import ALWAYS, Problem, Row, literal
from pyomo_minlpext.propagation.probing import Prober


class OnOffStructure:
    """Ties each nonlinear row to the binary that turns it off, and to the selection that confines it."""

    def __init__(
        self, problem: Problem, prober: Prober, probed: list[int], disjunctions: Disjunctions, selections: int
    ):
        self._problem, self._prober = problem, prober
        self._pinned_by: dict[int, list[int]] = defaultdict(list)
        for statement in (literal(y, value) for y in probed if problem.is_binary(y) for value in (0, 1)):
            for j, (lo, hi) in prober.known(statement).items():
                if (
                    hi - lo <= tol.FIXED_RANGE
                    and problem.ub[j] - problem.lb[j] > tol.NARROW_RANGE
                    and not problem.is_binary(j)
                ):
                    self._pinned_by[j].append(statement)
        self._holding: dict[int, list[int]] = defaultdict(list)
        for c in range(selections):
            for j in disjunctions.scope[disjunctions.scope_ptr[c] : disjunctions.scope_ptr[c + 1]].tolist():
                self._holding[j].append(c)
            for y in disjunctions.binaries(c).tolist():
                self._holding[y] += [c] * 100  # a direct connection outweighs any other

    def on_literal(self, row: Row, variables: list[int]) -> int:
        """The literal whose negation pins most of the row's variables, or else switches the row off."""
        if row.indicator != ALWAYS:
            return row.indicator
        counts = Counter(statement for j in variables for statement in self._pinned_by.get(j, ()))
        direct = [j for j in variables if j in row.terms and self._problem.is_binary(j)]
        counts.update(literal(j, int(row.terms[j] < 0)) for j in direct if len(direct) == 1)
        if not counts:
            return ALWAYS
        # Among equals, the value 0 of the binary that implies least: the one nearest to the variables.
        return max(counts, key=lambda s: (counts[s], not s & 1, -len(self._prober.known(s)))) ^ 1

    def selection(self, row: Row, variables: list[int]) -> int:
        own = variables if row.indicator == ALWAYS else [*variables, row.indicator >> 1]
        counts = Counter(c for j in own for c in self._holding.get(j, ()))
        return max(counts, key=counts.__getitem__, default=NONE)
