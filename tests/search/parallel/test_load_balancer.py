"""Open nodes on their way to a worker and back."""

import math
import pickle

import numpy as np
import pytest

from pyomo_minlpext.core.propagation.bound_changes import BoundChanges
from pyomo_minlpext.search.branching.rule import ChildBranch
from pyomo_minlpext.search.parallel.load_balancer import LoadBalancer
from pyomo_minlpext.search.parallel.packed_nodes import PackedNodes
from pyomo_minlpext.search.tree.nodes import Node, OpenNodes


def drawn_node(rng, variables):
    count = rng.integers(0, 9)
    lo, hi = np.sort(rng.choice([-math.inf, -2.0, 0.0, 0.0, 0.0, 0.1, 1.0, 1e-300, math.inf], (2, count)), axis=0)
    change = BoundChanges(rng.integers(variables - 3, variables, count), lo, hi)
    branch = (
        ChildBranch(change, int(rng.integers(99)), int(rng.integers(2)), rng.random()) if rng.random() < 0.5 else None
    )
    depth, failures = rng.integers(9, size=2).tolist()
    return Node(
        depth,
        rng.normal(),
        change,
        branch,
        rng.normal(),
        failures=failures,
        holds_debug_solution=rng.random() < 0.5,
    )


def waiting(count):
    nodes = OpenNodes(1)
    for bound in np.random.default_rng(0).permutation(count).tolist():
        nodes.push(Node(0, bound, BoundChanges.none()))
    return nodes


@pytest.mark.parametrize("variables", [3, 257, 65_537, 2**32 + 1])
@pytest.mark.parametrize("count", [0, 1, 30])
def test_a_bundle_gives_back_exactly_what_went_in(variables, count):
    def described(node):
        change = [(array.dtype, array.tolist()) for array in node.change]
        return (
            change,
            node.depth,
            node.bound,
            node.lp_bound,
            node.failures,
            node.holds_debug_solution,
            node.branch and node.branch[1:],
        )

    rng = np.random.default_rng(count)
    nodes = [drawn_node(rng, variables) for _ in range(count)]
    back = pickle.loads(pickle.dumps(PackedNodes.of(nodes))).nodes()
    assert list(map(described, back)) == list(map(described, nodes))


@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize(("count", "tasks"), [(0, 2), (1, 1), (2, 5), (5, 4), (1000, 3)])
def test_dealing_loses_no_node_and_deals_no_empty_hand(count, tasks, late):
    nodes = waiting(count)
    hands = LoadBalancer(nodes).assign(tasks, late)
    assert len(hands) == min(count, tasks) and all(hands)
    assert sorted(node.bound for hand in [*hands, nodes.pop_all()] for node in hand) == list(range(count))


def test_every_hand_gets_one_of_the_best_nodes_and_the_next_best_stays():
    nodes = waiting(1000)
    assert [hand[0].bound for hand in LoadBalancer(nodes).assign(3)] == [0, 1, 2] and nodes.bound() == 3


def test_a_large_cluster_is_brought_in_as_the_search_proves_long():
    balancer = LoadBalancer(waiting(0))
    assert balancer.tasks_wanted(2) == 2 and balancer.tasks_wanted(512) < 16
    balancer.record_task(16, 4, seconds=3600)
    assert balancer.tasks_wanted(512) == 512


def test_a_hand_follows_what_a_task_gets_through():
    balancer = LoadBalancer(waiting(100_000))
    for reached in (500, 40):
        for _ in range(12):
            dealt = len(balancer.assign(1)[0])
            balancer.record_task(dealt, max(dealt - reached, 0), seconds=0.5)
        assert reached < dealt < 1.5 * reached


def test_a_few_nodes_that_end_quickly_do_not_enlarge_the_hand():
    balancer = LoadBalancer(waiting(1000))
    before = len(balancer.assign(1)[0])
    balancer.record_task(2, 0, seconds=0.01)
    assert len(balancer.assign(1)[0]) == before
