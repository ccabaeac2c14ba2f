"""Finds by probing the box and the ellipsoids in which each alternative of a disjunction lies."""

from itertools import chain
from operator import itemgetter

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Flags, Ints
from pyomo_minlpext.core.problem.disjunctions import NO_DISJUNCTIONS, NONE, Disjunction, Disjunctions, selections_among
from pyomo_minlpext.core.problem.problem import Box, Problem, literal
from pyomo_minlpext.core.problem.tape import floats, ints, pointers, spans
from pyomo_minlpext.core.propagation.probing import Prober
from pyomo_minlpext.presolve.ellipsoids import EllipsoidConstraint
from pyomo_minlpext.presolve.implications import NO_IMPLICATIONS, Implications, Probed

#: An alternative's bound counts if it removes more than this share of the variable's range.
_MIN_GAIN = 0.01
#: The boxes of one disjunction have at most this many entries, alternatives times variables.
_LARGEST_TABLE = 20_000
#: Alternatives lie in different places along a variable if each has less than this share of the range that they span.
NARROW_SHARE = 0.6
#: A size differs clearly from the next if it is less than this share of that.
_SIZE_STEP = 0.9


def build_disjunctions(
    problem: Problem, prober: Prober, probed: Probed, ellipsoids: list[EllipsoidConstraint]
) -> Disjunctions:
    """Return the flat view of the problem's disjunctions, which gain one for each probed binary that implies bounds.

    An alternative's box comes from probing, and is cut down to the bounding boxes of its ellipsoids.
    """
    if not problem.disjunctions and not len(probed.binaries):
        return NO_DISJUNCTIONS
    selections = selections_among(problem.disjunctions)
    implied = probed.implications.joined(_where_none_is_chosen(selections, prober, probed.binaries))
    implied = _clearly_tighter(implied, prober.box, problem.integer_mask())
    switches = _switches(problem, selections, probed.binaries, implied)
    problem.disjunctions = selections + switches
    alternatives = [each.alternatives() for each in selections] + [(*each.binaries, NONE) for each in switches]
    alt_ptr = pointers(map(len, alternatives))
    binary = ints(chain.from_iterable(alternatives))
    flat = NO_DISJUNCTIONS._replace(alt_ptr=alt_ptr, binary=binary)
    owner = flat.owners()
    none_is_chosen = np.where(owner < len(selections), 2 * problem.size + owner, 2 * binary[alt_ptr[owner]])
    conditions = np.where(binary == NONE, none_is_chosen, 2 * binary + 1)
    starts = implied.literal.searchsorted(conditions)
    counts = implied.literal.searchsorted(conditions + 1) - starts
    boxes = implied.take(spans(starts, counts))._replace(literal=np.arange(len(binary)).repeat(counts))
    flat, bounding_boxes = _with_ellipsoids(flat, ellipsoids)
    return _with_boxes(flat, bounding_boxes, boxes, prober.box)


def _where_none_is_chosen(selections: list[Disjunction], prober: Prober, probed: Ints) -> Implications:
    """The bounds that hold where all the binaries of a selection are zero. Its literal follows the real ones."""
    found = []
    inexact = [(c, selection) for c, selection in enumerate(selections) if not selection.exact]
    probed_set = set(probed.tolist() if inexact else ())
    for c, selection in inexact:
        if probed_set.issuperset(selection.binaries):
            implied = prober.implied(*(literal(y, 0) for y in selection.binaries)) or {}
            found += [(literal(len(prober.box.lb), 0) + c, j, *bounds) for j, bounds in implied.items()]
    conditions, variables, lo, hi = zip(*found) if found else [()] * 4
    return Implications(ints(conditions), ints(variables), floats(lo), floats(hi))


def _clearly_tighter(implied: Implications, box: Box, integer: Flags) -> Implications:
    """Those of the implications that remove a good part of a variable's range. Binaries are left out."""
    lb, ub = box.lb[implied.variable], box.ub[implied.variable]
    min_gain = np.where(ub - lb < np.inf, _MIN_GAIN * (ub - lb), 0.0)
    is_binary = integer[implied.variable] & (ub - lb <= 1)
    return implied.take(((implied.lo > lb + min_gain) | (implied.hi < ub - min_gain)) & ~is_binary)


def _switches(
    problem: Problem, selections: list[Disjunction], probed: Ints, implied: Implications
) -> list[Disjunction]:
    """The problem's disjunctions of one binary, and new ones for the probed binaries that imply bounds.

    A binary of an exact selection gets one only if its value 0 implies bounds, since the selection covers its value 1.
    A selection of two covers both values.
    """
    known = {each.binaries[0]: each for each in problem.disjunctions[len(selections) :]}
    has_bounds = np.bincount(implied.literal, minlength=2 * problem.size)[: 2 * problem.size] > 0
    has_bounds[[literal(y, 1) for each in selections if each.exact for y in each.binaries]] = False
    is_wanted = has_bounds[::2] | has_bounds[1::2]
    is_wanted[[y for each in selections if each.exact and len(each.binaries) == 2 for y in each.binaries]] = False
    is_wanted[list(known)] = True
    candidates = ints(dict.fromkeys([*probed.tolist(), *known]))
    chosen = candidates[(is_wanted & problem.binary_mask())[candidates]]
    return [known.get(y) or Disjunction((y,)) for y in chosen.tolist()]


def _with_ellipsoids(flat: Disjunctions, constraints: list[EllipsoidConstraint]) -> tuple[Disjunctions, Implications]:
    """Enter the ellipsoids but for their axes. Also return their bounding boxes, with alternatives for literals."""
    count = len(flat.binary)
    if not constraints:
        return flat._replace(ellipsoid_ptr=np.zeros(count + 1, np.int64)), NO_IMPLICATIONS
    numbers = {(c, y): a for a, (c, y) in enumerate(zip(flat.owners().tolist(), flat.binary.tolist()))}
    placed = [(numbers[c, y], ellipsoid) for c, alternatives, ellipsoid in constraints for y in alternatives]
    placed.sort(key=itemgetter(0))
    alternative = ints(map(itemgetter(0), placed))
    variables, centres, shapes = zip(*map(itemgetter(1), placed))
    flat = flat._replace(
        ellipsoid_ptr=alternative.searchsorted(np.arange(count + 1)),
        axis_ptr=pointers(map(len, variables)),
        centre=np.concatenate(centres),
        shape_ptr=pointers(shape.size for shape in shapes),
        shape_matrix=np.concatenate(shapes, axis=None),
    )
    radii = np.sqrt(np.concatenate([shape.diagonal() for shape in shapes])) + tol.SUM_ROUNDING * np.abs(flat.centre)
    alternative = alternative.repeat(np.diff(flat.axis_ptr))
    return flat, Implications(alternative, ints(chain(*variables)), flat.centre - radii, flat.centre + radii)


def _with_boxes(flat: Disjunctions, on_axes: Implications, others: Implications, box: Box) -> Disjunctions:
    """Enter the scopes, the boxes and the ellipsoids' axes, from bounds that have alternatives for literals."""
    alternative, variable, lo, hi = on_axes.joined(others)
    size = len(box.lb)
    axes = len(on_axes.literal)
    owners = flat.owners()
    lengths = np.diff(flat.alt_ptr)
    keys = owners[alternative] * size + variable
    pairs, pair_of_bound, counts = np.unique(keys, return_inverse=True, return_counts=True)
    owner, member = np.divmod(pairs, size)
    is_axis = np.bincount(pair_of_bound[:axes], minlength=len(pairs)) > 0
    # A table that would be too large keeps the variables that the most alternatives bound.
    rank = np.empty(len(pairs), np.int64)
    rank[np.lexsort((-counts, owner))] = np.arange(len(pairs)) - owner.searchsorted(owner)
    kept = (is_axis | (rank < _LARGEST_TABLE // lengths[owner])).nonzero()[0]
    kept = kept[np.lexsort((~is_axis[kept], owner[kept]))]
    scope_ptr = owner[kept].searchsorted(np.arange(len(lengths) + 1))
    position = np.full(len(pairs), -1)
    position[kept] = np.arange(len(kept)) - scope_ptr[owner[kept]]

    widths = np.diff(scope_ptr)[owners]
    box_ptr = np.append(0, widths.cumsum())
    variable_of_cell = member[kept][spans(scope_ptr[owners], widths)]
    cell_lo, cell_hi = box.lb[variable_of_cell], box.ub[variable_of_cell]
    position = position[pair_of_bound]
    is_kept = position >= 0
    cells = (box_ptr[alternative] + position)[is_kept]
    np.maximum.at(cell_lo, cells, lo[is_kept])
    np.minimum.at(cell_hi, cells, hi[is_kept])
    return flat._replace(
        scope_ptr=scope_ptr,
        scope=member[kept],
        ellipsoid_dims=np.bincount(owner[is_axis], minlength=len(lengths)),
        box_ptr=box_ptr,
        lo=cell_lo,
        hi=cell_hi,
        axis=position[:axes].copy(),
    )


def is_geometric(disjunctions: Disjunctions, c: int) -> bool:
    """Whether disjunction ``c`` has at least three alternatives, which lie in different places along some variable.

    Along that variable, each alternative's box must be clearly narrower than the range that they span together.
    Or else they are *sizes*: each box lies within the next, as for pipes, and at least three differ clearly.
    """
    first, last = disjunctions.alt_ptr[c], disjunctions.alt_ptr[c + 1]
    if last - first < 3 or disjunctions.scope_ptr[c] == disjunctions.scope_ptr[c + 1]:
        return False
    entries = slice(disjunctions.box_ptr[first], disjunctions.box_ptr[last])
    lo, hi = disjunctions.lo[entries].reshape(last - first, -1), disjunctions.hi[entries].reshape(last - first, -1)
    widths, spans = (hi - lo).max(axis=0), hi.max(axis=0) - lo.min(axis=0)
    order = np.argsort(hi - lo, axis=0)
    lo, hi = np.take_along_axis(lo, order, axis=0), np.take_along_axis(hi, order, axis=0)
    are_nested = ((lo[:-1] >= lo[1:]) & (hi[:-1] <= hi[1:])).all(axis=0)
    if disjunctions.binary[last - 1] == NONE:  # among sizes, to have none is the least
        are_nested &= order[0] == last - first - 1
    steps = ((hi - lo)[:-1] < _SIZE_STEP * (hi - lo)[1:]).sum(axis=0)
    return bool(((widths < NARROW_SHARE * spans) | (are_nested & (steps >= 2))).any())
