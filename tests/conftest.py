import math
import signal

import highspy
import pytest

pytest.register_assert_rewrite("helpers")


@pytest.fixture(scope="session", autouse=True)
def kernels():
    import pyomo_minlpext.solver.run  # noqa: F401
    from pyomo_minlpext import compiled

    compiled.CHECKED_CALLS = math.inf
    compiled.load_kernels()


@pytest.fixture(scope="session", autouse=True)
def ctrl_c():
    """A shell starts its background jobs with the signal ignored."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@pytest.fixture(autouse=True)
def free_scheduler():
    """Some tests use HiGHS without a solve around it, and others leave it with a scheduler of another size."""
    highspy.Highs.resetGlobalScheduler(True)
