"""The table of implications and cliques: what probing and the selections say about each value of a binary."""

from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_minlpext.core.compiled import Flags, Floats, Ints
from pyomo_minlpext.core.problem.disjunctions import Disjunction
from pyomo_minlpext.core.problem.problem import literal
from pyomo_minlpext.core.problem.tape import floats, ints
from pyomo_minlpext.core.propagation.probing import Prober

#: The pairs of a selection with more binaries than this are not listed. Its own row is their clique.
_LARGEST_SELECTION = 100


class Implications(NamedTuple):
    """Where ``literal[k]`` holds, ``lo[k] <= x[variable[k]] <= hi[k]``."""

    literal: Ints
    variable: Ints
    lo: Floats
    hi: Floats

    @classmethod
    def of(cls, prober: Prober, probed: list[int]) -> "Implications":
        """The implications that have been found for the ``probed`` binaries."""
        literals = ints(literal(y, value) for y in probed for value in (0, 1))
        found = list(map(prober.known, literals.tolist()))
        bounds = floats(chain.from_iterable(chain.from_iterable(each.values() for each in found)))
        return cls(
            np.repeat(literals, ints(map(len, found))), ints(chain.from_iterable(found)), bounds[::2], bounds[1::2]
        )

    def conflicts(self, selections: list[Disjunction], is_binary: Flags) -> sparse.csr_matrix:
        """The symmetric matrix that has an entry for two literals of different binaries if they cannot both hold."""
        fixes = is_binary[self.variable] & (self.lo == self.hi) & (self.variable != self.literal >> 1)
        pairs = [np.stack([self.literal[fixes], 2 * self.variable[fixes] + (self.lo[fixes] == 0)])]
        is_probed = np.bincount(self.literal >> 1, minlength=len(is_binary)) > 0
        for binaries in (ints(selection.binaries) for selection in selections):
            if len(binaries) <= _LARGEST_SELECTION and not is_probed[binaries].all():
                pairs.append(2 * binaries[np.array(np.triu_indices(len(binaries), 1))] + 1)
        first, second = np.concatenate(pairs, axis=1)
        entries = np.ones(2 * len(first), bool), (np.append(first, second), np.append(second, first))
        return sparse.csr_matrix(entries, (2 * len(is_binary),) * 2)
