"""The root of a nonconvex problem: find a point, and use its cutoff to tighten the bounds."""

import numpy as np

from pyomo_minlpext.control.settings import Settings
from pyomo_minlpext.engines.protocols import LinearEngines
from pyomo_minlpext.heuristics.diving import dive
from pyomo_minlpext.heuristics.fixed_nlp import FixedNlp
from pyomo_minlpext.heuristics.multistart import from_milp_relaxation, multistart
from pyomo_minlpext.heuristics.undercover import Undercover
from pyomo_minlpext.propagation.lagrangian import LagrangianBound, LagrangianBounds
from pyomo_minlpext.relaxation.lp import Answer, Solution
from pyomo_minlpext.relaxation.obbt import Obbt, shrinkage, variables_of_atoms
from pyomo_minlpext.relaxation.outer import OuterApproximation
from pyomo_minlpext.relaxation.standalone import Workbench
from pyomo_minlpext.search.root import tighten_root

#: OBBT's budget, in LPs times their rows; and how often it is repeated while the ranges shrink by a tenth.
_OBBT_WORK, _OBBT_PASSES = 3e5, 4


def find_first_points(
    outer: OuterApproximation, nlp: FixedNlp, settings: Settings, engines: LinearEngines, root: Solution
) -> None:
    """The cheap ways first. Unless Undercover is asked for, the dearer ones wait until those have failed."""
    incumbent, solved = outer.control.incumbent, root.answer == Answer.SOLVED
    x = root.x if solved else np.clip(0.0, *outer.box)
    undercover = None if settings.undercover is False else Undercover(outer, nlp, engines, settings.seed).run
    if undercover and settings.undercover and not incumbent.is_closed():
        undercover(x)
    if outer.nonconvex and solved and len(outer.fractional(x)):
        dive(outer, nlp, outer.box)
    elif solved:
        incumbent.offer(x, "lp")
    if not outer.nonconvex or incumbent.is_closed():
        return
    if incumbent.point is None or not len(outer.integers):
        multistart(outer, nlp, x, settings.seed, undercover)
    if undercover and incumbent.point is None and not settings.undercover:
        undercover(x)
    if incumbent.point is None and len(outer.integers):
        from_milp_relaxation(outer, nlp, engines, settings.seed)


def tighten_bounds(outer: OuterApproximation, bench: Workbench, root: Solution) -> None:
    budget, incumbent = outer.control.budget, outer.control.incumbent
    variables = variables_of_atoms(outer) if outer.nonconvex else np.unique(outer.separator.tape.var)
    last = budget.lp_solves + max(_OBBT_WORK / (len(outer.lp.pool.in_order) + 100), 30)
    learnt: dict[tuple[int, float], LagrangianBound] = {}
    for _ in range(_OBBT_PASSES):
        if incumbent.is_closed() or budget.lp_solves >= last or not len(variables):
            break
        before = outer.box.copy()
        with budget.timing("obbt"):
            obbt = Obbt(outer, bench, variables)
            if not obbt.run(root.x if root.answer == Answer.SOLVED else None, last - budget.lp_solves):
                incumbent.prove(np.inf)
                break
        learnt.update(((bound.variable, bound.sign), bound) for bound in obbt.learnt)
        if learnt and bench.settings.lagrangian_bounds is not False:
            outer.learnt = LagrangianBounds(list(learnt.values()), outer.formulation.integer)
            budget.events["lagrangian bounds"] = len(learnt)
        root = tighten_root(outer)
        outer.control.report("obbt")
        if shrinkage(before, outer.box, variables).mean() < 0.1:
            break
