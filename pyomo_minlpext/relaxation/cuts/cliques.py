"""Clique cuts: of literals that exclude each other in pairs, at most one holds (Atamtürk, Nemhauser and Savelsbergh,
"Conflict graphs in solving integer programming problems").
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.problem import Box, literal_value
from pyomo_minlpext.presolve.formulation import Formulation
from pyomo_minlpext.relaxation.cuts.buffer import CLIQUE, Cuts, cuts_of

#: The most literals from which a clique is grown in one call, and the most with the value 0 that are added to one.
_MAX_STARTS, _MAX_ADDED = 300, 20


class CliqueSeparator:
    """Grows cliques greedily in the graph of the conflicts that the selections and probing have shown."""

    def __init__(self, formulation: Formulation) -> None:
        self._formulation = formulation

    @cached_property
    def _conflicts(self) -> sparse.csr_matrix:
        formulation = self._formulation
        return formulation.implications.conflicts(formulation.selections, formulation.lifted.binary_mask())

    def __call__(self, x: Floats, box: Box, min_efficacy: float, max_cuts: int) -> Cuts | None:
        """Return the cliques whose literals add up to more than one at ``x``."""
        conflicts, values = self._conflicts, np.column_stack([1 - x, x]).ravel()
        literals = np.flatnonzero((values > tol.CLEARLY_FRACTIONAL) & (np.diff(conflicts.indptr) > 0))
        literals = literals[np.argsort(-values[literals], kind="stable")]
        among, weights = conflicts[literals][:, literals].tocsr(), values[literals]
        ptr, neighbours = among.indptr.tolist(), among.indices
        is_promising = (among @ weights + weights > 1 + min_efficacy) & (weights < 1 - tol.CLEARLY_FRACTIONAL)
        cliques = set()
        for start in np.flatnonzero(is_promising)[:_MAX_STARTS].tolist():
            clique, candidates = [start], set(neighbours[ptr[start] : ptr[start + 1]].tolist())
            while candidates:
                clique.append(heaviest := min(candidates))
                candidates.intersection_update(neighbours[ptr[heaviest] : ptr[heaviest + 1]].tolist())
            if weights[clique].sum() > 1 + min_efficacy:
                cliques.add(tuple(sorted(literals[clique].tolist())))
        return cuts_of([self._extended(clique) for clique in sorted(cliques)], CLIQUE, x, box, min_efficacy, max_cuts)

    def _extended(self, clique: tuple[int, ...]) -> Form:
        """The inequality of a clique, after adding further literals that conflict with all of it."""
        ptr, neighbours, total = self._conflicts.indptr, self._conflicts.indices, Form(const=-1.0)
        members = list(clique)
        candidates = set.intersection(*(set(neighbours[ptr[k] : ptr[k + 1]].tolist()) for k in clique))
        while candidates and len(members) < len(clique) + _MAX_ADDED:
            members.append(k := min(candidates))
            candidates.intersection_update(neighbours[ptr[k] : ptr[k + 1]].tolist())
        for member in members:
            total.add(literal_value(member))
        return total
