"""Open nodes on their way to a worker and back."""

import math
import pickle

import numpy as np
import pytest

from pyomo_minlpext.core.propagation.bound_changes import BoundChanges
from pyomo_minlpext.search.parallel.packed_nodes import NodeBatch
from pyomo_minlpext.search.parallel.scheduler import Scheduler
from pyomo_minlpext.search.parallel.tree_worker import Report
from pyomo_minlpext.search.tree.nodes import Node, OpenNodes


def drawn_node(rng, variables):
    count = rng.integers(0, 9)
    lo, hi = np.sort(rng.choice([-math.inf, -2.0, 0.0, 0.0, 0.0, 0.1, 1.0, 1e-300, math.inf], (2, count)), axis=0)
    change = BoundChanges(rng.integers(variables - 3, variables, count), lo, hi)
    return Node(change, int(rng.integers(9)), rng.normal(), int(rng.integers(99)), lp_bound=rng.normal())


def waiting(count):
    nodes = OpenNodes(1)
    for bound in np.random.default_rng(0).permutation(count).tolist():
        nodes.push(Node(BoundChanges.none(), 0, bound))
    return nodes


@pytest.mark.parametrize("variables", [3, 257, 65_537, 2**32 + 1])
@pytest.mark.parametrize("count", [0, 1, 30])
def test_a_bundle_gives_back_exactly_what_went_in(variables, count):
    def described(node):
        return [(array.dtype, array.tolist()) for array in node.change], node[1:]

    rng = np.random.default_rng(count)
    nodes = [drawn_node(rng, variables) for _ in range(count)]
    back = pickle.loads(pickle.dumps(NodeBatch(nodes)))
    assert list(map(described, back)) == list(map(described, nodes))


@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize(("count", "tasks"), [(0, 2), (1, 1), (2, 5), (5, 4), (1000, 3)])
def test_dealing_loses_no_node_and_deals_no_empty_hand(count, tasks, late):
    nodes = waiting(count)
    hands = Scheduler(nodes).batches(tasks, late)
    assert len(hands) == min(count, tasks) and all(hands)
    assert sorted(node.bound for hand in [*hands, nodes.pop_all()] for node in hand) == list(range(count))


def test_every_hand_gets_one_of_the_best_nodes_and_the_next_best_stays():
    nodes = waiting(1000)
    assert [hand[0].bound for hand in Scheduler(nodes).batches(3)] == [0, 1, 2] and nodes.bound() == 3


def test_a_large_cluster_is_brought_in_as_the_search_proves_long():
    scheduler = Scheduler(waiting(0))
    assert scheduler.tasks_wanted(2) == 2 and scheduler.tasks_wanted(512) < 16
    scheduler.record_task(16, 4, seconds=3600)
    assert scheduler.tasks_wanted(512) == 512


def test_a_hand_follows_what_a_task_gets_through():
    scheduler = Scheduler(waiting(100_000))
    for reached in (500, 40):
        for _ in range(12):
            dealt = len(scheduler.batches(1)[0])
            scheduler.record_task(dealt, max(dealt - reached, 0), seconds=0.5)
        assert reached < dealt < 1.5 * reached


def test_a_few_nodes_that_end_quickly_do_not_enlarge_the_hand():
    scheduler = Scheduler(waiting(1000))
    before = len(scheduler.batches(1)[0])
    scheduler.record_task(2, 0, seconds=0.01)
    assert len(scheduler.batches(1)[0]) == before


def two_threads(first, second, is_plunging=False):
    scheduler = Scheduler(waiting(0))
    scheduler.receive(0, Report(0, NodeBatch(), bound=first, can_spare=True, is_plunging=is_plunging))
    scheduler.receive(1, Report.of_idle(second))
    return scheduler


@pytest.mark.parametrize(
    ("other", "is_plunging", "is_asked"),
    [(math.inf, True, True), (105.0, False, True), (105.0, True, False), (100.1, False, False)],
)
def test_a_thread_hands_back_nodes_only_for_one_with_none_or_clearly_worse(other, is_plunging, is_asked):
    assert (two_threads(100.0, other, is_plunging).next_task(0, cutoff=110.0).spare > 0) == is_asked


def test_a_node_counts_towards_the_bound_all_the_way_from_one_thread_to_another():
    scheduler = two_threads(100.0, math.inf)
    scheduler.receive(0, Report(1, NodeBatch([Node(BoundChanges.none(), 0, 101.0)])))
    assert scheduler.bound() == 101.0 and not scheduler.is_idle(1, 110.0)
    assert [node.bound for node in scheduler.next_task(1, 110.0).nodes] == [101.0]
    assert scheduler.bound(but_for=0) == 101.0 and not scheduler.is_exhausted(110.0)
    scheduler.receive(1, Report(2, NodeBatch(), unresolved=103.0))
    assert scheduler.bound() == 103.0 and scheduler.is_exhausted(110.0)
