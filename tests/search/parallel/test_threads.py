"""Threads change the time, never the answer."""

import math
import signal
import threading

import pytest
from cross_check import cross_check
from helpers import check_optimum, point_of, solve, violations

from examples import heat_exchangers, points_in_balls
from pyomo_minlpext.core.workers import worker_pool
from pyomo_minlpext.errors import DebugSolutionError
from pyomo_minlpext.search.parallel import scheduler, tree_search, tree_worker
from pyomo_minlpext.search.parallel.threads import Threads


def balls():
    return points_in_balls.build(16, 6, 2)


@pytest.fixture(autouse=True)
def eager(monkeypatch):
    """Small models get helpers too, which exchange all the time. None may outlive its solve."""
    monkeypatch.setattr(tree_search, "RAMP_UP_SECONDS", 0.0)
    monkeypatch.setattr(scheduler, "_SLICE", 500.0)
    monkeypatch.setattr(tree_worker, "_LEARNT_SECONDS", 0.002)
    yield
    assert not [thread for thread in threading.enumerate() if thread.name == "minlpext helper"]


@pytest.fixture(scope="module")
def known():
    m = balls()
    return solve(m).incumbent_objective, point_of(m)


def in_helpers(monkeypatch, act):
    """Have ``act(worker)`` run in each helper, after each task that leaves it nodes."""
    run = tree_worker.TreeWorker.run

    def acting(worker, task):
        report = run(worker, task)
        if threading.current_thread().name == "minlpext helper" and report.bound < math.inf:
            act(worker)
        return report

    monkeypatch.setattr(tree_worker.TreeWorker, "run", acting)


@pytest.mark.parametrize("count", [2, 4])
def test_the_optimum_is_the_same_and_no_process_starts(known, count, monkeypatch):
    monkeypatch.setattr(worker_pool, "backend_for", lambda *_: pytest.fail("a process was started"))
    monkeypatch.setattr(worker_pool, "RAMP_UP_SECONDS", 60.0)
    working, callers = set(), set()
    in_helpers(monkeypatch, working.add)
    info = check_optimum(
        balls(), *known, threads=count, callback=lambda _: callers.add(threading.get_ident())
    ).extra_info
    assert info.events["threads"] == count and info.events["shared cuts"] > 0 and len(working) >= count - 1
    assert callers == {threading.get_ident()}


def test_a_nonconvex_optimum_is_the_same():
    twin = heat_exchangers.build()
    check_optimum(heat_exchangers.build(), solve(twin).incumbent_objective, point_of(twin), threads=3)


@pytest.mark.parametrize("seed", range(8, 14))
def test_random_nonconvex_models_agree_with_scip(seed):
    assert cross_check(seed, threads=2, time_limit=60) == "agreed"


def test_no_bound_on_the_way_passes_the_optimum(known):
    bounds = []
    solve(balls(), threads=3, callback=lambda progress: bounds.append(progress.bound))
    assert bounds == sorted(bounds) and bounds[-1] <= known[0] + 1e-6


def test_the_nodes_of_a_helper_that_hangs_count_towards_the_bound(known, monkeypatch):
    held, is_over, close = [], threading.Event(), Threads.close

    def hang(worker):
        held.append(worker.tree.open.bound())
        is_over.wait()

    monkeypatch.setattr(Threads, "close", lambda threads: is_over.set() or close(threads))
    in_helpers(monkeypatch, hang)
    results = solve(balls(), threads=2, time_limit=4, obbt=False)
    assert results.extra_info.status == "time limit" and results.objective_bound <= held[0] < known[0]


@pytest.mark.parametrize("fault", ["error", "false cutoff"])
def test_after_a_helper_has_failed_the_tree_starts_again(known, fault, monkeypatch, capsys):
    def fail(worker):
        if fault == "error":
            raise OSError("unplugged")
        worker.tree._control.incumbent.set_cutoff(0.5 * known[0])

    in_helpers(monkeypatch, fail)
    check_optimum(balls(), *known, threads=2, tee=True)
    assert "The threads are given up" in capsys.readouterr().out


def test_a_helper_passes_on_what_its_debug_solution_finds(known, monkeypatch):
    def fail(_):
        raise DebugSolutionError("planted")

    in_helpers(monkeypatch, fail)
    with pytest.raises(DebugSolutionError, match="planted"):
        solve(balls(), threads=2, debug_solution=known[1])


def test_ctrl_c_leaves_a_solution_and_a_valid_bound(known, monkeypatch):
    working, m = [], balls()
    in_helpers(monkeypatch, working.append)
    results = solve(m, threads=2, callback=lambda _: signal.raise_signal(signal.SIGINT) if len(working) > 3 else None)
    assert results.extra_info.status == "interrupted" and results.objective_bound < known[0] and not list(violations(m))
