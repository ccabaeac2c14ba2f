"""Where tasks go on a Dask cluster on loopback, and what cancelling them does."""

import operator
import os
import pickle
import time
from contextlib import contextmanager, nullcontext

import cloudpickle
import pytest
from helpers import wait_for

from pyomo_minlpext.core.control.budget import Budget
from pyomo_minlpext.core.control.settings import Settings
from pyomo_minlpext.core.workers import shared_data
from pyomo_minlpext.core.workers.dask_backend import DaskBackend
from pyomo_minlpext.core.workers.worker_pool import WorkerPool


@pytest.fixture
def shared(tmp_path):
    return shared_data.SharedData(nullcontext, tmp_path, lambda _: NotImplemented)


@pytest.fixture
def send(client, shared):
    """Runs a function of the shared folder."""
    backend, tasks = DaskBackend(client), []
    assert backend.size() == 2

    def submit(function, miss=None):
        task = cloudpickle.dumps((lambda folder, _: function(folder), None))
        tasks.append(backend.submit(shared, task, miss, sum(not earlier.done() for earlier in tasks)))
        return tasks[-1]

    return submit


def waiting(client):
    return sum(client.run(lambda dask_worker: len(dask_worker.state.ready)).values())


@contextmanager
def both_at_work(send, folder):
    def stay(folder):
        (mark := folder / f"{os.getpid()}.here").touch()
        while mark.exists():
            time.sleep(0.01)

    tasks = [send(stay), send(stay)]
    try:
        wait_for(lambda: len(list(folder.glob("*.here"))) == 2)
        yield
    finally:
        for mark in folder.glob("*.here"):
            mark.unlink()
    assert all(task.result().pickled_value for task in tasks)


def test_tasks_run_side_by_side_and_the_shared_data_travels_once_to_each_worker(send, shared, tmp_path):
    for _ in range(3):
        with both_at_work(send, tmp_path):
            assert shared.sent == 2


def test_a_worker_is_left_alone_while_the_others_keep_up(send):
    assert len({pickle.loads(send(lambda _: os.getpid()).result().pickled_value) for _ in range(10)}) == 1


def test_a_worker_that_has_dropped_the_shared_data_gets_it_again(send, client, shared, tmp_path):
    with both_at_work(send, tmp_path):
        pass
    for address in shared.holders:
        client.submit(lambda: shared_data._thread_state.opened.clear(), workers=[address], pure=False).result()
    miss = send(lambda _: os.getpid()).result()
    assert miss.pickled_value is None
    assert pickle.loads(send(lambda _: os.getpid(), miss).result().pickled_value) == client.run(os.getpid)[miss.worker]


def test_a_cancelled_task_never_runs(send, client, tmp_path):
    with both_at_work(send, tmp_path):
        late = send(lambda folder: (folder / "trace").touch())
        wait_for(lambda: waiting(client))
        late.cancel()
        wait_for(lambda: not waiting(client))
    with both_at_work(send, tmp_path):
        assert not (tmp_path / "trace").exists()


def test_a_task_is_sent_again_if_the_one_with_the_shared_data_was_cancelled(client, send, tmp_path):
    other = shared_data.SharedData(nullcontext, 6, lambda _: NotImplemented)
    DaskBackend(client)._reference(other).result()  # it needs a free worker
    workers = WorkerPool(1, client, Budget(Settings()))
    with both_at_work(send, tmp_path):
        for _ in range(2):
            workers.submit(other, operator.mul, 0, None)
        wait_for(lambda: waiting(client) == 2)
        workers.discard_tasks()
        wait_for(lambda: not waiting(client))
    assert len(other.holders) == 2
    assert list(workers.map(other, operator.mul, [7])) == [(0, 42)] and other.sent == 3


def test_cancelling_at_any_moment_logs_no_error(send, caplog, tmp_path):
    with both_at_work(send, tmp_path):
        pass  # both have the parcel now, so that the tasks below do run
    for k in range(40):
        tasks = [send(lambda _: bytes(10**6)) for _ in range(4)]
        time.sleep(1e-3 * k)
        for task in tasks:
            task.cancel()
    assert send(lambda _: 1).result().pickled_value and "Error" not in caplog.text
