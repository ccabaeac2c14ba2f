"""Shares the work between the tree and the learning search, by the bound that each has reached with its own work."""

import math
from collections.abc import Callable

from pyomo_minlpext.core.control import work
from pyomo_minlpext.search.assembly.parts import Parts
from pyomo_minlpext.search.learning.search import LearningSearch
from pyomo_minlpext.search.tree.tree import Tree

#: The first turn, which comes before the root, gets this share of presolve's work, and all of those turns so much.
_FIRST_SHARE = 0.1
_BEFORE_ROOT = 8.0
#: Another such turn, twice as long, follows if one has closed this share of the gap.
_CLEAR_GAIN = 0.15
#: The search that is behind gets this share of the other's work.
_LEAST_SHARE = 0.03
#: If that is the learning search, it gets this share while its turns find better solutions, and at least this share of
#: the work with which the tree has passed it.
_FINDER_SHARE = 0.15
_CATCH_UP_SHARE = 0.15
#: A turn adds this share to a search's work so far, and at least this much.
_TURN_SHARE = 0.15
_LEAST_TURN = 0.01 * work.SECOND


class Race:
    """The turns of the learning search. There are none unless the problem's binaries mostly decide orders."""

    def __init__(self, parts: Parts, seed: int) -> None:
        self._parts = parts
        self._learning = None
        if parts.ordering is not None:
            self._learning = LearningSearch(
                parts.formulation, parts.ordering, parts.domain.box, parts.relaxation.lp, parts.control, seed
            )
        #: Whether its bound is the better one, so that neither a restart nor a master would help.
        self.is_learning_ahead = False
        self._first_work = parts.control.budget.work
        #: For the tree and for the learning search, the work after each turn and the bound at that time.
        self._tree_course: list[tuple[float, float]] = []
        self._learning_course: list[tuple[float, float]] = []

    def before_root(self, presolve_work: float) -> None:
        """Give the learning search turns for as long as they narrow the gap clearly.

        Under a limit on the nodes there are none, since they could use it up.
        """
        learning = self._learning
        budget, _, incumbent, _ = self._parts.control
        if learning is None or budget.nodes_left() < math.inf:
            return
        amount = _FIRST_SHARE * presolve_work
        gap = math.inf
        while not learning.has_ended() and learning.work < _BEFORE_ROOT * presolve_work:
            self._take_turn(learning, amount)
            if not incumbent.cutoff - learning.bound() < (1 - _CLEAR_GAIN) * gap:
                break
            gap = incumbent.cutoff - learning.bound()
            amount *= 2

    def work(self) -> float:
        """The work of the learning search so far."""
        return self._learning.work if self._learning else 0.0

    def search_for(self, amount: float, tree: Tree, search_tree: Callable[[float], bool]) -> bool:
        """Search for about an amount of work in all, and return whether the search has ended.

        ``search_tree`` gives the tree some work, and returns whether that has exhausted it.
        """
        learning = self._learning
        if learning is None:
            return search_tree(amount)
        if not self._tree_course:
            learning.join_tree(tree.bound_of, self._parts.implied_rows.linear)
        budget, _, incumbent, _ = self._parts.control
        last_work = budget.work + amount
        while budget.work < last_work and not incumbent.is_gap_closed():
            tree_work, tree_bound = self._note_tree(tree, learning)
            if learning.work < self._deserved(learning, tree_work, tree_bound) and not learning.has_ended():
                self._take_turn(learning, max(_TURN_SHARE * learning.work, _LEAST_TURN))
            elif search_tree(max(_TURN_SHARE * tree_work, _LEAST_TURN)):
                return True
        return incumbent.is_gap_closed()

    def _note_tree(self, tree: Tree, learning: LearningSearch) -> tuple[float, float]:
        """Record and return the tree's work and its own bound, which is not one that it has taken from its rival."""
        bound = tree.bound()
        if any(bound == reached for _, reached in self._learning_course):
            bound = self._tree_course[-1][1] if self._tree_course else -math.inf
        self._tree_course.append((self._parts.control.budget.work - self._first_work - learning.work, bound))
        self.is_learning_ahead = learning.bound() > bound and not learning.has_ended()
        return self._tree_course[-1]

    def _take_turn(self, learning: LearningSearch, amount: float) -> None:
        learning.search_for(amount)
        self._learning_course.append((learning.work, learning.bound()))

    def _deserved(self, learning: LearningSearch, tree_work: float, tree_bound: float) -> float:
        """The work that the learning search is to have had by now."""
        if learning.bound() > tree_bound:
            needed = next(amount for amount, bound in self._learning_course if bound > tree_bound)
            return tree_work / _LEAST_SHARE if needed < tree_work else tree_work
        needed = next(amount for amount, bound in self._tree_course if bound >= learning.bound())
        share = _FINDER_SHARE if learning.has_improved else _LEAST_SHARE
        return max(_CATCH_UP_SHARE * needed, share * tree_work) - _LEAST_TURN
