"""A problem's atoms as flat arrays, for the kernels that relax them and branch on them."""

from itertools import chain
from typing import NamedTuple

from pyomo_minlpext.compiled import Floats, Ints, inner
from pyomo_minlpext.problem.operators import MUL, derivatives
from pyomo_minlpext.problem.problem import Problem
from pyomo_minlpext.problem.tape import floats, ints, pointers

#: If an atom depends on more leaves than this, its direct arguments are its branching candidates instead.
_MAX_LEAVES = 12


class Atoms(NamedTuple):
    """The fields of ``Atom`` as arrays with one entry for each atom, and each atom's branching candidates.

    Atom ``k`` says that ``x[result[k]]`` is the operator ``op[k]`` of ``x[left[k]]`` and, for a product,
    ``x[right[k]]``. ``param`` holds the exponents of powers, ``indicator`` the literals under which the atoms hold, and
    ``directions`` which of their two inequalities are enforced. ``leaf[leaf_ptr[k]:leaf_ptr[k + 1]]`` are its *leaves*:
    the variables to branch on when it is violated. An implied atom has none.
    """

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
        """Flatten the atoms of a problem, and find their leaves."""
        atoms = problem.atoms
        leaves_by_result: dict[int, set[int]] = {}

        def leaves_of(j: int) -> set[int]:
            """The leaves that variable ``j`` depends on.

            The search passes through the results of other atoms and through sums that contain them. It stops at the
            model's variables, at integers, and at auxiliary variables for sums without atoms.
            """
            if j in leaves_by_result or j not in problem.definitions or problem.integer[j]:
                return leaves_by_result.get(j, {j})
            terms = problem.definitions[j].terms
            if not problem.definitions[j].is_linear() or (len(terms) > 1 and leaves_by_result.keys().isdisjoint(terms)):
                return {j}
            return set().union(*(leaves_by_result.get(k, {k}) for k in terms))

        leaves = []
        for atom in atoms:
            arguments = {atom.left, atom.right} - {-1}
            found = set().union(*map(leaves_of, arguments))
            leaves.append([] if atom.implied else sorted(found if 0 < len(found) <= _MAX_LEAVES else arguments))
            if not atom.implied:
                leaves_by_result[atom.result] = set(leaves[-1])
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
    """The value of atom ``k``'s product or function at ``x``, which its result variable should equal."""
    if atoms.op[k] == MUL:
        return x[atoms.left[k]] * x[atoms.right[k]]
    return derivatives(atoms.op[k], x[atoms.left[k]], atoms.param[k])[0]
