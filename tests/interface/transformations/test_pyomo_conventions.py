"""A transformed model serves wherever one after ``gdp.bigm`` does: in Pyomo's writers, solvers and transformations."""

import inspect
import io
import sys
from functools import partial

import pyomo.environ as pyo
import pytest
from changed_models import parts, state
from helpers import solve, solve_with_scip
from pyomo.contrib import appsi
from pyomo.core.base.matrix_constraint import MatrixConstraint
from pyomo.gdp import Disjunct, Disjunction
from pyomo.gdp.tests import models
from random_gdps import optimum_by_highs
from small_gdps import ALGEBRAIC, ALL, apply, disc, optimum, optional_unit, plane, sizes, two_discs

from pyomo_minlpext import ModelError, analyze, compare_formulations, explain_infeasibility

SOLVERS = ["highs", "appsi_highs", "scip_direct", "scip_persistent", "gurobi", "gurobi_direct", "gurobi_persistent"]
SOLVERS += ["appsi_gurobi", "gurobi_direct_v2", "gurobi_persistent_v2", "gurobi_direct_minlp"]
PYOMOS_MODELS = [
    name
    for name, function in inspect.getmembers(models, inspect.isfunction)
    if function.__module__ == models.__name__ and not inspect.signature(function).parameters
    if name not in ("makeNetworkDisjunction", "makeTwoTermDisj_IndexedConstraints")  # gdp.bigm refuses them too
]


@pytest.mark.parametrize("name", SOLVERS)
def test_each_solver_follows_the_data_or_names_them(name):
    if name not in pyo.SolverFactory or not pyo.SolverFactory(name).available(exception_flag=False):
        pytest.skip(f"{name} is not available")
    solver = pyo.SolverFactory(name)

    def solved(m):
        if name == "gurobi_persistent":
            solver.set_instance(m)
        solver.solve(m)
        return pyo.value(m.objective)

    apply("reformulate", m := sizes(), solver=name)
    assert solved(m) == pytest.approx(11)
    m.capacity = 7
    assert solved(m) == pytest.approx(6) and m.size.disjuncts[0].indicator_var.value is True
    apply("reformulate", m := sizes(), solver=name, freeze_data=True)
    assert solved(m) == pytest.approx(11)
    m.capacity = 7
    with pytest.raises(ModelError, match="'capacity'"):
        solved(m)


@pytest.mark.parametrize("writer", ["lp", "lp_v1", "mps", "nl", "nl_v1", "bar", "gams", "appsi"])
def test_each_writer_takes_the_model_and_checks_it(writer, tmp_path):
    if writer == "appsi" and not appsi.cmodel.cmodel_available:
        pytest.skip("APPSI's extension is not built")
    path = str(tmp_path / "model")

    def write(m):
        return appsi.writers.LPWriter().write(m, path) if writer == "appsi" else m.write(path, format=writer)

    apply("reformulate", m := sizes())
    write(m)
    apply("tighten_bounds", m)
    m.demand = 1
    m.pprint(io.StringIO())
    with pytest.raises(ModelError, match="'demand'"):
        write(m)


@pytest.mark.parametrize("name", ALGEBRAIC)
def test_relaxing_the_integers_reaches_the_indicators(name):
    m = plane()
    m.choice = Disjunction(expr=[[m.x <= 1], [m.x >= 9]])
    m.objective.expr = (m.x - 5) ** 2
    apply(name, m)
    apply("core.relax_integer_vars", m)
    assert solve_with_scip(m) == pytest.approx(0, abs=1e-5)


def test_scaling_raises_no_false_alarm():
    m = sizes()
    apply("reformulate", m, freeze_data=True)
    m.scaling_factor = pyo.Suffix()
    m.scaling_factor.update([(m.x, 10), (m.met, 0.1)])
    assert optimum_by_highs(pyo.TransformationFactory("core.scale_model").create_using(m)) == pytest.approx(11)


def test_a_decomposition_may_deactivate_rows_in_its_own_copy():
    m = two_discs()
    m.far = pyo.Constraint(expr=m.x**2 >= 30)
    apply("reformulate", m)
    m.MindtPy_utils = pyo.Block()
    m.MindtPy_utils.constraint_list = [m.far]
    m.far.deactivate()
    assert optimum(m) >= 8 - 1e-4
    m.MindtPy_utils.constraint_list = [m.choice]
    with pytest.raises(ModelError, match="'far'"):
        optimum(m)


def test_a_decomposition_still_finds_a_changed_expression():
    m = plane()
    m.least = pyo.Expression(expr=3)
    m.choice = Disjunction(expr=[[m.x >= m.least], [m.y >= 4]])
    apply("reformulate", m)
    m.least.set_value(1)
    m.MindtPy_utils = pyo.Block()
    with pytest.raises(ModelError, match="expression of 'least'"):
        optimum(m)


class Site:
    """An index that is neither a number nor a string."""


@pytest.mark.parametrize("index", [[0, 1], [Site(), Site()]])
@pytest.mark.parametrize("name", ALL)
def test_a_member_of_an_indexed_block(name, index):
    m = pyo.ConcreteModel()
    m.case = pyo.Block(index)
    first, second = map(two_discs, m.case.values())
    report = apply(name, first)
    assert str(report) and second.choice.active
    assert optimum(first) == pytest.approx(4, abs=0.5 if name == "surrogate" else 1e-4)


def test_reports_on_a_block_leave_the_model_around_it_alone():
    m = plane()
    m.case = pyo.Block([Site()])
    (block,) = m.case.values()
    block.choice = Disjunction(expr=[[disc(m, 3, 3)], [disc(m, 7, 3)]])
    block.objective = pyo.Objective(expr=m.x + m.y)
    before = state(m)
    rows = compare_formulations(block, formulations=["reformulate", "big-M + MT"], tee=False).rows
    assert [row.objective for row in rows] == pytest.approx([4] * 3, abs=1e-3) and analyze(block).convex
    for name in ALL[:3]:
        pyo.TransformationFactory(f"minlpext.{name}").create_using(block)
    assert state(m) == before


@pytest.mark.parametrize("targets", [None, "case"])
def test_scenarios_with_objectives_can_be_solved_alone(targets):
    m = pyo.ConcreteModel()
    m.case = pyo.Block([0, 1])
    for block in m.case.values():
        two_discs(block)
    m.link = pyo.Constraint(expr=m.case[0].x + m.case[1].x >= 16)
    report = apply("reformulate", m, targets=targets, solver="scip")
    assert {block.parent_block().name for block in report.blocks} >= {"case[0]", "case[1]"}
    assert solve_with_scip(m.case[0]) == pytest.approx(4, abs=1e-3)
    m.case[1].deactivate()
    assert solve_with_scip(m) == pytest.approx(8, abs=1e-3)


@pytest.mark.parametrize("name", ["reformulate", "gauge"])
def test_a_deactivated_block_takes_its_rows_and_bounds_along(name):
    m = plane()
    m.unit = pyo.Block()
    if name == "gauge":
        m.unit.row = pyo.Constraint(expr=disc(m, 3, 3))
    else:
        m.unit.choice = Disjunction(expr=[[m.x >= 3], [m.x >= 4], [m.x >= 12]])
    apply(name, m)
    m.unit.deactivate()
    assert optimum(m) == pytest.approx(0)


def test_a_block_that_needs_outer_rows_is_not_solved_without_them():
    m = plane()
    m.unit = pyo.Block()
    m.unit.choice = Disjunction(expr=[[m.x <= 4], [m.y >= 5]])
    m.met = pyo.Constraint(expr=m.x >= 6)
    apply("reformulate", m)
    m.unit.cost = pyo.Objective(expr=m.y)
    with pytest.raises(ModelError, match="'unit', which needs rows outside it"):
        optimum_by_highs(m.unit)


@pytest.mark.parametrize("has_data", [False, True])
@pytest.mark.parametrize("entry", ["default", "constraint", "pair"])
@pytest.mark.parametrize("name", ALGEBRAIC)
def test_a_big_m_suffix_counts_where_the_bounds_give_none(name, entry, has_data):
    m = plane(None)
    m.y.setub(None)
    m.takes = pyo.Param(initialize=3, mutable=has_data)
    m.order = Disjunction(expr=[[m.x + m.takes <= m.y], [pyo.inequality(2, m.x - m.y, 50)]])
    m.BigM = pyo.Suffix()
    if entry == "default":
        m.BigM[None] = 100
    for disjunct in m.order.disjuncts if entry != "default" else ():
        m.BigM[disjunct.constraint] = 100 if entry == "constraint" else (-100, 100)
    apply(name, m, **{"solver": "highs"} if name == "reformulate" else {})
    assert optimum_by_highs(m) == pytest.approx(2)
    m.objective.expr = m.x - m.y
    assert optimum_by_highs(m) == pytest.approx(-98)


def test_a_reference_to_the_disjuncts_rows_is_an_alias():
    m = plane()
    m.d = Disjunct([0, 1])
    m.d[0].row = pyo.Constraint(expr=m.x >= 4)
    m.d[1].row = pyo.Constraint(expr=m.y >= 3)
    m.choice = Disjunction(expr=list(m.d.values()))
    m.all_rows = pyo.Reference(m.d[:].row)
    apply("reformulate", m)
    assert optimum_by_highs(m) == pytest.approx(3)


def test_a_block_that_refers_to_a_nested_disjunction_does_not_make_it_hold_always():
    m = optional_unit()
    m.view = pyo.Block()
    m.view.modes = pyo.Reference([m.on.unit.mode])
    with pytest.raises(ModelError, match="holds only within disjunct 'on'"):
        apply("tighten_bounds", m.view)
    apply("reformulate", m, targets=[m.view])
    assert not m.on.unit.mode.active and optimum(m) == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(("number", "model"), list(enumerate(PYOMOS_MODELS)))
def test_pyomos_own_models(number, model):
    """Each gets ``reformulate``, and one of the others in turn."""
    m = getattr(models, model)()
    if not parts(m, pyo.Objective, active=True):
        bounded = [variable for variable in parts(m, pyo.Var) if None not in variable.bounds]
        m.any_cost = pyo.Objective(expr=sum((-1) ** k * (k % 3 + 1) * x for k, x in enumerate(bounded)))
    before = state(m)
    try:
        results = pyo.SolverFactory("minlpext").solve(m, load_solutions=False, time_limit=60)
    except ModelError:
        with pytest.raises(ModelError):
            apply("reformulate", m)
        return
    for name in ("reformulate", ALL[1 + number % 3]):
        report = apply(name, m)
        found = pyo.SolverFactory("minlpext").solve(m, load_solutions=False, time_limit=60)
        assert found.extra_info.status == results.extra_info.status
        if results.extra_info.status == "optimal":
            assert found.incumbent_objective == pytest.approx(results.incumbent_objective, rel=3e-4, abs=3e-4)
        report.revert()
        assert state(m) == before


def test_an_ordinary_row_with_an_external_function_is_left_alone():
    m = plane()
    m.square = pyo.ExternalFunction(lambda x: x * x)
    m.limit = pyo.Constraint(expr=m.square(m.x) <= 50)
    m.choice = Disjunction(expr=[[m.x >= 3], [m.y >= 4]])
    apply("reformulate", m)
    assert m.limit.active
    m.limit.deactivate()
    assert optimum(m) == pytest.approx(3)


def test_strengthen_cuts_takes_an_infinite_side():
    m = plane()
    m.choice = Disjunction(expr=[[pyo.inequality(3, m.x, float("inf"))], [m.y >= 4]])
    apply("strengthen_cuts", m)
    assert optimum(m) == pytest.approx(3)


def test_strengthen_cuts_keeps_a_recurrence_from_big_m():
    m = plane()
    state = m.x
    for _ in range(40):
        state = 0.5 * (state + m.y) + 0.5 * (state - m.y)
    m.choice = Disjunction(expr=[[state >= 3], [m.y >= 4]])
    apply("strengthen_cuts", m)
    assert optimum(m) == pytest.approx(3)


def test_a_model_that_is_too_deep_for_pyomo_is_refused():
    block = m = plane()
    for _ in range(sys.getrecursionlimit()):
        block.stop = Disjunct()
        block.go = Disjunct()
        block.choice = Disjunction(expr=[block.stop, block.go])
        block = block.go
    for use in (solve, explain_infeasibility, analyze, compare_formulations, *(partial(apply, name) for name in ALL)):
        with pytest.raises(ModelError, match="nested too deeply"):
            use(m)
    assert m.choice.active and not m.component_map(pyo.Block)


@pytest.mark.parametrize("use", [explain_infeasibility, analyze, *(partial(apply, name) for name in ALL)])
def test_a_matrix_constraint_is_refused_by_name(use):
    m = plane()
    m.choice = Disjunction(expr=[[m.x >= 3], [m.y >= 4]])
    m.culprit = MatrixConstraint([1.0, 1.0], [0, 1], [0, 2], [None], [5.0], [m.x, m.y])
    with pytest.raises(ModelError, match="'culprit' is a MatrixConstraint"):
        use(m)
    assert m.choice.active and not m.component_map(pyo.Block)
