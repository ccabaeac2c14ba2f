"""Branching on a choice, with a child for each alternative.

Ruling out some alternatives of a big-M disjunction seldom moves the bound, since the others can still be mixed. So a
branching on one binary wastes nodes, and its pseudocosts say little. Here each alternative has a pseudocost, kept under
one of the binaries. Its distance is the fourth root of its violation, since the gain follows that only loosely.
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats, Ints, inner, kernel, subroutine
from pyomo_minlpext.core.problem.disjunctions import NONE
from pyomo_minlpext.core.problem.operators import INF
from pyomo_minlpext.core.propagation.bound_changes import BoundChanges
from pyomo_minlpext.search.branching.choices import MAX_ALTERNATIVES, Choices, value_under, violation
from pyomo_minlpext.search.branching.pseudocosts import Pseudocosts, unit_gain

#: This is added to each violation, so that an alternative that nearly holds does not get a huge pseudocost.
_OFFSET = 0.01
#: In a score, no gain counts for less than this share of the largest, so that a zero does not hide the others.
_MIN_SHARE = 0.02


class Multiway(NamedTuple):
    """The choices, and the children of one of them in the order of their expected gains."""

    choices: Choices
    costs: Pseudocosts
    alternatives: Ints
    distances: Floats
    gains: Floats
    #: Room for the bound changes of one child.
    changes: BoundChanges

    @classmethod
    def of(cls, choices: Choices, costs: Pseudocosts) -> "Multiway":
        """The rule with new work arrays."""
        integers = np.zeros((2, MAX_ALTERNATIVES), np.int64)
        reals = np.zeros((4, MAX_ALTERNATIVES))
        return cls(choices, costs, integers[0], reals[0], reals[1], BoundChanges(integers[1], reals[2], reals[3]))


@inner
def _pseudocost_of(choices: Choices, c: int, alternative: int) -> tuple[int, int]:
    """The key and the direction under which an alternative's pseudocost is kept."""
    size = choices.ptr[c + 1] - choices.ptr[c]
    return choices.member[choices.ptr[c] + alternative % size], int(alternative < size)


@kernel
def list_children(rule: Multiway, c: int, x: Floats, lb: Floats, ub: Floats) -> int:
    """List the alternatives of a choice that the box allows, the least expected gain first, and return their number."""
    choices = rule.choices
    alternatives = rule.alternatives
    distances = rule.distances
    gains = rule.gains
    count = 0
    for alternative in range(choices.alternatives[c]):
        is_allowed = True
        for j in choices.member[choices.ptr[c] : choices.ptr[c + 1]]:
            is_allowed &= lb[j] <= value_under(choices, c, alternative, j) <= ub[j]
        if is_allowed:
            key, direction = _pseudocost_of(choices, c, alternative)
            distance = (violation(choices, c, alternative, x) + _OFFSET) ** 0.25
            at = count
            gain = distance * unit_gain(rule.costs, key, direction)
            for _ in range(count):
                if not gains[at - 1] > gain:
                    break
                alternatives[at], distances[at], gains[at] = alternatives[at - 1], distances[at - 1], gains[at - 1]
                at -= 1
            alternatives[at] = alternative
            distances[at] = distance
            gains[at] = gain
            count += 1
    return count


@subroutine
def best_choice(rule: Multiway, x: Floats, fractional: Ints, lb: Floats, ub: Floats) -> int:
    """The choice to branch on, or NONE if any of the fractional integers has none.

    The score is the geometric mean of the children's gains, over the logarithm of their number. That is the gain per
    growth of the tree.
    """
    best = NONE
    best_score = -INF
    last = NONE
    for j in fractional:
        if rule.choices.of_variable[j] == NONE:
            return NONE
    for j in fractional:
        c = rule.choices.of_variable[j]
        count = list_children(rule, c, x, lb, ub) if c != last else 0
        total = 0.0
        last = c
        for gain in rule.gains[:count]:
            total += math.log(max(gain, _MIN_SHARE * rule.gains[count - 1], tol.SMALL_OBJECTIVE))
        score = total / count - math.log(math.log(max(count, 2))) if count else -INF
        if score > best_score:
            best = c
            best_score = score
    return best


@kernel
def write_alternative(rule: Multiway, c: int, child: int) -> tuple[int, int, int]:
    """Write a listed child's bound changes. Return their number, and the key and direction of its pseudocost."""
    choices = rule.choices
    variables, lo, hi = rule.changes
    alternative = rule.alternatives[child]
    members = choices.member[choices.ptr[c] : choices.ptr[c + 1]]
    for k in range(len(members)):
        variables[k] = members[k]
        lo[k] = hi[k] = value_under(choices, c, alternative, members[k])
    key, direction = _pseudocost_of(choices, c, alternative)
    return len(members), key, direction
