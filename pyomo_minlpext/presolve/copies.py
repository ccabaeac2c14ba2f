"""The presolver that gives disjunctions the hull formulation, on copies of their variables."""

from collections.abc import Iterator
from dataclasses import replace

from pyomo_minlpext.core.problem.disjunctions import NONE, Disjunction
from pyomo_minlpext.core.problem.operators import INF
from pyomo_minlpext.core.problem.own_rows import OwnRows, Switched
from pyomo_minlpext.core.problem.problem import ALWAYS, Problem, Row, literal
from pyomo_minlpext.core.propagation.probing import Prober
from pyomo_minlpext.presolve.hull import Case, Hull
from pyomo_minlpext.presolve.presolver import Presolved


def disaggregate(takes_all: bool, presolved: Presolved) -> int:
    """Give the hull to the disjunctions that the problem marks for it, or to all. Count the changed rows.

    It comes before convexification, so that each alternative's terms are relaxed on that alternative's own box.
    """
    given = presolved.problem
    chosen = [each for each in given.disjunctions if takes_all or given.disaggregated.issuperset(each.binaries)]
    if not chosen:
        return 0
    problem, own_rows = given.restated([]), OwnRows(given)
    replaced: set[int] = set()
    for disjunction in chosen:
        switched = [each for each in own_rows.switched_by(disjunction) if id(each.origin) not in replaced]
        hull = hull_of(problem, disjunction, switched, presolved.prober)
        hull.add_variables()
        problem.rows += _rows_of(hull, problem, disjunction)
        gone = replaced_by(hull, switched)
        replaced.update(map(id, gone))
        # The hull takes the disjunction for granted, which may rest on one of those rows.
        if len(disjunction.variables()) > 1 and any(row.indicator == ALWAYS for row in gone):
            problem.rows.append(disjunction.row())
    count = len(problem.rows)
    problem.rows[:0] = [row for row in given.rows if id(row) not in replaced]
    presolved.without_copies = given
    presolved.problem = problem
    presolved.renew_prober()
    return count + len(replaced)


def hull_of(problem: Problem, disjunction: Disjunction, switched: list[Switched], prober: Prober) -> Hull:
    """Return the hull of some rows of a disjunction, on its alternatives' probed boxes. The problem stays as it is."""
    rows: dict[int, list[Row]] = {k: [] for k in disjunction.alternatives()}
    left_out: list[Row] = []
    for each in switched:
        for k, row in each.rows.items():
            can_switch = row.is_linear() or _literal_of(disjunction, k) is not None
            (rows[k] if can_switch else left_out).append(row)
    scope = set(problem.graph.variables(ref for own in rows.values() for row in own for ref in row.terms))
    cases = []
    for k, own in rows.items():
        literals = [literal(k, 1)] if k != NONE else [literal(y, 0) for y in disjunction.binaries]
        implied = (prober.implied(*literals) if scope else None) or {}
        cases.append(Case(disjunction.weight(k), own, {j: implied[j] for j in scope.intersection(implied)}))
    hull = Hull(problem, cases)
    hull.unstated.update(map(id, left_out))
    return hull


def replaced_by(hull: Hull, switched: list[Switched]) -> list[Row]:
    """The problem's rows that a hull implies."""
    return [each.origin for each in switched if hull.unstated.isdisjoint(map(id, each.rows.values()))]


def _literal_of(disjunction: Disjunction, alternative: int) -> int | None:
    """The literal that says that an alternative holds. NONE has one only beside a single binary."""
    if alternative != NONE:
        return literal(alternative, 1)
    return literal(disjunction.binaries[0], 0) if len(disjunction.binaries) == 1 else None


def _rows_of(hull: Hull, problem: Problem, disjunction: Disjunction) -> Iterator[Row]:
    """Yield a hull's rows.

    A nonlinear row becomes an indicator constraint on the copies. Those are zero where it is off, so its cuts are
    perspective cuts, and no ε is needed.
    """
    for form, is_equation, origins in hull.rows:
        source = origins[0].source if origins else disjunction.source
        yield Row.of(form, 0.0 if is_equation else -INF, 0.0, ALWAYS, source)
    alternatives = disjunction.alternatives()
    for curved in hull.curved:
        indicator = _literal_of(disjunction, alternatives[curved.position])
        assert indicator is not None
        yield replace(curved.on_copies(problem), indicator=indicator)
