"""An unbounded LP: cut its rays off, or find that the problem itself is unbounded."""

import math

import numpy as np

from pyomo_minlpext.compiled import Floats
from pyomo_minlpext.control.budget import Status, Stop
from pyomo_minlpext.problem.derivatives import gradients, values
from pyomo_minlpext.problem.graph import Form
from pyomo_minlpext.problem.points import Extension, Judge
from pyomo_minlpext.problem.problem import Box, Problem
from pyomo_minlpext.problem.tape import Matrix, Tape, ints
from pyomo_minlpext.relaxation.lp import Answer, Solution
from pyomo_minlpext.relaxation.outer import OuterApproximation

#: As in every LP solver, an objective this low counts as minus infinity.
_MINUS_INFINITY = -1e20


def window(box: Box, radius: float) -> Box:
    """The part of the box around its point nearest to zero."""
    near = np.clip(0.0, *box)
    return Box(np.maximum(box.lb, near - radius), np.minimum(box.ub, near + radius))


def solve_despite_rays(outer: OuterApproximation, box: Box) -> Solution:
    """Solve within ever larger windows, for the sake of their cuts. No bound is taken from a window.

    If the LP stays unbounded, the answer has the point of the smallest window and no bound.
    """
    incumbent = outer.control.incumbent
    seen: list[Floats] = []
    for radius in (1e2, 1e4, 1e6, 1e8, 1e10, 1e12):
        for _ in range(5 if outer.nonconvex else 40):
            inside = outer.lp.solve(window(box, radius))
            if inside.answer != Answer.SOLVED or not outer.refine(inside.x, 1e-9 * radius, box=box):
                break
            if (solution := outer.solve(box)).answer != Answer.UNBOUNDED:
                return solution
        if inside.answer == Answer.SOLVED:
            seen.append(inside.x)
            incumbent.offer(inside.x, "lp")
    solution = outer.solve(box)
    if solution.answer != Answer.UNBOUNDED:
        return solution
    rays = [outer.lp.ray()] + [b - a for a, b in zip(seen, seen[1:])]
    if incumbent.point is not None and not outer.formulation.dropped:
        local = outer.formulation.local
        start = Extension(local, len(incumbent.point))(incumbent.point)
        for ray in (ray[: local.size] for ray in rays if ray is not None):
            if is_ray(local, start, ray) or is_ray(local, start, _turned_inwards(local, ray)):
                raise Stop(Status.UNBOUNDED)
    return solution._replace(answer=Answer.SOLVED, x=seen[0]) if seen else solution._replace(answer=Answer.UNSOLVED)


def _turned_inwards(problem: Problem, ray: Floats) -> Floats:
    """A ray of the outer approximation grazes a cone from outside; this tilts it in."""
    tape = Tape.of(problem.graph, [Form(row.terms, -row.hi) for row in problem.rows if not row.is_linear()])
    ray = ray / max(np.abs(ray).max(), 1e-300)
    owner, far = tape.function_of_entries(), 1e15 * ray
    slopes = np.nan_to_num(gradients(tape, far), posinf=0.0, neginf=0.0) * (values(tape, far) > -1e9)[owner]
    slopes /= np.maximum(np.sqrt(np.bincount(owner, slopes**2)), 1e-300)[owner]
    return ray - 1e-2 * np.bincount(tape.var, slopes, len(ray))


def is_ray(problem: Problem, start: Floats, ray: Floats) -> bool:
    """Whether the problem stays feasible from a feasible start, while its objective falls for ever."""
    ray, box = ray.copy(), problem.box()
    ray[(np.abs(ray) < 1e-9 * np.abs(ray).max()) | np.isfinite(np.where(ray > 0, box.ub, box.lb))] = 0.0
    linear = [row for row in problem.rows if row.is_linear()]
    matrix, switch = Matrix.of(linear), ints(row.switch for row in linear)
    entries = matrix.val * ray[matrix.idx]
    drift, noise = matrix.row_sums(entries), 1e-13 * matrix.row_sums(np.abs(entries))
    leaves = ((drift > noise) & (matrix.hi < math.inf)) | ((drift < -noise) & (matrix.lo > -math.inf))
    if (leaves & ((switch < 0) | (start[switch >> 1] == switch & 1))).any():
        return False
    judge = Judge(problem.with_rows([row for row in problem.rows if not row.is_linear()]), 1e-6)
    with np.errstate(all="ignore"):
        ends = (start + 10.0**power * ray for power in range(20, 300, 20))
        far = next((end for end in ends if judge.objective(end) <= _MINUS_INFINITY), None)
        return far is not None and not judge.violated(far)
