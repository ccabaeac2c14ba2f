"""A problem's atoms as flat arrays, for the kernels that relax them and branch on them."""

from collections.abc import Iterable, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from pyomo_minlpext.core.compiled import Floats, Ints, inner, new_records
from pyomo_minlpext.core.problem.derivatives import forward
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.operators import COMPOSITE, MUL, derivatives
from pyomo_minlpext.core.problem.problem import Problem
from pyomo_minlpext.core.problem.tape import Tape, floats, ints, pointers
from pyomo_minlpext.core.problem.univariate import second_derivative

#: If an atom depends on more leaves than this, its direct arguments are its branching candidates instead.
_MAX_LEAVES = 12
#: The most points from which the envelope of a composite function is estimated.
_MAX_SAMPLES = 200


class Sample:
    """A point of a composite function's graph, and what is known of the *gap* from there to the next point."""

    u: float
    #: The value, less its rounding error, and the slope.
    value: float
    slope: float
    #: 1 if the function is convex on the gap, -1 if it is concave, and else 0; and how far it may sag below its chord.
    curvature: int
    sag: float


class Composites(NamedTuple):
    """The composite functions, each followed on the tape by its second derivative, and work space."""

    tape: Tape
    #: Each has an entry for each slot of the tape: a value and its adjoint, or the two ends of a range.
    first: Floats
    second: Floats
    samples: Sequence[Sample]


class Atoms(NamedTuple):
    """The fields of ``Atom`` as arrays with one entry for each atom, and each atom's branching candidates.

    Atom ``k`` says that ``x[result[k]]`` is the operator ``op[k]`` of ``x[left[k]]`` and, for a product,
    ``x[right[k]]``. ``param`` holds a power's exponent or a composite's place on its tape, ``indicator`` the literals
    under which the atoms hold, and ``directions`` which of their two inequalities are enforced.
    ``leaf[leaf_ptr[k]:leaf_ptr[k + 1]]`` are its *leaves*: the variables to branch on when it is violated. An implied
    atom has none.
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
    composites: Composites

    @classmethod
    def of(cls, problem: Problem) -> "Atoms":
        """Flatten the atoms of a problem, and find their leaves."""
        atoms, graph = problem.atoms, problem.graph
        leaves_by_result: dict[int, tuple[int, ...]] = {}

        def leaves_of(j: int) -> Iterable[int]:
            """The leaves that variable ``j`` depends on.

            The search passes through the results of other atoms and through sums that contain them. It stops at the
            model's variables, at integers, and at auxiliary variables for sums without atoms.
            """
            if j in leaves_by_result or j not in problem.definition_refs or problem.integer[j]:
                return leaves_by_result.get(j, (j,))
            ref = problem.definition_refs[j]
            terms = graph[ref].args if ref < 0 else (ref,)
            if not graph.is_affine(ref) or (len(terms) > 1 and leaves_by_result.keys().isdisjoint(terms)):
                return (j,)
            return chain.from_iterable(leaves_by_result.get(k, (k,)) for k in terms)

        leaves: list[tuple[int, ...]] = [()] * len(atoms)
        for k, atom in enumerate(atoms):
            if not atom.implied:
                arguments = {atom.left, atom.right} - {-1}
                found = set().union(*map(leaves_of, arguments))
                leaves[k] = tuple(sorted(found if 0 < len(found) <= _MAX_LEAVES else arguments))
                leaves_by_result[atom.result] = leaves[k]
        params, forms = floats(atom.param for atom in atoms), list[Form]()
        for k, atom in enumerate(atoms):
            if atom.op == COMPOSITE:
                params[k] = len(forms)
                forms += [graph.form(atom.expression), second_derivative(graph, atom.expression, atom.left)]
        tape = Tape.of(problem.graph, forms)
        return cls(
            ints(atom.result for atom in atoms),
            ints(atom.op for atom in atoms),
            ints(atom.left for atom in atoms),
            ints(atom.right for atom in atoms),
            params,
            ints(atom.indicator for atom in atoms),
            ints(atom.directions for atom in atoms),
            pointers(map(len, leaves)),
            ints(chain.from_iterable(leaves)),
            Composites(
                tape, np.zeros(tape.width), np.zeros(tape.width), new_records(Sample, _MAX_SAMPLES * bool(forms))
            ),
        )


@inner
def atom_value(atoms: Atoms, k: int, x: Floats) -> float:
    """The value of atom ``k``'s product or function at ``x``, which its result variable should equal."""
    if atoms.op[k] == MUL:
        return x[atoms.left[k]] * x[atoms.right[k]]
    if atoms.op[k] == COMPOSITE:
        atoms.composites.first[0] = x[atoms.left[k]]
        return forward(atoms.composites.tape, int(atoms.param[k]), atoms.composites.first)
    return derivatives(atoms.op[k], x[atoms.left[k]], atoms.param[k])[0]
