"""Conflict analysis: learn constraints from pruned nodes, and propagate them at later ones.

Three kinds are learnt, as far as the option ``conflict_analysis`` allows: linear dual proofs (``proofs``), nonlinear
dual proofs (``nonlinear``) and disjunctions of bounds (``graph``). See Berthold and Witzig, "Conflict Analysis for
MINLP".
"""

import math

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.compiled import Flags, Floats, Ints
from pyomo_minlpext.conflicts.graph import explain_row, resolve_trail, signed_bounds
from pyomo_minlpext.conflicts.nonlinear import NonlinearProofs, candidates
from pyomo_minlpext.conflicts.pool import DISJUNCTION, PROOF, PROOF_OF_CUTOFF, ConflictPool
from pyomo_minlpext.conflicts.proofs import Certificate, lifted_proof
from pyomo_minlpext.control.control import Control
from pyomo_minlpext.control.settings import Settings
from pyomo_minlpext.presolve.formulation import Formulation
from pyomo_minlpext.problem.graph import Form
from pyomo_minlpext.problem.problem import Box
from pyomo_minlpext.problem.tape import Matrix, floats, ints

#: A bound disjunction or a dual proof with more entries than this is not kept.
_MAX_DISJUNCTION_LENGTH, _MAX_PROOF_LENGTH = 20, 300
#: Under "auto", the credit of analyses at the start, and what each pruning by a learnt constraint adds to it.
_FIRST_ANALYSES, _ANALYSES_PER_PRUNING = 100, 10
#: Out of credit, one node in this many still learns and propagates.
_INTERVAL_WITHOUT_CREDIT = 16


class ConflictAnalysis:
    """Learns from infeasible nodes, and is the propagator of what it has learnt. It does nothing before ``start``."""

    def __init__(self, formulation: Formulation, global_box: Box, settings: Settings, control: Control) -> None:
        """``global_box`` is the box of the whole search, which only shrinks."""
        setting, tolerance = settings.conflict_analysis, settings.feasibility_tolerance
        if setting == "auto" and settings.algorithm == "nlp_bb":  # beside an NLP at each node, it costs nothing
            setting = "local"
        self._setting, self._formulation, self._global_box, self._control = setting, formulation, global_box, control
        self._events, self._tolerance = control.budget.events, tolerance
        self.pool = ConflictPool(formulation.integer)
        self.nonlinear = NonlinearProofs(formulation.lifted, tolerance)
        self._credit, self._is_running = _FIRST_ANALYSES if setting == "auto" else math.inf, False

    def start(self) -> None:
        """Learn from now on, unless the setting is "none". Only a tree can use what is learnt."""
        self._is_running = self._setting != "none"

    def is_active(self) -> bool:
        """Whether to learn and propagate at the current node."""
        return self._is_running and (self._credit > 0 or self._control.budget.nodes % _INTERVAL_WITHOUT_CREDIT == 0)

    def propagate(self, box: Box, before: Box, changed: Ints, cutoff: float, path: list[int]) -> Ints | None:
        """Propagate the learnt constraints that hold at the path's last node.

        Return the variables that moved, or None if the box is pruned.
        """
        moved = self.pool.propagate(box, np.array(path), cutoff)
        if moved is not None and self.nonlinear.rows:
            more = self.nonlinear.propagate(box)
            moved = None if more is None else np.union1d(moved, more)
        if moved is None:
            self._events["conflict prunings"] += 1
            self._credit = min(self._credit + _ANALYSES_PER_PRUNING, max(self._credit, 3 * _FIRST_ANALYSES))
        return moved

    def from_propagation(self, box: Box) -> None:
        """Learn a bound disjunction from a box that the formulation's FBBT has just proved infeasible."""
        self._credit = max(self._credit - 1, 0)
        fbbt, bounds, global_bounds = self._formulation.fbbt, signed_bounds(box), signed_bounds(self._global_box)
        rows, r = fbbt.arrays[0], int(fbbt.trail.state[1])
        in_conflict, integer = np.zeros(len(bounds), dtype=bool), self._formulation.integer
        if r < len(rows.lo) and fbbt.arrays[3].indicator[r] < 0:
            idx, val = rows.idx[rows.ptr[r] : rows.ptr[r + 1]], rows.val[rows.ptr[r] : rows.ptr[r + 1]]
            for sign, side in ((1.0, rows.hi[r]), (-1.0, -rows.lo[r])):
                if side < math.inf and explain_row(
                    idx, val, sign, side + self._tolerance, bounds, global_bounds, integer, in_conflict
                ):
                    r = -1
                    break
        self._learn_disjunction(box, r, bounds, global_bounds, in_conflict)

    def from_multipliers(self, certificate: Certificate, box: Box, path: list[int]) -> None:
        """Learn a dual proof from the multipliers that pruned the box of the path's last node.

        A proof that holds globally is also the start of a conflict graph analysis.
        """
        self._credit = max(self._credit - 1, 0)
        cutoff, integer = self._control.incumbent.cutoff, self._formulation.integer
        # The temporary node of probing mode has the number -1. It is gone before a proof could be used below it.
        max_depth = len(path) - 1 - (path[-1] < 0) if self._setting in ("local", "auto") else 0
        proof = lifted_proof(certificate, box, self._global_box, cutoff, max_depth, integer)
        is_local = proof is None or 0 < proof.depth == len(path) - 1
        self._events[
            "local proofs" if is_local or proof is None else "lifted proofs" if proof.depth else "global proofs"
        ] += 1
        if proof is None or len(proof.idx) > _MAX_PROOF_LENGTH:
            return
        side = proof.side + (cutoff if certificate.exceeds_cutoff else 0.0)
        if self._setting != "graph":
            kind = PROOF_OF_CUTOFF if certificate.exceeds_cutoff else PROOF
            self.pool.add(kind, proof.idx, proof.val, proof.side, proof.depth, path[proof.depth])
        if not proof.depth:
            row = Matrix(ints([0, len(proof.idx)]), proof.idx, proof.val, floats([-math.inf]), floats([side]))
            self._control.debug.check_cuts(row, "a dual proof")
            bounds, global_bounds = signed_bounds(box), signed_bounds(self._global_box)
            in_conflict = np.zeros(len(bounds), dtype=bool)
            if explain_row(proof.idx, proof.val, 1.0, side, bounds, global_bounds, integer, in_conflict):
                self._learn_disjunction(box, -1, bounds, global_bounds, in_conflict)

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
                    self.pool.add(PROOF, ints(form.terms), floats(form.terms.values()), tol.PROOF_MARGIN - form.const)
                else:
                    self.nonlinear.add(form)
                return

    def _learn_disjunction(
        self, box: Box, failed: int, bounds: Floats, global_bounds: Floats, in_conflict: Flags
    ) -> None:
        """Trace a conflict back through FBBT's last run on the box, and keep it as a bound disjunction if it is short.

        The conflict consists of the bounds marked ``in_conflict``, and those of the constraint ``failed`` unless that
        is -1. ``bounds`` and ``global_bounds`` are the ``signed_bounds`` of the box and of the global one.
        """
        fbbt = self._formulation.fbbt
        if fbbt.last_box is box:
            resolve_trail(*fbbt.arrays, fbbt.trail, failed, bounds, in_conflict)
        causes = (in_conflict & (bounds > global_bounds)).nonzero()[0]
        if len(causes) <= _MAX_DISJUNCTION_LENGTH:
            self._control.debug.check_conflict(causes, bounds[causes], "conflict analysis")
            self._events["bound disjunctions"] += 1
            self.pool.add(DISJUNCTION, causes, bounds[causes])
