"""An unbounded LP: cut its rays off, or find that the problem itself is unbounded."""

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.compiled import Floats
from pyomo_minlpext.control.budget import Status, Stop
from pyomo_minlpext.control.control import Control
from pyomo_minlpext.presolve.formulation import Formulation
from pyomo_minlpext.problem.derivatives import gradients, values
from pyomo_minlpext.problem.graph import Form
from pyomo_minlpext.problem.problem import Box, Problem
from pyomo_minlpext.problem.rays import is_ray
from pyomo_minlpext.problem.tape import Tape
from pyomo_minlpext.problem.time_checks import time_limit_checked_by
from pyomo_minlpext.relaxation.lp import LpSolution, LpStatus
from pyomo_minlpext.relaxation.lp_relaxation import LpRelaxation

#: The radii of the finite parts of the box on which cuts are looked for.
_RADII = [100.0**k for k in range(1, 7)]


def solve_despite_rays(formulation: Formulation, relaxation: LpRelaxation, control: Control, box: Box) -> LpSolution:
    """Solve within ever larger windows, for the sake of their cuts. No bound is taken from a window.

    If the LP stays unbounded, the answer has the point of the smallest window and no bound.
    """
    incumbent = control.incumbent
    seen: list[Floats] = []
    for radius in _RADII:
        for _ in range(5 if formulation.nonconvex else 40):
            inside = relaxation.lp.solve(box.clipped(radius))
            if not inside.is_optimal() or not relaxation.separate(inside.x, tol.EFFICACY_PER_RADIUS * radius, box=box):
                break
            if (solution := relaxation.solve(box)).status != LpStatus.UNBOUNDED:
                return solution
        if inside.is_optimal():
            seen.append(inside.x)
            incumbent.try_solution(inside.x, "lp")
    solution = relaxation.solve(box)
    if solution.status == LpStatus.UNBOUNDED and relaxation.lp.show_huge_bounds():
        solution = relaxation.solve(box)
    if solution.status != LpStatus.UNBOUNDED:
        return solution
    rays = [relaxation.lp.ray()] + [b - a for a, b in zip(seen, seen[1:])]
    if incumbent.point is not None:
        # The proof is made on the rows as they were given, since a reformulation rounds.
        plain, local, start = formulation.plain, formulation.local, incumbent.point
        with time_limit_checked_by(control.budget.remaining):
            for ray in (ray[: local.size] for ray in rays if ray is not None):
                if any(is_ray(plain, start, own[: plain.size]) for own in (ray, _turned_inwards(local, ray))):
                    raise Stop(Status.UNBOUNDED)
    return (
        solution._replace(status=LpStatus.OPTIMAL, x=seen[0]) if seen else solution._replace(status=LpStatus.UNSOLVED)
    )


def _turned_inwards(problem: Problem, ray: Floats) -> Floats:
    """A ray of the outer approximation grazes a cone from outside; this tilts it in."""
    tape = Tape.of(problem.graph, [Form(row.terms, -row.hi) for row in problem.rows if not row.is_linear()])
    ray = ray / max(np.abs(ray).max(), tol.NEAR_UNDERFLOW)
    owner, far = tape.function_of_entries(), tol.LARGEST_VALUE * ray
    slopes = (
        np.nan_to_num(gradients(tape, far), posinf=0.0, neginf=0.0) * (values(tape, far) > -tol.HUGE_VIOLATION)[owner]
    )
    slopes /= np.maximum(np.sqrt(np.bincount(owner, slopes**2)), tol.NEAR_UNDERFLOW)[owner]
    return ray - 1e-2 * np.bincount(tape.var, slopes, len(ray))
