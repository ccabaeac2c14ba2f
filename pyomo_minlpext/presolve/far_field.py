"""The presolver that cuts off the far ends of unbounded ranges, and the surroundings of poles, by orders of growth.

Beyond the box |x_k| <= R^w_k, each point has the form x_k = u_k·(R·t)^w_k with t >= 1 and all |u_k| <= 1, of which one
is 1. Each choice of that variable and its sign is a *face*, on which u ranges over a finite box. A face is bisected
until, on each part, ``growth`` shows that some row is violated or that the objective passes the cutoff, for every t.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pyomo_minlpext.core.compiled import Floats, Ints, kernel, new_records, subroutine, view_of
from pyomo_minlpext.core.control.effort import EffortBudget
from pyomo_minlpext.core.problem.composition import CONVEX, signed
from pyomo_minlpext.core.problem.curvature import Curvature
from pyomo_minlpext.core.problem.discontinuities import singularities_of
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.operators import INF
from pyomo_minlpext.core.problem.problem import ALWAYS, Box, Problem
from pyomo_minlpext.core.problem.quadratic import affine_factors
from pyomo_minlpext.core.problem.tape import Tape, ints
from pyomo_minlpext.core.propagation.growth import Growth, forward_growth
from pyomo_minlpext.presolve.node_rewriting import nonlinear_refs
from pyomo_minlpext.presolve.presolver import Presolved
from pyomo_minlpext.presolve.shaving import unbounded_nonlinear_variables

#: The radii R, in the order in which they are tried until one fails.
_RADII = (2.0**16, 2.0**8, 2.0**5, 2.0**3)
#: No problem with more nodes and rows than this is tried.
_MAX_SIZE = 5000
#: The sets of variables, or the poles, that are tried at first, and for each success.
_TRIES = 6
_TRIES_PER_SUCCESS = 3
#: The faces of one set and radius may evaluate this many entries of the tape.
_MAX_ENTRIES = 500_000
#: The most bisections that lead to one part.
_MAX_DEPTH = 40
#: The most of them in one variable.
_MAX_HALVINGS = 12
#: The most variables of one row whose degree is found.
_MAX_WEIGHTED = 20
#: A variable's weight is the reciprocal of its degree, which counts as at most this.
_MAX_DEGREE = 12.0


class _Face(NamedTuple):
    """A region in which a variable is ``u·t^weight``, with u in a box. The box is row 0 of ``lb`` and ``ub``."""

    weights: Floats
    #: The variables' own bounds, which take the place of an end at zero.
    own_lb: Floats
    own_ub: Floats
    #: The variables that may be bisected.
    splittable: Ints
    #: The rows are a stack of boxes, and the last is work space.
    lb: Floats
    ub: Floats
    slots: Sequence[Growth]


@subroutine
def _is_refuted(tape: Tape, face: _Face, at: int) -> bool:
    """Whether one of the functions is clearly positive on the box that starts at this position, for every t."""
    for f in range(len(tape.var_ptr) - 1):
        for k in range(tape.var_ptr[f + 1] - tape.var_ptr[f]):
            j, slot = tape.var[tape.var_ptr[f] + k], face.slots[k]
            slot.lo, slot.hi = face.lb[at + j], face.ub[at + j]
            slot.lo_order = slot.hi_order = face.weights[j]
            if slot.lo == 0.0 < face.weights[j] and face.own_lb[j] > -INF:
                slot.lo, slot.lo_order = face.own_lb[j], 0.0
            if slot.hi == 0.0 < face.weights[j] and face.own_ub[j] < INF:
                slot.hi, slot.hi_order = face.own_ub[j], 0.0
        value = face.slots[forward_growth(tape, f, face.slots)]
        if value.lo > 0.0 and value.lo_order >= 0.0:
            return True
    return False


@kernel
def _refute(tape: Tape, face: _Face, sizes: Floats, max_parts: int) -> int:
    """Bisect the face until each part is refuted. Return the parts that this took, or -1 if it fails.

    The variable that is widest beside its entry of ``sizes`` is bisected.
    """
    n, lb, ub = len(face.weights), face.lb, face.ub
    middle = _MAX_DEPTH * n
    top = 0
    for part in range(max_parts):
        if _is_refuted(tape, face, top):
            top -= n
            if top < 0:
                return part + 1
            continue
        for j in range(n):
            lb[middle + j] = lb[top + n + j] = lb[top + j]
            ub[middle + j] = ub[top + n + j] = ub[top + j]
        widest = -1
        most = 0.0
        for j in face.splittable:
            lb[middle + j] = ub[middle + j] = 0.5 * (lb[top + j] + ub[top + j])
            if (ub[top + j] - lb[top + j]) / sizes[j] > most:
                widest, most = j, (ub[top + j] - lb[top + j]) / sizes[j]
        if most < 0.5**_MAX_HALVINGS or top + 2 * n >= middle or not _is_refuted(tape, face, middle):
            break
        ub[top + widest] = lb[top + n + widest] = lb[middle + widest]
        top += n
    return -1


def cut_off_far_field(presolved: Presolved) -> int | None:
    """Return the number of bounds that have moved, or None if no point is better than the cutoff."""
    problem = presolved.problem
    if problem.graph.size + len(problem.rows) > _MAX_SIZE:
        return 0
    unbounded = unbounded_nonlinear_variables(problem)
    poles = _poles_at_bounds(problem)
    if not ((unbounded or poles) and _has_competing_terms(problem)):
        return 0
    rows = _Rows(problem, presolved.cutoff)
    box = problem.box()
    patience = EffortBudget(_TRIES, _TRIES_PER_SUCCESS)
    for variables in patience.over(_sets_of_unbounded(rows, box, unbounded)):
        patience.reward(_cut_off_far_ends(rows, box, variables))
    patience = EffortBudget(_TRIES, _TRIES_PER_SUCCESS)
    for j, side in patience.over(poles):
        patience.reward(_cut_off_pole(rows, box, j, side))
    has_moved = np.not_equal(box, problem.box())
    if not has_moved.any():
        return 0
    presolved.renew_prober()
    problem.set_box(box)
    box = presolved.prober.box
    if not presolved.prober.fbbt.run_all(box, presolved.cutoff):
        return None
    # Propagation stops at the new bounds if it misses a row by less than the tolerance, even a row of tiny terms.
    tape = Tape.of(problem.graph, rows.of(np.flatnonzero(has_moved.any(axis=0)).tolist()))
    if _parts_to_refute(tape, box, box, np.zeros(len(box.lb)), 1) > 0:
        return None
    problem.set_box(box)
    return int(has_moved.sum())


class _Rows:
    """The inequalities ``form <= 0`` that every point below the cutoff meets, by their variables."""

    def __init__(self, problem: Problem, cutoff: float) -> None:
        self.problem = problem
        self.forms = [form for row in problem.rows if row.indicator == ALWAYS for form in row.as_inequalities()]
        self.forms += [problem.objective.minus(Form(const=cutoff))] if cutoff < INF else []
        self.tape = Tape.of(problem.graph, self.forms)
        self._owners = self.tape.function_of_entries()

    def of(self, variables: list[int]) -> list[Form]:
        """The forms in which any of these variables occurs."""
        return [self.forms[f] for f in np.unique(self._owners[np.isin(self.tape.var, variables)])]


def _has_competing_terms(problem: Problem) -> bool:
    """Whether the problem is neither quadratic nor plainly convex. Otherwise its tangents and OBBT do this job."""
    graph = problem.graph
    if all(affine_factors(graph, ref) for ref in nonlinear_refs(problem)):
        return False
    flags = Curvature(problem).compose_all().in_arrays.flags
    forms = [
        problem.objective,
        *(form for row in problem.rows if not row.is_linear() for form in row.as_inequalities()),
    ]
    terms = (term for form in forms for term in form.nonlinear_terms().items())
    return not all(signed(int(flags[~ref]), coef) & CONVEX for ref, coef in terms)


def _sets_of_unbounded(rows: _Rows, box: Box, unbounded: list[int]) -> Iterator[list[int]]:
    """Yield sets of variables that are still unbounded: all of them, those of each nonlinear row, and each alone."""
    graph = rows.problem.graph
    of_rows = (graph.variables(form.nonlinear_terms()) for form in reversed(rows.forms) if not form.is_linear())
    tried: list[list[int]] = [[]]
    for sets in ([unbounded], of_rows, ([j] for j in unbounded)):
        for variables in sets:
            if (left := [j for j in variables if math.isinf(box.ub[j] - box.lb[j])]) not in tried:
                tried.append(left)
                yield left


def _cut_off_far_ends(rows: _Rows, box: Box, variables: list[int]) -> bool:
    """Give the variables finite bounds if all their faces can be refuted, and return whether they could."""
    tape = Tape.of(rows.problem.graph, rows.of(variables))
    degrees = _degrees(tape, variables, len(box.lb))
    for weights in (np.ones(len(variables)), degrees.min() / degrees)[: 1 + bool(np.ptp(degrees))]:
        reach = None
        for radius in _RADII:
            if not _refutes_all_faces(tape, box, variables, weights, np.ceil(radius**weights)):
                break
            reach = np.ceil(radius**weights)
        if reach is not None:
            box.lb[variables] = np.where(box.lb[variables] > -INF, box.lb[variables], -reach)
            box.ub[variables] = np.where(box.ub[variables] < INF, box.ub[variables], reach)
            return True
    return False


def _degrees(tape: Tape, variables: list[int], size: int) -> Floats:
    """The highest order with which any function grows in each variable."""
    degrees = np.ones(size)
    slots = new_records(Growth, tape.width)
    for f in range(len(tape.var_ptr) - 1):
        own = tape.var[tape.var_ptr[f] : tape.var_ptr[f + 1]]
        for j in np.intersect1d(own, variables)[:_MAX_WEIGHTED]:
            slots["lo"] = slots["hi"] = 2.0
            slots["lo_order"][: len(own)] = slots["hi_order"][: len(own)] = own == j
            value = view_of(slots, forward_growth(tape, f, slots))
            degrees[j] = max(degrees[j], value.lo_order, value.hi_order)
    return np.minimum(degrees[variables], _MAX_DEGREE)


def _refutes_all_faces(tape: Tape, box: Box, variables: list[int], weights: Floats, reach: Floats) -> bool:
    """Whether no point lies beyond ``reach`` in a direction in which one of the variables has no bound."""
    region = box.copy()
    region.lb[variables] = np.where(box.lb[variables] > -INF, 0.0, -reach)
    region.ub[variables] = np.where(box.ub[variables] < INF, 0.0, reach)
    all_weights = np.zeros(len(box.lb))
    all_weights[variables] = weights
    parts_left = _MAX_ENTRIES // (len(tape.arg) + 1)
    for j in variables:
        for end in filter(None, (region.lb[j], region.ub[j])):
            face = region.copy()
            face.lb[j] = face.ub[j] = end
            if (parts := _parts_to_refute(tape, box, face, all_weights, parts_left)) < 0:
                return False
            parts_left -= parts
    return True


def _parts_to_refute(tape: Tape, box: Box, face: Box, weights: Floats, max_parts: int) -> int:
    """The number of parts after which a face is refuted, or -1."""
    variables, positions = np.unique(tape.var, return_inverse=True)
    sizes = (face.ub - face.lb)[variables]
    lb, ub = np.zeros((2, (_MAX_DEPTH + 1) * len(variables)))
    lb[: len(variables)] = face.lb[variables]
    ub[: len(variables)] = face.ub[variables]
    splittable = ints(np.flatnonzero((sizes > 0) & (sizes < INF)))
    slots = new_records(Growth, tape.width)
    arrays = _Face(weights[variables], box.lb[variables], box.ub[variables], splittable, lb, ub, slots)
    return _refute(tape._replace(var=ints(positions)), arrays, sizes, max_parts)


def _poles_at_bounds(problem: Problem) -> list[tuple[int, int]]:
    """The continuous variables that have a pole at a bound: each with 1 for its lower bound, or -1 for its upper."""
    found: dict[tuple[int, int], None] = {}
    for each in singularities_of(problem):
        if each.indicator == ALWAYS and not each.exponent and len(each.distance.terms) == 1:
            ((j, coef),) = each.distance.terms.items()
            if j >= 0 and not problem.integer[j] and problem.lb[j] < problem.ub[j]:
                for side, bound in ((1, problem.lb[j]), (-1, problem.ub[j])):
                    if coef * bound + each.distance.const == 0:
                        found[j, side] = None
    return list(found)


def _cut_off_pole(rows: _Rows, box: Box, j: int, side: int) -> bool:
    """Move a variable's bound away from its pole, if no point lies in between. Return whether it has moved."""
    graph = rows.problem.graph
    bounds = box.lb if side > 0 else box.ub
    pole = bounds[j]
    forms = rows.of([j])
    # From here on, variable j is the distance from the pole.
    tape = Tape.of(graph, [graph.substitute(form, {j: Form({j: float(side)}, pole)}) for form in forms])
    weights = np.zeros(len(box.lb))
    weights[j] = -1.0
    face = box.copy()
    cleared = 0.0
    for radius in _RADII:
        face.lb[j] = face.ub[j] = distance = min(box.ub[j] - box.lb[j], 1.0) / radius
        if _parts_to_refute(tape, box, face, weights, _MAX_ENTRIES // (len(tape.arg) + 1)) < 0:
            break
        cleared = distance
    if not cleared:
        return False
    bounds[j] = np.nextafter(pole + side * cleared, pole)
    return True
