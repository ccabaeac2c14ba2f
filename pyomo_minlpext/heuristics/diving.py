"""Diving: round one variable after another, with propagation and an LP after each."""

import math

import numpy as np

from pyomo_minlpext.compiled import Floats, Ints
from pyomo_minlpext.heuristics.fixed_nlp import FixedNlp
from pyomo_minlpext.problem.problem import Box
from pyomo_minlpext.problem.tape import ints
from pyomo_minlpext.relaxation.lp import Answer, Solution
from pyomo_minlpext.relaxation.outer import OuterApproximation

#: A dive has one LP for each integer, and these.
_SPARE_LPS = 50
_BACKTRACKS = 4
_FINISHING_ROUNDS = 8


def dive(outer: OuterApproximation, nlp: FixedNlp, box: Box, guide: Floats | None = None, finder: str = "dive") -> None:
    """Round towards ``guide`` where it has a value, else towards commitment."""
    with outer.lp.excursion():
        _dive(outer, nlp, box, guide, finder)


def _dive(outer: OuterApproximation, nlp: FixedNlp, box: Box, guide: Floats | None, finder: str) -> None:
    budget, incumbent = outer.control.budget, outer.control.incumbent
    last, backtracks, rounds = budget.lp_solves + len(outer.integers) + _SPARE_LPS, _BACKTRACKS, 0
    solution = outer.solve(box)
    while solution.answer == Answer.SOLVED and budget.lp_solves < last:
        x = solution.x
        fractional = outer.fractional(x)
        if not len(fractional):
            rounds += 1
            feasible = incumbent.offer(x, finder)
            if not outer.refine(x, 1e-7, box=box) or rounds >= (2 if outer.nonconvex else _FINISHING_ROUNDS):
                if not feasible and (not outer.nonconvex or nlp.is_due()):
                    nlp.solve(x, finder)
                return
            solution = outer.solve(box)
            continue
        outer.refine(x, 1e-3, 20, box)
        j, up = _choose(x, fractional, box, guide)
        child, solution = _step(outer, box, j, x[j], up)
        if solution.answer != Answer.SOLVED and backtracks:
            backtracks -= 1
            child, solution = _step(outer, box, j, x[j], not up)
        box = child


def _choose(x: Floats, fractional: Ints, box: Box, guide: Floats | None) -> tuple[int, bool]:
    part = x[fractional] - np.floor(x[fractional])
    # Setting a binary to 1 takes a decision, where setting it to 0 mostly puts one off.
    up = (part > 0.5) | (box.ub[fractional] - box.lb[fractional] == 1)
    if guide is not None:
        target = np.full(len(x), math.nan)
        target[: len(guide)] = guide
        up = np.where(np.isnan(target[fractional]), up, target[fractional] > x[fractional])
    k = int(np.argmin(np.where(up, 1 - part, part)))
    return int(fractional[k]), bool(up[k])


def _step(outer: OuterApproximation, box: Box, j: int, value: float, up: bool) -> tuple[Box, Solution]:
    child = box.copy()
    if up:
        child.lb[j] = math.ceil(value)
    else:
        child.ub[j] = math.floor(value)
    if child.lb[j] > child.ub[j] or not outer.propagate(child, ints([j])):
        return child, Solution.empty()
    return child, outer.solve(child)


def try_start(outer: OuterApproximation, nlp: FixedNlp, start: Floats) -> None:
    """Fix the integers that the user gave a value, and dive for the rest. NaN stands for no value."""
    box = outer.box.copy()
    if outer.nonconvex and not np.isnan(start).all():  # the user may know the right valley
        x = np.clip(0.0, *box)
        x[: len(start)] = np.where(np.isnan(start), x[: len(start)], start)
        nlp.solve(x, "start")
    given = outer.integers[outer.integers < len(start)]
    given = given[~np.isnan(start[given])]
    box.lb[given] = box.ub[given] = np.clip(np.rint(start[given]), box.lb[given], box.ub[given])
    if len(given) and outer.propagate(box, given):
        dive(outer, nlp, box, start, "start")
