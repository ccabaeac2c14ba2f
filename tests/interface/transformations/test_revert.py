"""``revert()`` restores a model, and no exception or interrupt leaves one half transformed."""

import itertools
import pickle
import signal

import pyomo.environ as pyo
import pytest
from changed_models import state
from pyomo.gdp import Disjunction
from small_gdps import ALL, apply, disc, optimum, optional_unit, sizes

from pyomo_minlpext import ModelError
from pyomo_minlpext.interface.transformations import journal


def build():
    """It has logic, nesting, data and an impossible disjunct. The optimum is 6."""
    m = optional_unit()
    m.least = pyo.Param(initialize=2, mutable=True)
    m.flag = pyo.BooleanVar()
    m.logic = pyo.LogicalConstraint(expr=m.flag.implies(m.on.indicator_var))
    m.met = pyo.Constraint(expr=m.x >= m.least)
    m.near = pyo.Constraint(expr=disc(m, 4, 4, 9))
    m.side = Disjunction(expr=[[m.y <= 5], [m.y >= 11]])
    return m


@pytest.mark.parametrize("name", ALL)
def test_revert_restores_the_model_also_after_a_pickle(name):
    before = state(m := build())
    report = apply(name, m)
    assert state(m) != before
    for model, own in (pickle.loads(pickle.dumps((m, report))), (m, report)):
        own.revert()
        own.revert()
        assert state(model) == before and str(own)
    apply("gdp.bigm", m)
    assert optimum(m) == pytest.approx(6, abs=1e-4)


@pytest.mark.parametrize("name", ALL)
def test_the_report_of_create_using_reverts_the_copy(name):
    transformation = pyo.TransformationFactory(f"minlpext.{name}")
    made = transformation.create_using(m := build(), **{"iteration_limit": 1} if name == "surrogate" else {})
    transformation.report.revert()
    assert state(made) == state(m)


def test_an_earlier_use_takes_the_later_ones_along():
    before = state(m := build())
    reports = [apply(name, m) for name in ("tighten_bounds", "gauge", "reformulate", "strengthen_cuts")]
    reports[0].revert()
    assert state(m) == before


def test_revert_keeps_the_users_changes_and_a_second_use_follows_them():
    report = apply("reformulate", m := sizes(), freeze_data=True)
    m.demand = 1
    m.y.setub(7)
    m.size.disjuncts[1].constraint[1].deactivate()
    with pytest.raises(ModelError, match="revert"):
        apply("reformulate", m)
    report.revert()
    assert m.y.ub == 7 and not m.size.disjuncts[1].constraint[1].active
    apply("reformulate", m)
    assert optimum(m) == pytest.approx(1)


class FailingEntries(list):
    """A journal's entries, which call ``fail`` before or after the one of a given number is made."""

    def __init__(self, fail, steps):
        self.fail, self.steps = fail, steps

    def step(self):
        self.steps -= 1
        if self.steps == -1:
            self.fail()

    def append(self, entry):
        self.step()
        super().append(entry)
        self.step()


def run_out_of_memory():
    raise MemoryError


@pytest.mark.parametrize("fail", [run_out_of_memory, lambda: signal.raise_signal(signal.SIGINT)])
@pytest.mark.parametrize("name", ALL)
def test_a_failure_at_any_change_leaves_the_model_as_it_was(name, fail, monkeypatch):
    initialise = journal.Journal.__init__

    def failing_at(steps):
        def initialise_failing(self, name):
            initialise(self, name)
            self._entries = FailingEntries(fail, steps)

        return initialise_failing

    before = state(m := build())
    for steps in itertools.count(0, 7):
        monkeypatch.setattr(journal.Journal, "__init__", failing_at(steps))
        try:
            apply(name, m)
        except (MemoryError, KeyboardInterrupt):
            assert state(m) == before
        else:
            break
    assert steps > 0
