"""Prunes the nodes whose only points lie on a jump that does not belong to them, or on a pole.

A relaxation is a closed set, so it holds the point x = 1 for the case x > 1, and d = 0 for the half d < 0 of 1/d. No
solution lies there, and no tangent can remove it. If the node has other points, those nearby are as good, and the
search finds them. If the rows leave it no others, that has to be proved exactly.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import chain, compress
from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats
from pyomo_minlpext.core.control.incumbent import Incumbent
from pyomo_minlpext.core.problem.derivatives import values
from pyomo_minlpext.core.problem.discontinuities import JumpRow, has_jumps
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.operators import LOG, POW
from pyomo_minlpext.core.problem.problem import ALWAYS, Box, Problem, Row, holds_at
from pyomo_minlpext.core.problem.ranges import Ranges
from pyomo_minlpext.core.problem.steps import in_whole_numbers
from pyomo_minlpext.core.problem.tape import Tape, floats
from pyomo_minlpext.core.propagation.signs import SignProof, SignProver
from pyomo_minlpext.presolve.formulation import Formulation


class Emptiness(NamedTuple):
    """A proof that a node has no solution in which the integers among ``variables`` have the LP's values.

    ``cut`` is a row in those integers that all solutions meet, if the proof gives one.
    """

    variables: set[int]
    cut: Row | None = None


class OpenSets:
    """Looks for such proofs at the jumps and poles that an integral LP point lies on.

    Those at jumps are made on the problem as it was given. Its variables are the first of the LP, since a problem with
    jumps gets no linear presolve.
    """

    def __init__(self, formulation: Formulation, incumbent: Incumbent) -> None:
        self._lifted = formulation.lifted
        self._integer = formulation.integer
        self._given = incumbent.units.scaled
        self._checker = incumbent.checker
        self._has_jumps = has_jumps(self._given)
        atoms = self._lifted.atoms
        self._poles = [
            atom for atom in atoms if (atom.op == POW and atom.param < 0) or (atom.op, atom.param) == (LOG, 0)
        ]

    def emptiness(self, box: Box, x: Floats) -> Emptiness | None:
        """Return a proof for the node with this box, or None. Its ``variables`` are those that the box leaves free."""
        if not self._has_jumps and not self._poles:
            return None
        fixed = Box(*np.where(self._integer, np.rint(x), box))
        proof = next(chain(self._at_jumps(fixed, x) if self._has_jumps else (), self._at_poles(fixed, x)), None)
        if proof is None:
            return None
        return proof._replace(variables={j for j in proof.variables if self._integer[j] and box.lb[j] < box.ub[j]})

    def _at_jumps(self, box: Box, x: Floats) -> Iterator[Emptiness]:
        """Yield proofs that a row of a jump cannot hold: first those that need none of the node's continuous bounds."""
        point = self._checker.postsolved(x)
        if not self._checker.is_within_tolerance(point):
            return
        activity = values(self._tape, point)
        lo, hi = self._sides
        is_tight = activity > hi - tol.SLACK_ROW * (1 + np.abs(hi).clip(max=tol.NEAR_OVERFLOW))
        jumps = [row for row in compress(self._given.rows, is_tight) if isinstance(row, JumpRow)]
        jumps = sorted((row for row in jumps if holds_at(row.indicator, point)), key=lambda row: not row.is_strict)
        widened = _ranges(self._given, self._widened(box))
        narrow = _ranges(self._given, box)
        total = _sum_of_strict_rows(jumps)
        for jump in jumps:
            found = self._against(jump, widened)
            if total is not None and (found is None or (found.cut is not None and len(found.cut.terms) > 1)):
                found = self._against(total, widened) or found
                total = None
            if found:
                yield found
        for jump in jumps:
            if found := self._against(jump, narrow):
                yield found._replace(cut=None)
        # Propagation may have moved the jump's row into the box, which then misses another by less than the tolerance.
        # That is held only against these very cases, since rounded data may do the same in all of them.
        for row in compress(self._given.rows, (activity < lo) | (activity > hi)) if jumps else ():
            for form in row.as_inequalities() if holds_at(row.indicator, point) else ():
                if (proof := self._given_prover.nonnegative(form, narrow, without=row)) and proof.is_positive:
                    yield Emptiness(set(range(self._given.size)))

    def _against(self, jump: JumpRow, ranges: Ranges) -> Emptiness | None:
        """Return a proof that a jump's row cannot hold. Its cut holds within the continuous variables' ranges."""
        # No solution lies nearer to the jump than this, however small its terms are.
        margin = 0.25 * tol.JUMP_DISTANCE * sum(map(abs, jump.terms.values())) if jump.is_strict else 0.0
        proof = self._given_prover.nonnegative(Form(jump.terms, margin - jump.hi), ranges, without=jump)
        if proof is None or not (jump.is_strict or proof.is_positive):
            return None
        return Emptiness(proof.variables | _binaries(jump.indicator), self._cut(jump, proof, margin, ranges))

    def _cut(self, jump: JumpRow, proof: SignProof, margin: float, ranges: Ranges) -> Row | None:
        """Return a row in the integers that follows from a proof, or None.

        The proof's minorant is negative wherever the jump's row holds. In integers, that can be rounded.
        """
        if proof.minorant is None or jump.indicator != ALWAYS:
            return None
        form = Form(const=proof.minorant.const - margin)
        for ref, coef in proof.minorant.terms.items():
            if ref < 0:
                return None
            if self._integer[ref]:
                form.add_term(ref, coef)
            else:
                form.const += coef * ranges.of(ref)[coef < 0]
        error = tol.SIGN_RESOLUTION * sum(map(abs, form.terms.values()), abs(form.const))
        form.const += error if jump.is_strict else -error
        return in_whole_numbers(self._given, form, jump.is_strict)

    def _at_poles(self, box: Box, x: Floats) -> Iterator[Emptiness]:
        """Yield proofs that the argument of a pole is zero.

        They do without the node's continuous bounds. The cutoff may have moved those to within a rounding error of the
        pole, with ever better points still between.
        """
        for atom in self._poles:
            j = atom.left
            is_one_sided = box.lb[j] >= 0 or box.ub[j] <= 0
            if abs(x[j]) < tol.SLACK_ROW and is_one_sided and holds_at(atom.indicator, box.lb):
                towards_pole = Form({j: 1.0 if box.ub[j] <= 0 else -1.0})
                if proof := self._lifted_prover.nonnegative(towards_pole, _ranges(self._lifted, self._widened(box))):
                    yield Emptiness(proof.variables | {j} | _binaries(atom.indicator))

    def _widened(self, box: Box) -> Box:
        """The box with the formulation's own bounds for the continuous variables."""
        return Box(*np.where(self._integer, box, self._lifted.box()))

    @cached_property
    def _tape(self) -> Tape:
        return Tape.of_rows(self._given.graph, self._given.rows)

    @cached_property
    def _sides(self) -> tuple[Floats, Floats]:
        return floats(row.lo for row in self._given.rows), floats(row.hi for row in self._given.rows)

    @cached_property
    def _given_prover(self) -> SignProver:
        return SignProver(self._given)

    @cached_property
    def _lifted_prover(self) -> SignProver:
        return SignProver(self._lifted)


def _sum_of_strict_rows(jumps: list[JumpRow]) -> JumpRow | None:
    """Add up the unconditional strict rows, if there are several.

    The sum's cut stands for one cut for each way to share out their total.
    """
    strict = [jump for jump in jumps if jump.is_strict and jump.indicator == ALWAYS]
    if len(strict) < 2:
        return None
    total = Form()
    for jump in strict:
        total.add(Form(jump.terms, -jump.hi))
    return JumpRow(total.terms, hi=-total.const, is_strict=True)


def _ranges(problem: Problem, box: Box) -> Ranges:
    """The ranges over the part of the box that belongs to the problem's variables."""
    bounded = problem.with_rows([])
    bounded.set_box(Box(box.lb[: problem.size], box.ub[: problem.size]))
    return Ranges(bounded)


def _binaries(indicator: int) -> set[int]:
    return set() if indicator == ALWAYS else {indicator >> 1}
