"""The modeller's choices, recovered from the rows: what each alternative confines, and each row's switch."""

import math
from collections import Counter, defaultdict

import numpy as np

from pyomo_minlpext.presolve.ellipsoids import Confinement
from pyomo_minlpext.presolve.selections import Selection
from pyomo_minlpext.problem.choices import NONE, Alternative, Choices
from pyomo_minlpext.problem.pacing import paced
from pyomo_minlpext.problem.problem import ALWAYS, Bounds, Problem, Row, literal
from pyomo_minlpext.propagation.probing import Prober

#: Probing stops after about this many operations on bounds.
_PROBING_WORK = 3e7
_LARGEST_TABLE = 20_000


def probe_binaries(problem: Problem, prober: Prober) -> list[int] | None:
    """Probe as many binaries as the budget allows, and give those. None if the problem is infeasible."""
    switches = {row.switch >> 1 for row in problem.rows if row.switch != ALWAYS}
    binaries = sorted((j for j in range(problem.size) if problem.is_binary(j)), key=lambda j: j not in switches)
    binaries = binaries[: int(_PROBING_WORK / (problem.size + len(problem.rows) + 1))]
    for j in paced(binaries, 4):
        if not prober.settle(j):
            return None
    return binaries


def build_choices(
    problem: Problem,
    prober: Prober,
    selections: list[Selection],
    probed: list[int],
    confined: list[Confinement],
) -> Choices:
    """One choice per selection, in order, then one for each binary that confines something alone."""
    known = set(probed)
    choices = []
    for selection in paced(selections, 4):
        choice = {y: Alternative(y, _confined(problem, prober.known(literal(y, 1)))) for y in selection.binaries}
        if not selection.exact:
            none = [literal(y, 0) for y in selection.binaries]
            implied = prober.implied(*none) if known.issuperset(selection.binaries) else None
            choice[NONE] = Alternative(NONE, _confined(problem, implied or {}))
        choices.append(choice)
    for s, alternatives, ellipsoid in confined:
        reach = np.sqrt(np.diag(ellipsoid.spread)) + 1e-14 * np.abs(ellipsoid.centre)
        for y in alternatives:
            bounds = choices[s][y].bounds
            choices[s][y].ellipsoids.append(ellipsoid)
            for j, lo, hi in zip(ellipsoid.variables, ellipsoid.centre - reach, ellipsoid.centre + reach):
                old = bounds.get(j, (problem.lb[j], problem.ub[j]))
                bounds[j] = max(old[0], float(lo)), min(old[1], float(hi))
    tables = [_trimmed(list(choice.values())) for choice in choices]
    selected = {y for selection in selections if selection.exact for y in selection.binaries}
    for y in paced(probed):
        off, on = (_confined(problem, prober.known(literal(y, value))) for value in (0, 1))
        if problem.is_binary(y) and (off or (on and y not in selected)):
            tables.append(_trimmed([Alternative(y, on), Alternative(NONE, off)]))
    return Choices.of(tables, problem.box())


def _confined(problem: Problem, bounds: Bounds) -> Bounds:
    """The bounds on variables other than binaries that are tighter by a share worth having."""
    kept = {}
    for j, (lo, hi) in bounds.items():
        lb, ub = problem.lb[j], problem.ub[j]
        if not (problem.integer[j] and ub - lb <= 1):
            gain = 0.01 * (ub - lb) if ub - lb < math.inf else 0.0
            if lo > lb + gain or hi < ub - gain:
                kept[j] = max(lo, lb), min(hi, ub)
    return kept


def _trimmed(choice: list[Alternative]) -> list[Alternative]:
    """Keep the table of boxes small, by forgetting the variables that the fewest alternatives confine."""
    counts = Counter(j for alternative in choice for j in alternative.bounds)
    for j, _ in counts.most_common()[_LARGEST_TABLE // len(choice) :]:
        for alternative in choice:
            alternative.bounds.pop(j, None)
    return choice


def is_geometric(choices: Choices, c: int) -> bool:
    """Whether a choice has several alternatives, and they lie in different places along some variable."""
    first, last = choices.alt_ptr[c], choices.alt_ptr[c + 1]
    if last - first < 3 or choices.scope_ptr[c] == choices.scope_ptr[c + 1]:
        return False
    entries = slice(choices.box_ptr[first], choices.box_ptr[last])
    lo, hi = choices.lo[entries].reshape(last - first, -1), choices.hi[entries].reshape(last - first, -1)
    widths, spans = (hi - lo).max(axis=0), hi.max(axis=0) - lo.min(axis=0)
    return bool((widths < 0.6 * spans).any())


class Links:
    """Ties each nonlinear row to the binary that turns it off, and to the selection that confines it."""

    def __init__(self, problem: Problem, prober: Prober, probed: list[int], choices: Choices, selections: int):
        self._problem, self._prober = problem, prober
        self._pinned_by: dict[int, list[int]] = defaultdict(list)
        for statement in (literal(y, value) for y in probed if problem.is_binary(y) for value in (0, 1)):
            for j, (lo, hi) in prober.known(statement).items():
                if hi - lo <= 1e-9 and problem.ub[j] - problem.lb[j] > 1e-6 and not problem.is_binary(j):
                    self._pinned_by[j].append(statement)
        self._holding: dict[int, list[int]] = defaultdict(list)
        for c in range(selections):
            for j in choices.scope[choices.scope_ptr[c] : choices.scope_ptr[c + 1]].tolist():
                self._holding[j].append(c)
            for y in choices.binaries(c).tolist():
                self._holding[y] += [c] * 100  # a direct connection outweighs any other

    def toggle(self, row: Row, variables: list[int]) -> int:
        """The literal whose negation pins most of the row's variables, or else switches the row off."""
        if row.switch != ALWAYS:
            return row.switch
        counts = Counter(statement for j in variables for statement in self._pinned_by.get(j, ()))
        direct = [j for j in variables if j in row.terms and self._problem.is_binary(j)]
        counts.update(literal(j, int(row.terms[j] < 0)) for j in direct if len(direct) == 1)
        if not counts:
            return ALWAYS
        # Among equals, the value 0 of the binary that implies least: the one nearest to the variables.
        return max(counts, key=lambda s: (counts[s], not s & 1, -len(self._prober.known(s)))) ^ 1

    def selection(self, row: Row, variables: list[int]) -> int:
        own = variables if row.switch == ALWAYS else [*variables, row.switch >> 1]
        counts = Counter(c for j in own for c in self._holding.get(j, ()))
        return max(counts, key=counts.__getitem__, default=NONE)
