"""The presolver that tightens the variables' bounds by propagating the rows."""

from pyomo_minlpext.presolve.presolver import Presolved


def propagate_bounds(presolved: Presolved) -> int | None:
    """Run FBBT on the original rows, and return the number of bounds that moved. Convexity is proved on the result."""
    before, box = presolved.problem.box(), presolved.prober.box
    if not presolved.prober.propagate():
        return None
    presolved.problem.set_box(box)
    return int((box.lb > before.lb).sum() + (box.ub < before.ub).sum())
