"""An unbounded LP: cut its rays off, or find that the problem itself is unbounded."""

import numpy as np

from pyomo_minlpext.compiled import Floats
from pyomo_minlpext.control.budget import Status, Stop
from pyomo_minlpext.problem.derivatives import gradients, values
from pyomo_minlpext.problem.graph import Form
from pyomo_minlpext.problem.pacing import paced_by
from pyomo_minlpext.problem.problem import Box, Problem
from pyomo_minlpext.problem.rays import is_ray
from pyomo_minlpext.problem.tape import Tape
from pyomo_minlpext.relaxation.lp import Answer, Solution
from pyomo_minlpext.relaxation.outer import OuterApproximation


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
    if solution.answer == Answer.UNBOUNDED and outer.lp.show_huge_bounds():
        solution = outer.solve(box)
    if solution.answer != Answer.UNBOUNDED:
        return solution
    rays = [outer.lp.ray()] + [b - a for a, b in zip(seen, seen[1:])]
    if incumbent.point is not None:
        # The proof is made on the rows as they were given, since a reformulation rounds.
        plain, local, start = outer.formulation.plain, outer.formulation.local, incumbent.point
        with paced_by(outer.control.budget.remaining):
            for ray in (ray[: local.size] for ray in rays if ray is not None):
                if any(is_ray(plain, start, own[: plain.size]) for own in (ray, _turned_inwards(local, ray))):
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
