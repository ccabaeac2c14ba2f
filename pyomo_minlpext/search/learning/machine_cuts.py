"""Cuts on the start times of a machine's tasks (Queyranne, "Structure of a simple scheduling polyhedron").

Tasks that are released at r or later and take P in all have their centre of mass at r + P/2 or later, where each task's
mass is its duration. The most violated sets are among those that come first by their middles in the LP's point.
"""

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.problem import Box
from pyomo_minlpext.relaxation.cuts.buffer import MACHINE, Cuts, cuts_of
from pyomo_minlpext.search.learning.machines import Machines


def separate_machines(machines: Machines, x: Floats, box: Box, min_efficacy: float, max_cuts: int) -> Cuts | None:
    """For each machine and each release date on the global ``box``, the cut that ``x`` violates most."""
    tasks: np.ndarray = machines.tasks  # type: ignore[assignment]
    forms = [form for machine in np.split(tasks, machines.ptr[1:-1]) for form in _cuts(machine, x, box)]
    return cuts_of(forms, MACHINE, x, box, min_efficacy, max_cuts) if forms else None


def _cuts(tasks: np.ndarray, x: Floats, box: Box) -> list[Form]:
    variable = tasks["signed"] >> 1
    sign = 1.0 - 2.0 * (tasks["signed"] & 1)
    duration = tasks["duration"]
    release = np.where(sign > 0, box.lb[variable], -box.ub[variable]) + tasks["offset"]
    to_middle = tasks["offset"] + 0.5 * duration
    middle = sign * x[variable] + to_middle
    order = np.argsort(middle, kind="stable")
    forms = []
    for date in np.unique(release[release > -np.inf]):
        later = order[release[order] >= date]
        load = np.cumsum(duration[later])
        violation = load * (date + 0.5 * load) - np.cumsum(duration[later] * middle[later])
        last = int(violation.argmax())
        if violation[last] > 0:
            chosen = later[: last + 1]
            error = tol.LONG_SUM_ROUNDING * load[last] * (abs(date) + load[last] + np.abs(to_middle).max())
            const = load[last] * (date + 0.5 * load[last]) - duration[chosen] @ to_middle[chosen] - error
            coefs = -sign[chosen] * duration[chosen]
            forms.append(Form(dict(zip(variable[chosen].tolist(), coefs.tolist())), float(const)))
    return forms
