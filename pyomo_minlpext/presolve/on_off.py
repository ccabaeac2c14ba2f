"""On/off structure: the binary that turns a nonlinear row off, and the selection that bounds its variables."""

from collections import Counter, defaultdict

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.problem.disjunctions import NONE, Disjunctions
from pyomo_minlpext.core.problem.problem import ALWAYS, Problem, Row, literal
from pyomo_minlpext.core.propagation.probing import Prober


class OnOffStructure:
    """Finds for each nonlinear row the binary that turns it off, and the selection that bounds its variables.

    The first serves perspective cuts, and the second strengthened cuts. The first ``num_selections`` of the
    disjunctions are those of the selections.
    """

    def __init__(
        self, problem: Problem, prober: Prober, probed: list[int], disjunctions: Disjunctions, num_selections: int
    ):
        self._problem, self._prober = problem, prober
        #: For each variable, the literals that fix it.
        self._fixed_by: dict[int, list[int]] = defaultdict(list)
        for condition in (literal(y, value) for y in probed if problem.is_binary(y) for value in (0, 1)):
            for j, (lo, hi) in prober.known(condition).items():
                if (
                    hi - lo <= tol.FIXED_RANGE
                    and problem.ub[j] - problem.lb[j] > tol.NARROW_RANGE
                    and not problem.is_binary(j)
                ):
                    self._fixed_by[j].append(condition)
        #: For each variable, the selections that bound it or have it as a binary. Repeats serve as weights.
        self._selections_of: dict[int, list[int]] = defaultdict(list)
        for c in range(num_selections):
            for j in disjunctions.scope[disjunctions.scope_ptr[c] : disjunctions.scope_ptr[c + 1]].tolist():
                self._selections_of[j].append(c)
            for y in disjunctions.binaries(c).tolist():
                self._selections_of[y] += [c] * 100  # a direct connection outweighs any other

    def on_literal(self, row: Row, variables: list[int]) -> int:
        """Return the literal that stands for "on" in a row with these variables, or ALWAYS if there is none.

        That is the row's indicator if it has one. Otherwise it is the literal whose negation fixes most of the
        variables, where relaxing the row through its only linear binary counts as fixing one.
        """
        if row.indicator != ALWAYS:
            return row.indicator
        direct = [j for j in variables if j in row.terms and self._problem.is_binary(j)]
        if not direct and self._fixed_by.keys().isdisjoint(variables):
            return ALWAYS
        counts = Counter(condition for j in variables for condition in self._fixed_by.get(j, ()))
        counts.update(literal(j, int(row.terms[j] < 0)) for j in direct if len(direct) == 1)
        if not counts:
            return ALWAYS
        # Among equals, prefer a value 0, and then the literal that implies the fewest bounds: it is the most direct.
        return max(counts, key=lambda s: (counts[s], not s & 1, -len(self._prober.known(s)))) ^ 1

    def selection(self, row: Row, variables: list[int]) -> int:
        """Return the selection that is most connected to the row's variables and its indicator, or NONE."""
        if not self._selections_of:
            return NONE
        connected = variables if row.indicator == ALWAYS else [*variables, row.indicator >> 1]
        counts = Counter(c for j in connected for c in self._selections_of.get(j, ()))
        return max(counts, key=counts.__getitem__, default=NONE)
