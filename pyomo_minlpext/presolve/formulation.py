"""From the user's problem to the formulation that is searched."""

import math
from dataclasses import dataclass

import numpy as np

from pyomo_minlpext.compiled import Flags, Floats
from pyomo_minlpext.control.budget import Status, Stop
from pyomo_minlpext.control.settings import Settings
from pyomo_minlpext.control.watch import Control
from pyomo_minlpext.presolve.bigm import LARGEST_M, BigM
from pyomo_minlpext.presolve.convexify import Convexification, Convexifier
from pyomo_minlpext.presolve.definitions import substitute_definitions
from pyomo_minlpext.presolve.ellipsoids import find_confinements
from pyomo_minlpext.presolve.hull import to_hull
from pyomo_minlpext.presolve.lifting import Lifter
from pyomo_minlpext.presolve.selections import Selection, find_selections
from pyomo_minlpext.presolve.structure import Links, build_choices, is_geometric, probe_binaries
from pyomo_minlpext.problem.atoms import Atoms
from pyomo_minlpext.problem.choices import NONE, Choices
from pyomo_minlpext.problem.pacing import paced
from pyomo_minlpext.problem.problem import ALWAYS, Bounds, Box, Problem, Row
from pyomo_minlpext.problem.tape import Matrix
from pyomo_minlpext.propagation.probing import Prober
from pyomo_minlpext.propagation.propagator import Propagator


@dataclass
class ConvexRow:
    """A nonlinear row, with the structure that its cuts can use."""

    row: Row
    #: The literal that stands for "on", and the bounds that hold where it does not.
    toggle: int
    off: Bounds
    #: The column that relaxes a switched row without a valid M, or NONE.
    slack: int
    #: The selection that confines the row's variables, or NONE.
    selection: int
    #: Whether lifted rows say the same.
    redundant: bool


@dataclass
class Formulation:
    #: Without added variables.
    plain: Problem
    #: Not lifted, and without atoms: for local solvers.
    local: Problem
    #: With a linear objective, for the LP.
    lifted: Problem
    cost: Floats
    integer: Flags
    linear: Matrix
    nonlinear: list[ConvexRow]
    selections: list[Selection]
    #: The selections in order, then single binaries.
    choices: Choices
    geometric: list[int]
    propagator: Propagator
    #: The slack column of each switch that only branching can enforce.
    slacks: dict[int, int]
    atoms: Atoms
    #: Whether bounds of defined variables were left out, so that the user's problem may reject a point.
    dropped: bool
    conjunctions: dict[tuple[int, ...], int]


def convexify(problem: Problem, settings: Settings, control: Control, propagate: bool = True) -> Convexification:
    """Tighten the bounds, and prove what can be proved. Stops the solve if the problem is infeasible."""
    box = problem.box()
    propagator = Propagator(problem, settings.feasibility_tolerance)
    _narrow(not propagate or propagator.run_all(box), box, control, "propagation of the model's own rows")
    work = problem.with_rows(list(problem.rows))
    work.set_box(box)
    remains = [] if settings.keep_definitions else substitute_definitions(work, problem.box(), settings.assume_convex)
    prober = Prober(propagator, box)
    result = Convexifier(work, prober, settings).run(remains)
    if settings.gdp == "hull":
        result.problem = to_hull(result.problem)
    return result


def formulate(convexification: Convexification, settings: Settings, control: Control) -> Formulation:
    convex = convexification.problem
    control.gate.reformulated(convex, "the convex reformulation")
    control.incumbent.follow(convex)
    strengthen = settings.cut_strengthening != "none" and not settings.textbook
    selections = find_selections(convex)
    confined = find_confinements(convex, selections) if strengthen else {}
    lifter = Lifter(convex)
    lifted = lifter.lift_objective_only() if settings.textbook else lifter.lift(keep=confined)
    control.gate.reformulated(lifted, "lifting")

    box = lifted.box()
    propagator = Propagator(lifted, settings.feasibility_tolerance)
    _narrow(propagator.run_all(box), box, control, "propagation of the lifted rows")
    lifted.set_box(box)
    prober = Prober(propagator, box)
    probed = [] if settings.textbook else probe_binaries(lifted, prober)
    _narrow(probed is not None, box, control, "probing")
    lifted.set_box(box)
    choices = build_choices(lifted, prober, selections, probed or [], list(confined.values()))
    watched = [c for c in range(len(selections)) if strengthen and (selections[c].exact or is_geometric(choices, c))]
    if watched:
        feasible = Propagator(lifted, settings.feasibility_tolerance, choices, watched).run_all(box)
        _narrow(feasible, box, control, "propagation of the selections")
        lifted.set_box(box)

    links = Links(lifted, prober, probed or [], choices, len(selections))
    own = {id(convex.rows[k]): confinement.selection for k, confinement in confined.items()}
    big_m = BigM(lifted, prober)
    pieces = [row for row in lifted.rows if not row.is_linear()]
    linear = Matrix.of(big_m.linear_rows(tighten=strengthen))
    nonlinear = []
    for k, row in enumerate(paced(pieces + lifter.replaced)):
        variables = lifted.graph.variables(row.terms)
        toggle = links.toggle(row, variables) if strengthen and id(row) not in own else row.switch
        off = prober.known(toggle ^ 1) if toggle != ALWAYS else {}
        reach = (max(map(abs, off.get(j) or (lifted.lb[j], lifted.ub[j]))) for j in variables)
        needs_slack = row.switch != ALWAYS and max(reach, default=0.0) > 0.1 * LARGEST_M
        selection = own.get(id(row), links.selection(row, variables)) if strengthen else NONE
        slack = big_m.slack(row.switch) if needs_slack else NONE
        nonlinear.append(ConvexRow(row, toggle, off, slack, selection, redundant=k >= len(pieces)))
    control.gate.reformulated(lifted, "the choice of indicators")
    control.gate.cuts(linear, "the choice of big-M values")

    cost = np.zeros(lifted.size)
    cost[list(lifted.objective.terms)] = list(lifted.objective.terms.values())
    return Formulation(
        convexification.plain,
        convexification.plain if convex.atoms else convex,
        lifted,
        cost,
        lifted.integer_mask(),
        linear,
        nonlinear,
        selections,
        choices,
        [c for c in watched if is_geometric(choices, c)],
        Propagator(lifted, settings.feasibility_tolerance, choices, watched),
        big_m.slacks,
        Atoms.of(lifted),
        bool(convexification.dropped),
        convexification.conjunctions,
    )


def _narrow(feasible: bool, box: Box, control: Control, step: str) -> None:
    if not feasible:
        control.gate.pruned(True, step)
        control.incumbent.prove(math.inf)
        raise Stop(Status.INFEASIBLE)
    control.gate.narrowed(True, box, step)
