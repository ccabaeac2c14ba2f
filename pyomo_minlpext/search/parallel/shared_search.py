"""What the threads of one search share, and how each thread keeps in step with that.

Each thread has its own LP and its own open nodes. Between two slices of its search it passes on its solutions, its
bound, its cuts and its conflicts, and takes those of the others. Nodes go to a thread with none, or only worse ones.
"""

import math
import threading
from collections import deque
from dataclasses import dataclass, field
from time import perf_counter

from pyomo_minlpext.core.compiled import Floats
from pyomo_minlpext.core.problem.problem import Box
from pyomo_minlpext.search.assembly.parts import Parts
from pyomo_minlpext.search.parallel.learnt import Learnt, LearntExchange
from pyomo_minlpext.search.parallel.replicas import intersect_global_box
from pyomo_minlpext.search.tree.nodes import Node
from pyomo_minlpext.search.tree.separation import capped_gap
from pyomo_minlpext.search.tree.tree import Tree

#: The seconds between two exchanges of cuts and conflicts.
_LEARNT_SECONDS = 0.05
#: The most messages that wait for a thread.
_MAX_MESSAGES = 8
#: The most nodes that are passed on at a time.
_MAX_NODES = 6
#: A thread gets some of another's best nodes if its own are worse by this share of the gap.
_IMBALANCE = 0.1


@dataclass
class Mailbox:
    """What is on its way to one thread, and the least bound of its nodes, those on their way included."""

    nodes: list[Node] = field(default_factory=list)
    learnt: deque[Learnt] = field(default_factory=lambda: deque(maxlen=_MAX_MESSAGES))
    bound: float = math.inf
    #: Whether its thread has built its LP.
    is_ready: bool = False


@dataclass
class SharedState:
    """All that the threads share, but for the pseudocosts. The lock of ``changed`` guards it."""

    mailboxes: list[Mailbox]
    #: The first thread's global box, and the least cutoff of any thread.
    box: Box
    cutoff: float
    #: The solutions that the first thread has yet to see.
    solutions: list[Floats] = field(default_factory=list)
    #: The least bound of the leaves that could be neither pruned nor split.
    unresolved: float = math.inf
    changed: threading.Condition = field(default_factory=threading.Condition)
    #: Whether the threads are to end, and the exception that has ended one.
    is_over: bool = False
    error: BaseException | None = None


class SearchThread:
    """One thread's part in the search: its tree, and its mailbox among those of the shared state."""

    def __init__(self, tree: Tree, parts: Parts, shared: SharedState, number: int) -> None:
        self.tree = tree
        self._shared = shared
        self._own = shared.mailboxes[number]
        self._others = [mailbox for mailbox in shared.mailboxes if mailbox is not self._own]
        self._box = parts.domain.box
        self._incumbent = parts.control.incumbent
        self._exchange = LearntExchange(parts)
        self._next_exchange = perf_counter() + _LEARNT_SECONDS

    def synchronise(self) -> None:
        """Exchange everything with the other threads. The lock must be held, and the shared cutoff be this thread's.

        The cutoff is what entitles it to the others' bounds, boxes and cuts.
        """
        tree = self.tree
        own = self._own
        intersect_global_box(self._box, self._shared.box)
        tree.attach(own.nodes)
        own.nodes = []
        own.is_ready = True
        for other in self._others:
            self._pass_nodes_to(other)
        own.bound = tree.open.bound()
        self._shared.unresolved = min(self._shared.unresolved, tree.open.unresolved)
        tree.bound_elsewhere = min(self._shared.unresolved, *(other.bound for other in self._others))
        if perf_counter() > self._next_exchange:
            learnt = self._exchange.take()
            self._next_exchange = perf_counter() + _LEARNT_SECONDS
            for other in self._others:
                other.learnt.append(learnt)
            self._exchange.give(list(own.learnt))
            own.learnt.clear()

    def has_nodes(self) -> bool:
        """Whether it had a node below the cutoff when it was last synchronised."""
        return self._own.bound < self._incumbent.cutoff

    def _pass_nodes_to(self, other: Mailbox) -> None:
        """Give another thread every second one of the best nodes, if it has none or only clearly worse ones."""
        queue = self.tree.open
        cutoff = self._incumbent.cutoff
        if not other.is_ready or other.nodes or len(queue) < 2 or not (bound := queue.bound()) < cutoff:
            return
        # Taking a node ends the plunge, which only an idle thread is worth.
        is_worse = not queue.is_plunging() and other.bound - bound > _IMBALANCE * capped_gap(bound, cutoff)
        if other.bound >= cutoff or is_worse:
            drawn = [queue.pop() for _ in range(min(len(queue), 2 * _MAX_NODES))]
            for node in drawn[::2]:
                queue.push(node)
            other.nodes = self.tree.detach(drawn[1::2])
            other.bound = min([other.bound, *(node.bound for node in other.nodes)])
            self._shared.changed.notify_all()
