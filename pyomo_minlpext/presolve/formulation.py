"""From the user's problem to the formulation that is searched."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.compiled import Flags, Floats, Ints
from pyomo_minlpext.control.control import Control
from pyomo_minlpext.control.settings import Settings
from pyomo_minlpext.presolve.bigm import BigM
from pyomo_minlpext.presolve.disjunct_bounds import build_disjunctions, is_geometric, probe_binaries
from pyomo_minlpext.presolve.ellipsoids import find_ellipsoids
from pyomo_minlpext.presolve.lifting import Lifter
from pyomo_minlpext.presolve.on_off import OnOffStructure
from pyomo_minlpext.presolve.presolver import Presolved, stop_as_infeasible
from pyomo_minlpext.presolve.selections import Selection, find_selections
from pyomo_minlpext.problem.atoms import Atoms
from pyomo_minlpext.problem.disjunctions import NONE, Disjunctions
from pyomo_minlpext.problem.integrality import find_fractional
from pyomo_minlpext.problem.operators import POW
from pyomo_minlpext.problem.problem import ALWAYS, Bounds, Box, Problem, Row
from pyomo_minlpext.problem.tape import Matrix, ints
from pyomo_minlpext.problem.time_checks import checking_time_limit
from pyomo_minlpext.propagation.fbbt import Fbbt
from pyomo_minlpext.propagation.probing import Prober


@dataclass
class ConvexRow:
    """A nonlinear row, with the structure that its cuts can use."""

    row: Row
    #: The literal that stands for "on", and the bounds that hold where it does not.
    on_literal: int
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
    disjunctions: Disjunctions
    geometric: list[int]
    fbbt: Fbbt
    #: The slack column of each switch that only branching can enforce.
    slacks: dict[int, int]
    atoms: Atoms
    #: Whether bounds of defined variables were left out, so that the user's problem may reject a point.
    dropped: bool
    conjunctions: dict[tuple[int, ...], int]

    @cached_property
    def nonconvex(self) -> bool:
        """Whether there are atoms, and so a need for envelopes and spatial branching."""
        return bool(self.lifted.atoms)

    @cached_property
    def integers(self) -> Ints:
        """The integer variables to branch on. A product of binaries follows its factors, and is not among them."""
        return np.setdiff1d(np.flatnonzero(self.integer), ints(self.conjunctions.values()))

    @cached_property
    def poles(self) -> set[int]:
        """The variables that an atom raises to a negative power, which has a pole at zero."""
        return {atom.left for atom in self.lifted.atoms if atom.op == POW and atom.param < 0}

    def fractional(self, x: Floats) -> Ints:
        """Those of ``integers`` whose values in ``x`` are not integral."""
        found = np.empty(len(self.integers), np.int64)
        return found[: find_fractional(self.integers, x, found)]


def formulate(presolved: Presolved, settings: Settings, control: Control) -> Formulation:
    convex = presolved.problem
    control.incumbent.use_reformulation(convex)
    strengthen = settings.cut_strengthening != "none" and not settings.textbook
    selections = find_selections(convex)
    confined = find_ellipsoids(convex, selections) if strengthen else {}
    lifter = Lifter(convex)
    lifted = lifter.lift_objective_only() if settings.textbook else lifter.lift(keep=confined)
    control.debug.check_reformulation(lifted, "lifting")

    box = lifted.box()
    fbbt = Fbbt(lifted, settings.feasibility_tolerance)
    _narrow(fbbt.run_all(box), box, control, "propagation of the lifted rows")
    lifted.set_box(box)
    prober = Prober(fbbt, box)
    probed = [] if settings.textbook else probe_binaries(lifted, prober)
    _narrow(probed is not None, box, control, "probing")
    lifted.set_box(box)
    disjunctions = build_disjunctions(lifted, prober, selections, probed or [], list(confined.values()))
    watched = [
        c for c in range(len(selections)) if strengthen and (selections[c].exact or is_geometric(disjunctions, c))
    ]
    if watched:
        feasible = Fbbt(lifted, settings.feasibility_tolerance, disjunctions, watched).run_all(box)
        _narrow(feasible, box, control, "propagation of the selections")
        lifted.set_box(box)

    links = OnOffStructure(lifted, prober, probed or [], disjunctions, len(selections))
    own = {id(convex.rows[k]): confinement.selection for k, confinement in confined.items()}
    big_m = BigM(lifted, prober)
    pieces = [row for row in lifted.rows if not row.is_linear()]
    linear = Matrix.of(big_m.linear_rows(tighten=strengthen))
    nonlinear = []
    for k, row in enumerate(checking_time_limit(pieces + lifter.replaced)):
        variables = lifted.graph.variables(row.terms)
        on_literal = links.on_literal(row, variables) if strengthen and id(row) not in own else row.indicator
        off = prober.known(on_literal ^ 1) if on_literal != ALWAYS else {}
        reach = (max(map(abs, off.get(j) or (lifted.lb[j], lifted.ub[j]))) for j in variables)
        needs_slack = row.indicator != ALWAYS and max(reach, default=0.0) > 0.1 * tol.LARGEST_M
        selection = own.get(id(row), links.selection(row, variables)) if strengthen else NONE
        slack = big_m.slack(row.indicator) if needs_slack else NONE
        nonlinear.append(ConvexRow(row, on_literal, off, slack, selection, redundant=k >= len(pieces)))
    control.debug.check_reformulation(lifted, "the choice of indicators")
    control.debug.check_cuts(linear, "the choice of big-M values")

    cost = np.zeros(lifted.size)
    cost[list(lifted.objective.terms)] = list(lifted.objective.terms.values())
    return Formulation(
        presolved.plain,
        presolved.plain if convex.atoms else convex,
        lifted,
        cost,
        lifted.integer_mask(),
        linear,
        nonlinear,
        selections,
        disjunctions,
        [c for c in watched if is_geometric(disjunctions, c)],
        Fbbt(lifted, settings.feasibility_tolerance, disjunctions, watched),
        big_m.slacks,
        Atoms.of(lifted),
        bool(presolved.dropped),
        presolved.conjunctions,
    )


def _narrow(feasible: bool, box: Box, control: Control, step: str) -> None:
    if not feasible:
        stop_as_infeasible(control, step)
    control.debug.check_box(True, box, step)
