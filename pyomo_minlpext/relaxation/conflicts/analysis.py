"""Conflict analysis: learn constraints from pruned nodes, and propagate them at later ones.

Three kinds are learnt, as far as the option ``conflict_analysis`` allows: linear dual proofs (``proofs``), nonlinear
dual proofs (``nonlinear``) and disjunctions of bounds (``graph``). See Berthold and Witzig, "Conflict Analysis for
MINLP".
"""

import math

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Ints, new_records
from pyomo_minlpext.core.control.control import Control
from pyomo_minlpext.core.control.settings import Settings
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.problem import Box
from pyomo_minlpext.core.problem.tape import floats, ints
from pyomo_minlpext.presolve.formulation import Formulation
from pyomo_minlpext.relaxation.conflicts.learning import (
    EVENTS,
    FIRST_ANALYSES,
    INTERVAL_WITHOUT_CREDIT,
    Learner,
    Policy,
    learn_from_multipliers,
)
from pyomo_minlpext.relaxation.conflicts.nonlinear import NonlinearProofs, candidates
from pyomo_minlpext.relaxation.conflicts.pool import (
    DISJUNCTION,
    PROOF,
    PROOF_OF_CUTOFF,
    ConflictPool,
    add_conflict,
)
from pyomo_minlpext.relaxation.conflicts.proofs import Certificate


class ConflictAnalysis:
    """Learns from infeasible nodes, and keeps what it has learnt. It does nothing before ``start``."""

    def __init__(self, formulation: Formulation, global_box: Box, settings: Settings, control: Control) -> None:
        """``global_box`` is the box of the whole search, which only shrinks."""
        setting, tolerance = settings.conflict_analysis, settings.feasibility_tolerance
        if setting == "auto" and settings.algorithm == "nlp_bb":  # beside an NLP at each node, it costs nothing
            setting = "local"
        self._setting, self._formulation, self._control = setting, formulation, control
        self._events = control.budget.events
        self.pool = ConflictPool.empty(formulation.integer)
        self.nonlinear = NonlinearProofs(formulation.lifted, tolerance)
        credit = FIRST_ANALYSES if setting == "auto" else math.inf
        lifts = setting in ("local", "auto")
        policy = new_records(Policy, keeps_proofs=setting != "graph", lifts_proofs=lifts, credit=credit)
        self.learner = Learner(policy, self.pool, *global_box, np.zeros(len(EVENTS), np.int64))
        self._credit, self._is_running, self._checked = policy["credit"], False, 0

    def start(self) -> None:
        """Learn from now on, unless the setting is "none". Only a tree can use what is learnt."""
        self._is_running = self.learner.policy[0].is_running = self._setting != "none"

    def is_learning(self) -> bool:
        """Whether to learn and propagate at the current node."""
        return self._is_running and (self._credit[0] > 0 or self._control.budget.nodes % INTERVAL_WITHOUT_CREDIT == 0)

    def is_active(self) -> bool:
        """Whether there are nonlinear proofs to propagate. A kernel propagates the rest of what is learnt."""
        return bool(self.nonlinear.rows)

    def propagate(self, box: Box, cutoff: float) -> Ints | None:
        """Propagate the nonlinear proofs. Return the variables that moved, or None if the box is pruned."""
        moved = self.nonlinear.propagate(box)
        self._events["conflict prunings"] += moved is None
        return moved

    def from_multipliers(self, certificate: Certificate, box: Box, path: list[int]) -> None:
        """Learn from the multipliers that pruned the box of the path's last node."""
        fbbt, cutoff = self._formulation.fbbt, self._control.incumbent.cutoff
        learn_from_multipliers(
            self.learner, fbbt.arrays, fbbt.last_box is box, certificate, *box, cutoff, np.array(path)
        )
        self.report()

    def report(self) -> None:
        """Move the kernels' counts to the budget, and check the new global constraints against the debug solution."""
        for event, count in zip(EVENTS, self.learner.events.tolist()):
            if count:
                self._events[event] += count
        self.learner.events[:] = 0
        if (debug := self._control.debug).is_active():
            counts, rows, cutoff = self.pool.counts[0], self.pool.rows, self._control.incumbent.cutoff
            for r in self.pool.newest(self._checked).tolist():
                label, row = self.pool.labels[r], rows.take(ints([r]))
                if label.kind == DISJUNCTION:
                    debug.check_conflict(row.idx, row.val, "conflict analysis")
                elif not label.depth:
                    side = row.hi + (cutoff if label.kind == PROOF_OF_CUTOFF else 0.0)
                    debug.check_cuts(row._replace(hi=side), "a dual proof")
            self._checked = counts.added

    def from_nlp(self, linear: Form, weighted: list[tuple[Form, float]], box: Box) -> None:
        """Learn a global dual proof from an NLP that pruned the box: the first candidate that refutes it by FBBT.

        ``linear`` is the aggregation of the NLP's linear rows, and ``weighted`` has its convex rows with their
        multipliers. Each of these forms is at most zero at every feasible point better than the cutoff.
        """
        if self._setting == "graph":
            return
        for kind, form in candidates(self._formulation.lifted.graph, linear, weighted):
            if self.nonlinear.refutes(form, box):
                self._events[f"{kind} nlp proofs"] += 1
                self._control.debug.check_row(form, self._formulation.lifted.graph, "a nonlinear dual proof")
                if form.is_linear():
                    idx, val = ints(form.terms), floats(form.terms.values())
                    add_conflict(self.pool, PROOF, idx, val, tol.PROOF_MARGIN - form.const, 0, 0)
                else:
                    self.nonlinear.add(form)
                return
