"""Turns each infeasibility into something to propagate, as far as the setting allows."""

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

_LONGEST_DISJUNCTION, _LONGEST_PROOF = 20, 300
#: Under "auto", learning starts with this many analyses, and each pruning by what was learnt buys more.
_FIRST_ANALYSES, _ANALYSES_PER_PRUNING = 100, 10
#: Out of credit, one node in this many still learns and propagates.
_RESTING = 16


class ConflictAnalysis:
    """Learns from infeasible nodes, and is the propagator of what it has learnt. It does nothing before ``start``."""

    def __init__(self, formulation: Formulation, wide: Box, settings: Settings, control: Control) -> None:
        """``wide`` is the global box, which only shrinks."""
        setting, tolerance = settings.conflict_analysis, settings.feasibility_tolerance
        if setting == "auto" and settings.algorithm == "nlp_bb":  # beside an NLP at each node, it costs nothing
            setting = "local"
        self._setting, self._formulation, self._wide, self._control = setting, formulation, wide, control
        self._events, self._tolerance = control.budget.events, tolerance
        self.pool = ConflictPool(formulation.integer)
        self.nonlinear = NonlinearProofs(formulation.lifted, tolerance)
        self._credit, self._is_running = _FIRST_ANALYSES if setting == "auto" else math.inf, False

    def start(self) -> None:
        """Learn from now on, unless the setting is "none". Only a tree can use what is learnt."""
        self._is_running = self._setting != "none"

    def is_active(self) -> bool:
        """Whether to learn and propagate at the current node."""
        return self._is_running and (self._credit > 0 or self._control.budget.nodes % _RESTING == 0)

    def propagate(self, box: Box, before: Box, changed: Ints, cutoff: float, path: list[int]) -> Ints | None:
        """Propagate all the conflicts and proofs that hold at the end of the path."""
        moved = self.pool.propagate(box, np.array(path), cutoff)
        if moved is not None and self.nonlinear.rows:
            more = self.nonlinear.propagate(box)
            moved = None if more is None else np.union1d(moved, more)
        if moved is None:
            self._events["conflict prunings"] += 1
            self._credit = min(self._credit + _ANALYSES_PER_PRUNING, max(self._credit, 3 * _FIRST_ANALYSES))
        return moved

    def from_propagation(self, box: Box) -> None:
        """The formulation's propagator has just failed on the box."""
        self._credit = max(self._credit - 1, 0)
        fbbt, ends, wide = self._formulation.fbbt, signed_bounds(box), signed_bounds(self._wide)
        rows, r = fbbt.arrays[0], int(fbbt.trail.state[1])
        blamed, integer = np.zeros(len(ends), dtype=bool), self._formulation.integer
        if r < len(rows.lo) and fbbt.arrays[3].indicator[r] < 0:
            idx, val = rows.idx[rows.ptr[r] : rows.ptr[r + 1]], rows.val[rows.ptr[r] : rows.ptr[r + 1]]
            for sign, side in ((1.0, rows.hi[r]), (-1.0, -rows.lo[r])):
                if side < math.inf and explain_row(idx, val, sign, side + self._tolerance, ends, wide, integer, blamed):
                    r = -1
                    break
        self._analyse(box, r, ends, wide, blamed)

    def from_multipliers(self, certificate: Certificate, box: Box, path: list[int]) -> None:
        """A relaxation at the end of the path has pruned the box."""
        self._credit = max(self._credit - 1, 0)
        cutoff, integer = self._control.incumbent.cutoff, self._formulation.integer
        # A dive's own level has the number -1, and is gone before anything could use it.
        deepest = len(path) - 1 - (path[-1] < 0) if self._setting in ("local", "auto") else 0
        proof = lifted_proof(certificate, box, self._wide, cutoff, deepest, integer)
        stays = proof is None or 0 < proof.depth == len(path) - 1
        self._events[
            "local proofs" if stays or proof is None else "lifted proofs" if proof.depth else "global proofs"
        ] += 1
        if proof is None or len(proof.idx) > _LONGEST_PROOF:
            return
        side = proof.side + (cutoff if certificate.exceeds else 0.0)
        if self._setting != "graph":
            kind = PROOF_OF_CUTOFF if certificate.exceeds else PROOF
            self.pool.add(kind, proof.idx, proof.val, proof.side, proof.depth, path[proof.depth])
        if not proof.depth:
            row = Matrix(ints([0, len(proof.idx)]), proof.idx, proof.val, floats([-math.inf]), floats([side]))
            self._control.debug.check_cuts(row, "a dual proof")
            ends, wide = signed_bounds(box), signed_bounds(self._wide)
            blamed = np.zeros(len(ends), dtype=bool)
            if explain_row(proof.idx, proof.val, 1.0, side, ends, wide, integer, blamed):
                self._analyse(box, -1, ends, wide, blamed)

    def from_nlp(self, linear: Form, weighted: list[tuple[Form, float]], box: Box) -> None:
        """``linear`` plus the weighted convex forms is at most zero everywhere, and should refute the box."""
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

    def _analyse(self, box: Box, failed: int, ends: Floats, wide: Floats, blamed: Flags) -> None:
        fbbt = self._formulation.fbbt
        if fbbt.last_box is box:
            resolve_trail(*fbbt.arrays, fbbt.trail, failed, ends, blamed)
        causes = (blamed & (ends > wide)).nonzero()[0]
        if len(causes) <= _LONGEST_DISJUNCTION:
            self._control.debug.check_conflict(causes, ends[causes], "conflict analysis")
            self._events["bound disjunctions"] += 1
            self.pool.add(DISJUNCTION, causes, ends[causes])
