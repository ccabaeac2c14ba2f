"""Runs compiled nodes from Python: it gathers their arrays, and takes over their counts."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from pyomo_minlpext.core.compiled import new_records
from pyomo_minlpext.core.problem.screening import Screen
from pyomo_minlpext.core.problem.tape import ints
from pyomo_minlpext.core.propagation.bound_changes import BoundChanges
from pyomo_minlpext.core.propagation.implied_rows import ImpliedRows
from pyomo_minlpext.core.propagation.lagrangian import LagrangianBounds
from pyomo_minlpext.relaxation.conflicts.analysis import ConflictAnalysis
from pyomo_minlpext.relaxation.cuts.convex import ConvexSeparator
from pyomo_minlpext.relaxation.cuts.envelopes import envelope_buffer
from pyomo_minlpext.relaxation.cuts.hulls import HullSeparator
from pyomo_minlpext.relaxation.cuts.separator import Separators
from pyomo_minlpext.relaxation.node.compiled_domain import CompiledDomain, SearchPosition
from pyomo_minlpext.relaxation.node.saved_bases import SavedBases
from pyomo_minlpext.search.branching.candidates import Candidates
from pyomo_minlpext.search.branching.choices import Choices
from pyomo_minlpext.search.branching.compiled_reliability import CompiledReliability, StrongBranchingCount
from pyomo_minlpext.search.branching.multiway import Multiway
from pyomo_minlpext.search.heuristics.heuristic import HeuristicInput, HeuristicTiming
from pyomo_minlpext.search.tree.compiled_branching import CompiledSpatial
from pyomo_minlpext.search.tree.compiled_node import (
    BRANCHED,
    BY_PROPAGATION,
    BY_REDUCED_COSTS,
    HANDED_OVER,
    Request,
    Rounding,
    solve_nodes,
)
from pyomo_minlpext.search.tree.compiled_separation import CompiledSeparators
from pyomo_minlpext.search.tree.node_chains import NodeChains
from pyomo_minlpext.search.tree.node_solver import NodeSolver
from pyomo_minlpext.search.tree.nodes import OpenNodes

#: Python gets its turn for the limits, the log and the heuristics after this share of the work so far, within limits.
_SHARE_PER_CALL, _MIN_WORK_PER_CALL, _MAX_WORK_PER_CALL = 0.03, 5000.0, 20000.0
_STEPS = {BY_PROPAGATION: "propagation", BY_REDUCED_COSTS: "reduced-cost fixing"}


class _FixedParts(NamedTuple):
    """The arguments of ``solve_nodes`` whose arrays stay the same during a search."""

    separators: CompiledSeparators
    multiway: Multiway
    reliability: CompiledReliability
    spatial: CompiledSpatial
    rounding: Rounding
    screen: Screen
    bases: SavedBases


class CompiledSearch:
    """Solves nodes in the place of ``solver``, with the arrays of the plugins that are marked as compiled."""

    def __init__(
        self,
        solver: NodeSolver,
        separators: Separators,
        convex: ConvexSeparator,
        hulls: HullSeparator,
        conflicts: ConflictAnalysis,
        lagrangian_bounds: LagrangianBounds,
        implied_rows: ImpliedRows,
    ) -> None:
        self._solver, self._separators, self._convex, self._conflicts = solver, separators, convex, conflicts
        self._hulls = hulls
        self._lagrangian_bounds, self._implied_rows = lagrangian_bounds, implied_rows
        self._place, self._strong = new_records(SearchPosition), new_records(StrongBranchingCount)

    @cached_property
    def _fixed_parts(self) -> _FixedParts:
        solver, formulation, box = self._solver, self._solver.formulation, self._solver.domain.box
        size, atoms, candidates, costs = len(box.lb), formulation.atoms, Candidates.of(formulation), solver.pseudocosts
        envelopes, convex = envelope_buffer(atoms), self._convex.arrays()
        hulls = self._hulls.arrays
        order = np.empty(
            max(map(len, (envelopes.hi, convex.buffer.hi, hulls.buffer.hi, candidates.ranking.keys))), np.int64
        )
        is_pole, scores = np.isin(np.arange(size), ints(formulation.poles)), self._conflicts.pool.conflict_scores
        change = BoundChanges.single(0, 0.0, 0.0)
        points, lists = np.zeros((2, size)), np.zeros((2, size), np.int64)
        chains = NodeChains.of(formulation, box, solver.relaxation.lp.pool)
        return _FixedParts(
            CompiledSeparators(
                atoms, np.arange(len(atoms.op)), envelopes, convex, hulls, chains, box.lb, box.ub, order
            ),
            Multiway.of(Choices.of(formulation), costs),
            CompiledReliability(self._strong, candidates, costs, order, *np.zeros((2, size))),
            CompiledSpatial._make(
                (atoms, costs, scores, is_pole, formulation.integer, *box, *np.zeros((3, size)), change)
            ),
            Rounding._make(
                (formulation.integers, formulation.linear, solver.rounding.columns, *points, *lists, np.zeros(size))
            ),
            Screen.of(formulation.unlifted, formulation.fbbt.tolerance),
            SavedBases.empty(size),
        )

    def renew(self) -> None:
        """Gather the arrays again for a new tree, since the root may have changed which cuts are separated."""
        vars(self).pop("_fixed_parts", None)

    def knows_all_plugins(self) -> bool:
        """Whether all the propagators, separators and branching rules that are active are compiled."""
        solver = self._solver
        return solver.branching_rules.are_compiled and self._separators.are_compiled() and solver.domain.is_compiled()

    def solve(self, nodes: OpenNodes, last_node: float) -> bool:
        """Solve the current node and further ones. Return False if one is left as the current node, for Python."""
        solver, (budget, debug, incumbent, _) = self._solver, self._solver.control
        rows, lp, table = self._implied_rows.linear, solver.relaxation.lp, self._lagrangian_bounds.table
        if not self.knows_all_plugins() or rows is None or (compiled_lp := lp.compiled()) is None:
            return False
        started, first_node, cutoff = perf_counter(), budget.nodes, float(incumbent.cutoff)
        moved = np.empty(len(lp.cost) + len(rows.idx) + len(table.variable), np.int64)
        fbbt, learner = solver.formulation.fbbt.arrays_under(cutoff), self._conflicts.learner
        domain = CompiledDomain(self._place, nodes.arrays.path, cutoff, fbbt, rows, table, learner, moved)
        run, at = (
            partial(solve_nodes, nodes.arrays, compiled_lp, domain, *self._fixed_parts),
            HeuristicInput(lp.cost, nodes.box, node=-1),
        )
        request = Request(
            solver.heuristics.is_due(HeuristicTiming.FRACTIONAL_NODE, at),
            solver.heuristics.is_due(HeuristicTiming.INTEGRAL_NODE, at),
            float(min(last_node, budget.nodes + budget.nodes_left())),
            min(max(_SHARE_PER_CALL * budget.work, _MIN_WORK_PER_CALL), _MAX_WORK_PER_CALL),
        )
        self._place["nodes"], self._strong["lps"] = budget.nodes, budget.strong_lps
        with budget.timing("nodes"):
            end = self._solve_checked(nodes, run, request) if debug.is_active() else run(request)
        budget.nodes, budget.strong_lps = int(self._place["nodes"][0]), int(self._strong["lps"][0])
        lp.move_to(domain.path[: self._place["path_length"][0]].tolist())
        lp.take_counts(compiled_lp)
        self._conflicts.report()
        solver.last_point = self._fixed_parts.rounding.point.copy()
        budget.statistics["node loop", "compiled"].record(started, budget.nodes - first_node + (end != HANDED_OVER))
        return end != HANDED_OVER

    def _solve_checked(self, nodes: OpenNodes, run: Callable[[Request], int], request: Request) -> int:
        """Solve only the current node, and check its cuts, box, bound and children against the debug solution."""
        debug, lp, k = self._solver.control.debug, self._solver.relaxation.lp, int(nodes.state.current)
        box, added, first_child = nodes.box.copy(), lp.pool.added(), int(nodes.state.nodes)
        was_inside: Any = nodes.at(k).change.apply(box) and debug.lies_in(box)
        end = run(request._replace(last_node=-math.inf))
        lp.check_new_cuts(added, was_inside)
        debug.check_bound(was_inside, nodes.at(k).lp_bound, "the LP relaxation")
        if end in (BY_PROPAGATION, BY_REDUCED_COSTS):
            debug.check_pruning(was_inside, _STEPS[end])
        debug.check_box(was_inside, nodes.box, "propagation or reduced-cost fixing")
        for child in map(nodes.at, range(first_child, nodes.state.nodes) if end == BRANCHED else ()):
            if (
                child.change.apply(box := nodes.box.copy())
                and debug.satisfies(*child.change)
                and child.bound > nodes.at(k).bound
            ):
                debug.check_bound(debug.lies_in(box), child.bound, "strong branching")
        return end
