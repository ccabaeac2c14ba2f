"""The limits reach code that never checks them."""

import threading
import time

import pyomo.environ as pyo
import pytest
from helpers import solve

from pyomo_minlpext.core.control.budget import Budget, Status, Stop
from pyomo_minlpext.core.control.settings import Settings
from pyomo_minlpext.core.control.watchdog import uninterrupted, watching, within_limits
from pyomo_minlpext.interface.solver import run, searches
from pyomo_minlpext.search.phases import course


def spin(*_, seconds=30, **__):
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        pass
    return "finished"


def status_after(work, **limits):
    with pytest.raises(Stop) as stop:
        within_limits(Budget(Settings(**limits)), work)
    return stop.value.status


@pytest.mark.parametrize(
    ("limits", "status"), [({"time_limit": 0}, Status.TIME_LIMIT), ({"memory_limit": 1}, Status.MEMORY_LIMIT)]
)
def test_a_loop_without_any_check_is_stopped(limits, status):
    before = threading.active_count()
    assert status_after(spin, **limits) == status and threading.active_count() == before
    assert spin(seconds=0.4) == "finished"


def test_a_shared_watchdog_interrupts_only_the_work_that_is_within_limits():
    budget = Budget(Settings(time_limit=0))
    with watching(budget):
        threads = threading.active_count()
        assert within_limits(budget, threading.active_count) == threads
        assert spin(seconds=0.3) == "finished"
        with pytest.raises(Stop):
            within_limits(budget, spin)
    assert threading.active_count() == threads - 1


def test_a_swallowed_stop_comes_again():
    def swallow():
        try:
            spin()
        except Exception:
            spin()

    assert status_after(swallow, time_limit=0) == Status.TIME_LIMIT


def test_it_works_outside_the_main_thread():
    found = []
    thread = threading.Thread(target=lambda: found.append(status_after(spin, time_limit=0)))
    thread.start()
    thread.join()
    assert found == [Status.TIME_LIMIT]


def test_shielded_work_is_finished_first():
    done = []

    def work():
        with uninterrupted():
            done.append(spin(seconds=0.4))
        spin()

    assert status_after(work, time_limit=0) == Status.TIME_LIMIT and done == ["finished"]


@pytest.mark.parametrize(("module", "step"), [(run, "read"), (searches, "scale_problem"), (course, "formulate")])
def test_a_solve_returns_from_any_step(monkeypatch, module, step):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 1))
    m.objective = pyo.Objective(expr=m.x)
    monkeypatch.setattr(module, step, lambda *_, **__: spin() and pytest.fail("the step ran to its end"))
    assert solve(m, time_limit=0.2).extra_info.status == "time limit"


def test_an_interruption_inside_an_extension_is_still_the_limit():
    def work():
        try:
            spin()
        except Stop as stop:
            raise SystemError("returned a result with an exception set") from stop

    assert status_after(work, time_limit=0) == Status.TIME_LIMIT
