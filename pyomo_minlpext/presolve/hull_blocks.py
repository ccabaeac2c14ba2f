"""The blocks in which hull cuts are sought: a few variables of one disjunction, with all that constrains them.

The hull of a disjunction is the product of those of its blocks, since no row links two of them. A block has the rows of
the alternatives; the rows and atoms that define their auxiliary variables; the functions of those variables, such as
their costs; and every other row that lies within them, which is a basic step in the sense of Balas.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from pyomo_minlpext.core.compiled import Ints
from pyomo_minlpext.core.problem.disjunctions import NONE, Disjunctions
from pyomo_minlpext.core.problem.operators import INF
from pyomo_minlpext.core.problem.own_rows import OwnRows
from pyomo_minlpext.core.problem.problem import ABOVE, ALWAYS, BELOW, BOTH, Row
from pyomo_minlpext.core.problem.tape import Matrix, ints, pointers
from pyomo_minlpext.presolve.formulation import Formulation

#: The most variables of a block. A cut costs about the fourth power of their number.
MAX_VARIABLES = 24
#: The most constraints of a block times its alternatives, each of which looks at all of them.
_MAX_VISITS = 100_000
#: A variable brings its functions into a block if it has no more than these.
_MAX_FUNCTIONS = 3
#: The kinds of constraint.
_LINEAR, _CONVEX, _ATOM = range(3)


class _Constraint(NamedTuple):
    """A linear row, a convex row or an atom, by its position among its kind."""

    kind: int
    position: int
    variables: frozenset[int]
    indicator: int
    #: The variable that it bounds by a function of the others, or NONE.
    result: int
    #: The variables that it only holds above something, and those that it only holds below.
    floored: frozenset[int] = frozenset()
    capped: frozenset[int] = frozenset()


class HullBlocks(NamedTuple):
    """The blocks as flat arrays. Block b belongs to ``disjunction[b]``, and has a slice of each array with pointers."""

    disjunction: Ints
    variable_ptr: Ints
    variable: Ints
    #: Aligned with ``variable``: its position in the scope of the disjunction's boxes, or NONE.
    place: Ints
    #: Aligned with ``variable``: whether the constraints hold it ABOVE something, BELOW something, or BOTH.
    sides: Ints
    #: Its linear rows, each of which holds under its ``indicator``. They may have the disjunction's binaries too.
    row_ptr: Ints
    rows: Matrix
    indicator: Ints
    #: Its convex rows and its atoms, by their positions.
    function_ptr: Ints
    function: Ints
    atom_ptr: Ints
    atom: Ints
    #: The disjunctions to which copies could give all that cuts would, and those of them that are too large for cuts.
    copiable: Ints
    too_large: Ints


class _Block(NamedTuple):
    """Some variables of a disjunction, with their constraints."""

    disjunction: int
    variables: list[int]
    constraints: list[_Constraint]
    is_copiable: bool

    def positions(self, kind: int) -> list[int]:
        """The positions of its constraints of one kind."""
        return [each.position for each in self.constraints if each.kind == kind]


def find_blocks(formulation: Formulation, convex_rows: list[Row], wanted: list[int]) -> HullBlocks:
    """The blocks of the ``wanted`` disjunctions, but for those whose hull has a closed form."""
    rows = formulation.lifted.rows if wanted else []
    linear = [row for row in rows if row.is_linear()]
    found = list(_Finder(formulation, linear, convex_rows).blocks(wanted)) if wanted else []
    blocks = [block for block in found if len(block.variables) <= MAX_VARIABLES]
    row_ptr, positions = _flat([block.positions(_LINEAR) for block in blocks])
    rows = [linear[k] for k in positions.tolist()]
    copiable = [block for block in found if block.is_copiable]
    return HullBlocks(
        ints(block.disjunction for block in blocks),
        *_flat([block.variables for block in blocks]),
        ints(place for block in blocks for place in _places(formulation.disjunctions, block)),
        ints(side for block in blocks for side in _sides(block)),
        row_ptr,
        Matrix.of(rows),
        ints(row.indicator for row in rows),
        *_flat([block.positions(_CONVEX) for block in blocks]),
        *_flat([block.positions(_ATOM) for block in blocks]),
        ints(block.disjunction for block in copiable),
        ints(block.disjunction for block in copiable if len(block.variables) > MAX_VARIABLES),
    )


def _places(disjunctions: Disjunctions, block: _Block) -> list[int]:
    """The position of each of a block's variables in the scope of its disjunction, or NONE."""
    c = block.disjunction
    scope = disjunctions.scope[disjunctions.scope_ptr[c] : disjunctions.scope_ptr[c + 1]].tolist()
    places = dict(zip(scope, range(len(scope))))
    return [places.get(j, NONE) for j in block.variables]


def _sides(block: _Block) -> list[int]:
    """The sides on which the constraints hold each variable. A facet of the hull can hold it on no other."""
    sides = dict.fromkeys(block.variables, 0)
    for each in block.constraints:
        for j in each.variables & sides.keys():
            sides[j] |= ABOVE if j in each.floored else BELOW if j in each.capped else BOTH
    return list(sides.values())


def _one_sided(row: Row, nonlinear: Collection[int] = ()) -> tuple[frozenset[int], frozenset[int]]:
    """The linear variables that a row only holds above something, and those that it only holds below."""
    if row.lo > -INF and row.hi < INF:
        return frozenset(), frozenset()
    linear = {j: coef for j, coef in row.terms.items() if j >= 0 and j not in nonlinear}
    capped = frozenset(j for j, coef in linear.items() if (coef > 0) == (row.hi < INF))
    return frozenset(linear) - capped, capped


def _flat(lists: list[list[int]]) -> tuple[Ints, Ints]:
    return pointers(map(len, lists)), ints(chain.from_iterable(lists))


class _Finder:
    """Indexes the constraints of a formulation, so that each disjunction costs only what it touches."""

    def __init__(self, formulation: Formulation, linear: list[Row], convex_rows: list[Row]) -> None:
        self._formulation = formulation
        problem = formulation.lifted
        self._is_free = (np.array(problem.lb) < np.array(problem.ub)).tolist()
        is_binary = problem.binary_mask().tolist()
        constraints = list(self._constraints(linear, convex_rows))
        counts = Counter(chain.from_iterable(each.variables for each in constraints))
        self._own_rows = OwnRows(problem, linear + convex_rows)
        self._of_row = dict(zip(map(id, linear + convex_rows), constraints))
        #: The atoms that hold only under each binary.
        self._atoms = defaultdict[int, list[_Constraint]](list)
        #: The constraints that always hold, under the rarest of their variables besides the result.
        self._common = defaultdict[int, list[_Constraint]](list)
        #: The constraints that define each auxiliary variable.
        self._defining = defaultdict[int, list[_Constraint]](list)
        for each in constraints:
            is_common = each.indicator == ALWAYS and not any(is_binary[j] for j in each.variables)
            if each.result >= formulation.unlifted.size:
                self._defining[each.result].append(each)
            if each.kind == _ATOM and each.indicator != ALWAYS:
                self._atoms[each.indicator >> 1].append(each)
            if is_common and (arguments := each.variables - {each.result}):
                self._common[min(arguments, key=counts.__getitem__)].append(each)

    def _constraints(self, linear: list[Row], convex_rows: list[Row]) -> Iterator[_Constraint]:
        problem, is_free = self._formulation.lifted, self._is_free.__getitem__
        for k, row in enumerate(linear):
            last = max(row.terms, default=NONE)
            is_defined = row.lo == row.hi and last in problem.definition_refs
            is_definition = is_defined and problem.graph.is_affine(problem.definition_refs[last])
            result = last if is_definition and is_free(last) else NONE
            yield _Constraint(
                _LINEAR, k, frozenset(filter(is_free, row.terms)), row.indicator, result, *_one_sided(row)
            )
        for k, row in enumerate(convex_rows):
            outside = [j for j in row.terms if j >= 0 and is_free(j)]
            result = outside[0] if len(outside) == 1 and row.indicator == ALWAYS else NONE
            variables = frozenset(filter(is_free, problem.graph.variables(row.terms)))
            sides = _one_sided(row, problem.graph.variables(row.nonlinear()))
            yield _Constraint(_CONVEX, k, variables, row.indicator, result, *sides)
        for k, atom in enumerate(problem.atoms):
            variables = frozenset(filter(is_free, {atom.result, atom.left, atom.right} - {-1}))
            yield _Constraint(_ATOM, k, variables, atom.indicator, NONE if atom.implied else atom.result)

    def blocks(self, wanted: list[int]) -> Iterator[_Block]:
        """Yield the blocks of some disjunctions, whatever their sizes."""
        disjunctions = self._formulation.disjunctions
        covered = set[int]()
        # Their rows are those of the ellipsoids, also in any other selection of the same binaries.
        with_ellipsoids = np.flatnonzero(disjunctions.ellipsoid_dims).tolist()
        closed = {y for c in with_ellipsoids for y in disjunctions.binaries(c).tolist()}
        for c in wanted:
            alternatives = disjunctions.binaries(c).tolist()
            binaries = set(alternatives) - {NONE}
            is_repeated = len(binaries) == 1 and binaries <= covered
            covered |= binaries
            if is_repeated or binaries <= closed:
                continue
            switched = self._switched_by(binaries)
            own = self._with_definitions(switched, binaries)
            parts = _components({**own, **self._within(own, binaries)}, binaries)
            if any(len(variables) > MAX_VARIABLES for variables, _ in parts):
                parts = _components(own, binaries)
            for variables, constraints in parts:
                if len(variables) > 1 and len(constraints) * len(alternatives) <= _MAX_VISITS:
                    # Copies know nothing of the other functions of these variables.
                    has_costs = any(each.kind != _LINEAR and each not in own for each in constraints)
                    is_copiable = not has_costs and _has_use_for_copies(switched.keys() & constraints, binaries)
                    yield _Block(c, sorted(variables), constraints, is_copiable)

    def _switched_by(self, binaries: set[int]) -> dict[_Constraint, None]:
        """The rows and atoms that the disjunction with these binaries switches."""
        rows = [self._of_row[id(row)] for row in self._own_rows.origins(sorted(binaries))]
        return dict.fromkeys(rows + [atom for y in sorted(binaries) for atom in self._atoms.get(y, ())])

    def _with_definitions(self, constraints: Iterable[_Constraint], binaries: set[int]) -> dict[_Constraint, None]:
        """Some constraints, and the short ones that define their auxiliary variables."""
        found = dict.fromkeys(constraints)
        scope = binaries.union(*(each.variables for each in found))
        pending = sorted(scope - binaries)
        for j in pending:
            for each in self._defining.get(j, ()):
                if each.indicator == ALWAYS and len(each.variables) <= MAX_VARIABLES // 2:
                    found[each] = None
                    pending += sorted(each.variables - scope)
                    scope |= each.variables
        return found

    def _within(self, constraints: Iterable[_Constraint], binaries: set[int]) -> dict[_Constraint, None]:
        """The rows on the variables of some constraints, and the functions of those where they are few."""
        scope = binaries.union(*(each.variables for each in constraints))
        found: dict[_Constraint, None] = {}
        for j in sorted(scope - binaries):
            inside = [each for each in self._common.get(j, ()) if each.variables - {each.result} <= scope]
            found.update((each, None) for each in inside if len(inside) <= _MAX_FUNCTIONS or each.variables <= scope)
        return found


def _has_use_for_copies(switched: Collection[_Constraint], binaries: set[int]) -> bool:
    """Whether these rows say more than bounds and one sum do, whose least M is their hull.

    A lone binary in some algebraic rows is seldom a disjunction, and gets no copies.
    """
    is_stated = len(binaries) > 1 or any(each.indicator != ALWAYS for each in switched)
    long_rows = sum(2 if each.kind != _LINEAR else len(each.variables - binaries) > 1 for each in switched)
    return is_stated and long_rows > 1


def _components(constraints: Iterable[_Constraint], binaries: set[int]) -> list[tuple[set[int], list[_Constraint]]]:
    """Split constraints into the sets that share variables other than these binaries."""
    part_of: dict[int, tuple[set[int], list[_Constraint]]] = {}
    for each in constraints:
        variables = each.variables - binaries
        touched = {id(part_of[j]): part_of[j] for j in variables if j in part_of}
        *smaller, part = sorted(touched.values(), key=lambda other: len(other[0])) or [(set(), [])]
        for other_variables, others in [*smaller, (set(variables), [each])]:
            part[0].update(other_variables)
            part[1].extend(others)
            part_of.update(dict.fromkeys(other_variables, part))
    return list({id(part): part for part in part_of.values()}.values())
