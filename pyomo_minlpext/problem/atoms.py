"""A problem's atoms as flat arrays."""

from itertools import chain
from typing import NamedTuple

from pyomo_minlpext.compiled import Floats, Ints, inner
from pyomo_minlpext.problem.operators import MUL, derivatives
from pyomo_minlpext.problem.problem import Problem
from pyomo_minlpext.problem.tape import floats, ints, pointers
from pyomo_minlpext.problem.time_checks import checking_time_limit

#: An atom with more variables beneath it than this is branched on by its own arguments.
_MAX_LEAVES = 12


class Atoms(NamedTuple):
    """The fields of ``Atom``, and for each atom the variables to branch on when it is violated."""

    result: Ints
    op: Ints
    left: Ints
    right: Ints
    param: Floats
    indicator: Ints
    directions: Ints
    leaf_ptr: Ints
    leaf: Ints

    @classmethod
    def of(cls, problem: Problem) -> "Atoms":
        atoms = problem.atoms
        beneath: dict[int, set[int]] = {}

        def leaves_of(j: int) -> set[int]:
            """Through other atoms and sums of them, down to variables and their plain sums."""
            if j in beneath or j not in problem.definitions or problem.integer[j]:
                return beneath.get(j, {j})
            terms = problem.definitions[j].terms
            if not problem.definitions[j].is_linear() or (len(terms) > 1 and beneath.keys().isdisjoint(terms)):
                return {j}
            return set().union(*(beneath.get(k, {k}) for k in terms))

        leaves = []
        for atom in checking_time_limit(atoms):
            arguments = {atom.left, atom.right} - {-1}
            found = set().union(*map(leaves_of, arguments))
            leaves.append([] if atom.implied else sorted(found if 0 < len(found) <= _MAX_LEAVES else arguments))
            if not atom.implied:
                beneath[atom.result] = set(leaves[-1])
        return cls(
            ints(atom.result for atom in atoms),
            ints(atom.op for atom in atoms),
            ints(atom.left for atom in atoms),
            ints(atom.right for atom in atoms),
            floats(atom.param for atom in atoms),
            ints(atom.indicator for atom in atoms),
            ints(atom.directions for atom in atoms),
            pointers(map(len, leaves)),
            ints(chain.from_iterable(leaves)),
        )


@inner
def atom_value(atoms: Atoms, k: int, x: Floats) -> float:
    if atoms.op[k] == MUL:
        return x[atoms.left[k]] * x[atoms.right[k]]
    return derivatives(atoms.op[k], x[atoms.left[k]], atoms.param[k])[0]
