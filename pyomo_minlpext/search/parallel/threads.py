"""The tree search on several threads of this process, which pays while compiled nodes take most of the time.

The calling thread runs the heuristics and holds the incumbent that counts. The *helpers* only solve nodes, each on a
copy of the relaxation. All threads update the same pseudocosts without a lock: a lost update can only change a score.
"""

import math
import os
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.control import work
from pyomo_minlpext.core.control.budget import Budget, Status, Stop
from pyomo_minlpext.engines.subsolvers import Subsolvers, numerical_work
from pyomo_minlpext.errors import DebugSolutionError
from pyomo_minlpext.search.assembly.build import build_fixed_nlp, build_tree
from pyomo_minlpext.search.assembly.parts import Parts
from pyomo_minlpext.search.heuristics.heuristic import Heuristics
from pyomo_minlpext.search.parallel.replicas import Replica, Replicas
from pyomo_minlpext.search.parallel.shared_search import Mailbox, SearchThread, SharedState
from pyomo_minlpext.search.tree.requests import DroppedBoundBinds
from pyomo_minlpext.search.tree.tree import Tree

#: Beyond this many, threads would queue for the interpreter, so processes are used.
MAX_THREADS = 8
#: The seconds of work that the tree gets before helpers start.
RAMP_UP_SECONDS = 0.05
#: The work of a slice of the search, between two synchronisations.
_SLICE = 10_000.0
#: The seconds after which a waiting thread looks at the limits.
_POLL_SECONDS = 0.02


class ThreadedSearch:
    """Searches a tree, with helpers once that has lasted and if the settings and the nodes suit threads."""

    def __init__(self, tree: Tree, parts: Parts, subsolvers: Subsolvers) -> None:
        settings = subsolvers.settings
        self._control = parts.control
        self._tree = tree
        self._parts = parts
        self._subsolvers = subsolvers
        self._count = settings.threads or os.cpu_count() or 1
        # Only processes keep a node limit exactly.
        self._is_allowed = (
            1 < self._count <= MAX_THREADS and settings.executor is None and settings.node_limit == math.inf
        )
        self._start_work = self._control.budget.work + RAMP_UP_SECONDS * work.SECOND
        self._helpers: list[threading.Thread] = []
        #: The counts of the helpers' work that the budget has yet to get.
        self._spent: list[Budget] = []

    def is_suitable(self) -> bool:
        """Whether there are helpers, or will be."""
        return bool(self._helpers) or (self._is_allowed and self._tree.is_compiled())

    def search_for(self, amount: float, until: Callable[[], bool]) -> bool:
        """Search as ``Tree.search_for`` does. The helpers go on afterwards, until ``close`` is called."""
        tree = self._tree
        budget = self._control.budget
        last_work = budget.work + amount
        while budget.work <= last_work and not until():
            if self._helpers:
                if self._search_slice():
                    return True
            elif self._is_due():
                self._start()
            elif tree.search_for(last_work - budget.work, lambda: until() or self._is_due()):
                return True
        return False

    def close(self) -> None:
        """End the helpers. Their nodes are dropped, so the tree is of no further use unless it starts again."""
        if self._helpers:
            with self._shared.changed:
                self._shared.is_over = True
                self._shared.changed.notify_all()
            for helper in self._helpers:
                helper.join()
            self._take_counts()
            self._helpers = []
            for point in self._shared.solutions:
                self._control.incumbent.try_solution(point, "worker")

    def _is_due(self) -> bool:
        return self._control.budget.work >= self._start_work and self.is_suitable()

    def _start(self) -> None:
        mailboxes = [Mailbox() for _ in range(self._count)]
        incumbent = self._control.incumbent
        self._shared = SharedState(mailboxes, self._parts.domain.box.copy(), incumbent.cutoff)
        self._own = SearchThread(self._tree, self._parts, self._shared, 0)
        mailboxes[0].bound = self._tree.bound()
        self._tree.memory_share = 1 / self._count
        open_replica = Replicas(self._parts, self._subsolvers).opener()
        seconds = self._control.budget.remaining()
        if not self._control.budget.events["threads"]:
            self._control.observer.note(f"The tree is searched by {self._count} threads")
        self._control.budget.events["threads"] = self._count
        for number in range(1, self._count):
            helper = threading.Thread(
                target=self._help, args=(open_replica, seconds, number), name="minlpext helper", daemon=True
            )
            helper.start()
            self._helpers.append(helper)

    def _search_slice(self) -> bool:
        """Search for a slice, or wait for nodes, and then synchronise. Return whether the whole tree is exhausted."""
        shared = self._shared
        budget = self._control.budget
        incumbent = self._control.incumbent
        if self._tree.search_for(_SLICE):
            self._tree.open.clear()
        while True:
            with shared.changed:
                solutions = shared.solutions
                shared.solutions = []
                if not solutions:
                    if self._has_failed():
                        break
                    self._take_counts()
                    incumbent.set_cutoff(shared.cutoff)
                    shared.box = self._parts.domain.box.copy()
                    shared.cutoff = incumbent.cutoff
                    self._own.synchronise()
                    incumbent.update_bound(self._tree.bound())
                    if self._own.has_nodes():
                        return False
                    if all(mailbox.bound >= incumbent.cutoff for mailbox in shared.mailboxes):
                        return True
                    with budget.timing("workers"):
                        shared.changed.wait(min(_POLL_SECONDS, budget.remaining()))
            # Outside the lock, since the user's callback hears of each.
            for point in solutions:
                incumbent.try_solution(point, "worker")
            self._control.report("node")
        self.close()
        self._is_allowed = False
        self._control.observer.note(f"The threads are given up ({budget.last_error}); the tree starts again")
        self._tree.start_again()
        return False

    def _has_failed(self) -> bool:
        """Whether the helpers' work must not be used. What has to end the search is raised."""
        error = self._shared.error
        budget = self._control.budget
        cutoff = self._shared.cutoff
        if isinstance(error, DebugSolutionError | DroppedBoundBinds | MemoryError) or (
            isinstance(error, Stop) and error.status in (Status.TIME_LIMIT, Status.MEMORY_LIMIT)
        ):
            raise error
        # The helpers have discarded all that misses their cutoff, which is right only if we hold a point as good.
        if cutoff < self._control.incumbent.cutoff - tol.MANY_ROUNDINGS * abs(cutoff):
            error = RuntimeError("a thread accepted a point that is not feasible here")
        if error is not None:
            budget.last_error = f"{type(error).__name__}: {error}"
        return error is not None

    def _take_counts(self) -> None:
        while self._spent:
            self._control.budget.add_work_of(self._spent.pop())

    def _help(self, open_replica: Callable[[], AbstractContextManager[Replica]], seconds: float, number: int) -> None:
        """The life of a helper. If it fails, its nodes go on counting towards the bound."""
        shared = self._shared
        try:
            with open_replica() as replica, numerical_work():
                replica.subsolvers.budget.reset_limits(seconds)
                self._search_as_helper(replica.parts, replica.subsolvers, shared, number)
        except BaseException as error:
            with shared.changed:
                shared.error = error
                shared.changed.notify_all()

    def _search_as_helper(self, parts: Parts, subsolvers: Subsolvers, shared: SharedState, number: int) -> None:
        budget = parts.control.budget
        incumbent = parts.control.incumbent
        nlp = build_fixed_nlp(parts, subsolvers)
        heuristics = Heuristics([], parts.control)
        tree = build_tree(
            parts, nlp, subsolvers, -math.inf, heuristics=heuristics, pseudocosts=self._tree.solver.pseudocosts
        )
        tree.open.clear()
        own = SearchThread(tree, parts, shared, number)
        tree.memory_share = 1 / self._count
        known = incumbent.point
        while True:
            with shared.changed:
                if incumbent.point is not known and (known := incumbent.point) is not None:
                    shared.solutions.append(known)
                self._spent.append(budget.take_counts())
                incumbent.set_cutoff(shared.cutoff)
                shared.cutoff = incumbent.cutoff
                own.synchronise()
                if shared.is_over:
                    return
                if not own.has_nodes():
                    if shared.mailboxes[0].bound >= shared.cutoff:
                        shared.changed.notify_all()
                    shared.changed.wait(_POLL_SECONDS)
                    continue
            if tree.search_for(_SLICE):
                tree.open.clear()
