"""Pyomo's own conformance tests of new-style solvers, out of the installed Pyomo."""

import inspect
import re
import types

import pytest
from pyomo.contrib.solver.tests.solvers import test_solvers

from pyomo_minlpext.interface.solver.plugin import Minlpext

#: Where Pyomo expects another result than the one that we have released.
KNOWN_DIFFERENCES = {"test_no_objective": "a model without an objective has the objective 0, and not None"}


def with_our_solver():
    """A copy of Pyomo's test module in which ours is the only solver of each list, but that of the .nl writer."""
    source = inspect.getsource(test_solvers)
    lists = [name for name in vars(test_solvers) if name.endswith("_solvers") and name != "nl_solvers"]
    start, module = source.index("def _load_tests"), types.ModuleType("conformance")
    exec(source[:start], vars(module))
    vars(module).update({name: [("minlpext", Minlpext)] for name in lists})
    exec(source[start:], vars(module))
    return module


CASES = {
    f"{kind.__name__}.{name}": (kind, name)
    for kind in vars(with_our_solver()).values()
    if isinstance(kind, type) and kind.__name__.startswith("Test")
    for name in vars(kind)
    if name.endswith("minlpext")
}


def test_the_suite_is_found():
    assert len(CASES) >= 40


@pytest.mark.parametrize("case", CASES)
def test_conformance(case):
    kind, name = CASES[case]
    if re.sub(r"_\d+_minlpext", "", name) in KNOWN_DIFFERENCES:
        with pytest.raises(AssertionError):
            kind(name).debug()
    else:
        kind(name).debug()
