"""The pool of local processes."""

import pickle
import threading
import time
from contextlib import nullcontext

from helpers import wait_for

from pyomo_minlpext.core.workers.backends import backend_for
from pyomo_minlpext.core.workers.shared_data import SharedData


def sleep(*_):
    time.sleep(60)


def test_it_closes_while_a_task_that_is_too_long_for_the_pipe_is_being_sent():
    backend, shared = backend_for(1, None), SharedData(nullcontext, None, lambda _: NotImplemented)
    tasks = [backend.submit(shared, pickle.dumps((sleep, bytes(size))), None, 0) for size in (0, 1 << 22)]
    wait_for(tasks[1].running)
    (closing := threading.Thread(target=backend.close, daemon=True)).start()
    closing.join(20)
    assert not closing.is_alive()
