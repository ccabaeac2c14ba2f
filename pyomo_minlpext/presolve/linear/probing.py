"""The reductions that follow from both values of a binary."""

from pyomo_minlpext.core.control.effort import EffortBudget
from pyomo_minlpext.core.problem.problem import Row, literal
from pyomo_minlpext.presolve.disjunctions import probing_order
from pyomo_minlpext.presolve.presolver import Presolved

#: The effort for probing: at first, and for each reduction.
_FIRST_EFFORT, _EFFORT_PER_SUCCESS = 3_000_000, 100_000


def reduce_by_probing(presolved: Presolved) -> int | None:
    """Fix what probing forces, and add the equation x = a + b·y where each value of the binary y fixes x.

    Aggregation then eliminates x. Returns the number of fixings and equations, or None if the problem is infeasible.
    """
    problem, prober, box = presolved.problem, presolved.prober, presolved.prober.box
    free, patience = int((box.lb < box.ub).sum()), EffortBudget(_FIRST_EFFORT, _EFFORT_PER_SUCCESS)
    tied, equations = {row.indicator >> 1 for row in problem.rows}, list[Row]()
    for y in patience.over(y for y in probing_order(problem) if box.lb[y] < box.ub[y]):
        before = prober.effort
        if not prober.fix_if_forced(y):
            return None
        patience.charge(prober.effort - before)
        patience.reward(box.lb[y] == box.ub[y])
        off, on = prober.known(literal(y, 0)), prober.known(literal(y, 1))
        for j in sorted(off.keys() & on.keys()) if box.lb[y] < box.ub[y] else ():
            (at_zero, highest), (at_one, other_highest) = off[j], on[j]
            if at_zero != highest or at_one != other_highest or j in tied or j == y or box.lb[j] == box.ub[j]:
                continue
            if at_zero == at_one and box.lb[j] <= at_zero <= box.ub[j]:
                box.lb[j] = box.ub[j] = at_zero
                patience.reward()
            # The slope is exact if one value is zero. Of two equal binaries the later goes, and opposite ones stay.
            elif (at_zero == 0) != (at_one == 0) and (not problem.integer[j] or (j > y and at_zero < at_one)):
                equations.append(Row({j: 1.0, y: at_zero - at_one}, at_zero, at_zero, source="probing"))
                tied.add(j)
                patience.reward()
    problem.rows += equations
    problem.set_box(box)
    return free - int((box.lb < box.ub).sum()) + len(equations)
