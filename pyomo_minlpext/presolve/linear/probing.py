"""The reductions that follow from both values of a binary."""

from pyomo_minlpext.presolve.disjunctions import probe_binaries
from pyomo_minlpext.presolve.presolver import Presolved
from pyomo_minlpext.problem.problem import Row, literal


def reduce_by_probing(presolved: Presolved) -> int | None:
    """Fix what probing forces, and add the equation x = a + b·y where each value of the binary y fixes x.

    Aggregation then eliminates x. Returns the number of fixings and equations, or None if the problem is infeasible.
    """
    problem, prober, box = presolved.problem, presolved.prober, presolved.prober.box
    free, probed = int((box.lb < box.ub).sum()), probe_binaries(problem, prober)
    if probed is None:
        return None
    tied = {row.indicator >> 1 for row in problem.rows}
    equations = []
    for y in probed:
        off, on = prober.known(literal(y, 0)), prober.known(literal(y, 1))
        for j in off.keys() & on.keys() if box.lb[y] < box.ub[y] else ():
            (at_zero, highest), (at_one, other_highest) = off[j], on[j]
            if at_zero != highest or at_one != other_highest or j == y or box.lb[j] == box.ub[j]:
                continue
            if at_zero == at_one and box.lb[j] <= at_zero <= box.ub[j]:
                box.lb[j] = box.ub[j] = at_zero
            elif (
                j not in tied
                and (not problem.integer[j] or (j > y and at_zero < at_one))
                and at_zero * at_one == 0 != at_zero + at_one
            ):
                equations.append(Row({j: 1.0, y: at_zero - at_one}, at_zero, at_zero, source="probing"))
                tied.add(j)
    problem.rows += equations
    problem.set_box(box)
    return free - int((box.lb < box.ub).sum()) + len(equations)
