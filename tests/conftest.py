import highspy
import pytest

pytest.register_assert_rewrite("helpers")


@pytest.fixture(scope="session", autouse=True)
def kernels():
    import pyomo_minlpext.solver.run  # noqa: F401
    from pyomo_minlpext.compiled import load_kernels

    load_kernels()


@pytest.fixture(autouse=True)
def free_scheduler():
    """Some tests use HiGHS without a solve around it, and others leave it with a scheduler of another size."""
    highspy.Highs.resetGlobalScheduler(True)
