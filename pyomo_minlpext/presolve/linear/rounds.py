"""The presolver that runs the linear reductions in rounds."""

from collections.abc import Callable
from time import perf_counter

from pyomo_minlpext.core.control.statistics import Statistics
from pyomo_minlpext.core.problem.problem import Problem
from pyomo_minlpext.core.problem.row_table import RowTable
from pyomo_minlpext.presolve.linear.reducer import Reducer
from pyomo_minlpext.presolve.presolver import Presolved

#: Another round follows one whose reductions are this share of the rows, up to so many rounds.
_WORTH_A_ROUND, _MAX_ROUNDS = 0.01, 8
#: With fewer variables and rows than this together, looking for reductions takes longer than they could save.
MIN_SIZE = 80

#: Changes the problem through the reducer, and returns the number of its reductions.
Reduction = Callable[[Reducer], int]


def reduce_linear_part(reductions: dict[str, Reduction], statistics: Statistics, presolved: Presolved) -> int | None:
    """Run the reductions for as long as they shrink the problem, and propagate what is left.

    Returns the number of reductions, or None if the problem is infeasible.
    """
    if not is_worth_reducing(presolved.problem):
        return 0
    problem, declared, total = presolved.problem, presolved.declared, 0
    box = problem.box()
    # Nothing gains from the loose bounds of an integer or of a fixed variable.
    settled = problem.integer_mask() | (box.lb == box.ub)
    declared.lb[settled], declared.ub[settled] = box.lb[settled], box.ub[settled]
    for _ in range(_MAX_ROUNDS):
        reducer, found = Reducer(presolved), 0
        for name, reduction in reductions.items():
            started, count = perf_counter(), reduction(reducer)
            statistics["reduction", name].record(started, count)
            found += count
        reducer.finish()
        total += found
        if found <= _WORTH_A_ROUND * len(problem.rows):
            break
    return total if not total or renew_bounds(presolved) else None


def is_worth_reducing(problem: Problem) -> bool:
    """Whether the problem is neither tiny nor a superstructure."""
    return problem.size + len(problem.rows) >= MIN_SIZE and not _is_superstructure(problem)


def _is_superstructure(problem: Problem) -> bool:
    """Whether nonlinear equations hold only in some disjuncts.

    Such a model's points come from local solves, which converge more often on the rows as they were written.
    """
    table = RowTable.of(problem)
    return bool(((table.matrix.lo == table.matrix.hi) & ~table.is_linear)[table.switched].any())


def renew_bounds(presolved: Presolved) -> bool:
    """Propagate the rows as they are now. Return False if the problem is infeasible."""
    presolved.renew_prober()
    if is_feasible := presolved.prober.propagate():
        presolved.problem.set_box(presolved.prober.box)
    return is_feasible
