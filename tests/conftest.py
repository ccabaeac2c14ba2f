import pytest

pytest.register_assert_rewrite("helpers")


@pytest.fixture(scope="session", autouse=True)
def kernels():
    import pyomo_minlpext.solver.run  # noqa: F401
    from pyomo_minlpext.compiled import load_kernels

    load_kernels()
