"""The presolver that confines an angle to one period.

If a variable occurs only in affine arguments of sin, cos and tan, with coefficients that are all multiples of g, then
adding 2π/g to it changes nothing. So an optimum lies in any interval of that length. This removes feasible points, and
is for solves only.
"""

import math
from collections import defaultdict
from fractions import Fraction
from functools import partial

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats
from pyomo_minlpext.core.problem.operators import PERIODIC
from pyomo_minlpext.core.problem.problem import Problem
from pyomo_minlpext.presolve.bounds import box_with_bound_rows
from pyomo_minlpext.presolve.presolver import Presolved

#: The common period may be this many times the longest of a variable's own.
_MAX_MULTIPLE = 12


def confine_to_periods(presolved: Presolved) -> int:
    """Cut the range of each such variable down to the period nearest to zero, and return how many were cut."""
    problem, box = presolved.problem, presolved.prober.box
    periodic = _frequencies(problem)
    # Propagation leaves out a bound that gains little, but the period has to lie within all of them.
    allowed = box_with_bound_rows(problem) if periodic else box
    for j, frequencies in periodic.items():
        period, lb, ub = _common_period(frequencies), float(allowed.lb[j]), float(allowed.ub[j])
        if not problem.integer[j] and ub - lb > tol.SAFETY_FACTOR * period:
            lo = min(max(-0.5 * period, lb), ub - period)
            margin = tol.PROOF_MARGIN * (period + abs(lo))
            box.lb[j] = problem.lb[j] = max(lo - margin, lb)
            box.ub[j] = problem.ub[j] = min(lo + period + margin, ub)
            presolved.declared.lb[j], presolved.declared.ub[j] = problem.lb[j], problem.ub[j]
            presolved.moves.append(partial(_move_into_period, j, problem.lb[j], period))
    return len(presolved.moves)


def _move_into_period(j: int, lo: float, period: float, x: Floats) -> None:
    if not lo <= x[j] <= lo + period:
        x[j] = lo + (x[j] - lo) % period


def _frequencies(problem: Problem) -> dict[int, list[float]]:
    """Return the absolute coefficients of each variable that occurs only in affine arguments of periodic functions."""
    graph, found = problem.graph, defaultdict[int, list[float]](list)
    if not graph.all_operators & PERIODIC:
        return {}
    used = [ref for row in problem.rows if not row.is_bound() for ref in row.terms] + list(problem.objective.terms)
    waves = {ref for ref in graph.find(used, PERIODIC) if graph.height(ref) < 3 and graph.is_affine(graph[ref].args[0])}
    for ref in sorted(waves, reverse=True):
        for j, coef in graph.form(graph[ref].args[0]).terms.items():
            found[j].append(abs(coef))
    if not any((problem.ub[j] - problem.lb[j]) * min(own) > 2 * math.pi for j, own in found.items()):
        return {}
    elsewhere = {*used, *(arg for ref in graph.below(used, waves) for arg in graph[ref].args)}
    return {j: frequencies for j, frequencies in found.items() if j not in elsewhere}


def _common_period(frequencies: list[float]) -> float:
    """Return a period of all the waves with these frequencies, or infinity if they have no short one in common."""
    ratios = [frequency / min(frequencies) for frequency in frequencies]
    fractions = [Fraction(ratio).limit_denominator(_MAX_MULTIPLE) for ratio in ratios]
    multiple = math.lcm(*(fraction.denominator for fraction in fractions))
    exact = all(abs(float(fraction) - ratio) <= tol.ROUNDING * ratio for fraction, ratio in zip(fractions, ratios))
    return 2 * math.pi * multiple / min(frequencies) if exact and multiple <= _MAX_MULTIPLE else math.inf
