"""Finds automorphisms of a labelled graph, by colour refinement and individualisation.

Refinement gives each vertex a hash of its surroundings, so an automorphism can only map it to one of the same colour.
To map v to w, both get the same new colour in two copies, which are refined, and matched colour by colour. This is the
scheme of McKay and Piperno, "Practical graph isomorphism, II", without backtracking: it may miss an automorphism, but
each one that it returns has been checked. The libraries that do more (bliss, nauty) reach PyPI only under the GPL.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from pyomo_minlpext.core.compiled import Ints
from pyomo_minlpext.core.control.effort import EffortBudget
from pyomo_minlpext.presolve.symmetry.graph import LabelledGraph

_Colours = NDArray[np.uint64]
#: The rounds of refinement that are allowed: at first, and for each automorphism that is found.
_FIRST_ROUNDS, _ROUNDS_PER_SUCCESS = 100, 20
#: The most rounds of one refinement, and the most edges that all of them together may visit.
_MAX_ROUNDS, _MAX_VISITS = 25, 30_000_000
#: The most vertices to which one is mapped, and the most further pairs that are fixed to complete one map.
_MAX_IMAGES, _MAX_DEPTH = 8, 10


def _mixed(values: _Colours) -> _Colours:
    """A hash of each value, by the last steps of the generator SplitMix64."""
    values = (values ^ (values >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    values = (values ^ (values >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return values ^ (values >> np.uint64(31))


class Automorphisms:
    """The search in one graph. ``visits`` counts the edges that refinement has visited."""

    def __init__(self, graph: LabelledGraph) -> None:
        self._graph, self.visits, self._patience = graph, 0, EffortBudget(_FIRST_ROUNDS, _ROUNDS_PER_SUCCESS)
        # Each vertex hears from itself, and along its edges in both directions.
        every = np.arange(len(graph.vertex_labels))
        hearer = np.concatenate([every, graph.tail, graph.head])
        order = np.argsort(hearer, kind="stable")
        labels = np.concatenate([0 * every, 2 * graph.edge_labels + 1, 2 * graph.edge_labels + 2])
        self._neighbour = np.concatenate([every, graph.head, graph.tail])[order]
        self._edge_factors = _mixed(labels[order].astype(np.uint64) + np.uint64(1)) | np.uint64(1)
        self._starts = np.searchsorted(hearer[order], every)

    def along(self, candidates: Ints) -> Iterator[Ints]:
        """Yield automorphisms that move the first of the ``candidates``, then some that fix it, and so on."""
        colours = self._refined(_mixed(self._graph.vertex_labels.astype(np.uint64) + np.uint64(1)), candidates)
        for _ in self._patience.over(range(len(candidates))):
            _, classes, sizes = np.unique(colours[candidates], return_inverse=True, return_counts=True)
            candidates = candidates[sizes[classes] > 1]
            if not len(candidates) or self.visits > _MAX_VISITS:
                return
            leader, *images = candidates[colours[candidates] == colours[candidates[0]]].tolist()
            with_leader = self._individualised(colours, leader)
            # In a long orbit, comparing each member with the next does nearly as much as comparing all.
            for image in self._patience.over(images if len(images) <= _MAX_IMAGES else images[:1]):
                if (found := self._matching(with_leader, self._individualised(colours, image))) is not None:
                    self._patience.reward()
                    yield found
            colours = with_leader

    def _refined(self, colours: _Colours, of_interest: Ints | None = None) -> _Colours:
        """Refine until no class splits, or until the vertices ``of_interest`` all differ."""
        count = 0
        for _ in range(_MAX_ROUNDS):
            colours = _mixed(np.add.reduceat(colours[self._neighbour] * self._edge_factors, self._starts))
            self._patience.charge(1)
            self.visits += len(self._neighbour)
            before, count = count, _number_of_classes(colours)
            are_apart = of_interest is not None and _number_of_classes(colours[of_interest]) == len(of_interest)
            if count == before or are_apart:
                break
        return colours

    def _individualised(self, colours: _Colours, vertex: int) -> _Colours:
        colours = colours.copy()
        colours[vertex] = ~colours[vertex]
        return self._refined(colours)

    def _matching(self, left: _Colours, right: _Colours) -> Ints | None:
        """An automorphism that takes each vertex to one whose colour on the ``right`` is its own on the ``left``."""
        for _ in range(_MAX_DEPTH):
            image, differing = np.arange(len(left)), np.flatnonzero(left != right)
            sources, targets = (differing[np.argsort(colours[differing], kind="stable")] for colours in (left, right))
            if not np.array_equal(left[sources], right[targets]):
                return None
            image[sources] = targets
            if self._graph.has_automorphism(image):
                return image
            ambiguous = sources[:-1][left[sources[:-1]] == left[sources[1:]]]
            if not len(ambiguous):
                return None
            left, right = (
                self._individualised(left, ambiguous.min()),
                self._individualised(right, image[ambiguous.min()]),
            )
        return None


def _number_of_classes(colours: _Colours) -> int:
    return int(np.count_nonzero(np.diff(np.sort(colours)))) + 1
