"""analyze and compare_formulations."""

import csv
import gc
import math
import subprocess
import sys
import time

import pyomo.environ as pyo
import pytest
from helpers import needs_scip_direct, point_of, solve_with_scip, structure
from pyomo.gdp import Disjunction
from random_models import enumerated_optimum, random_model

import pyomo_minlpext
from examples import process_synthesis, three_discs
from pyomo_minlpext import OptionError, analyze, compare_formulations
from pyomo_minlpext.interface.reports import formulations
from pyomo_minlpext.interface.reports.table import Comparison, FormulationRow

DISCS = -7 - math.sqrt(2)
NAMES = [
    "big-M",
    "multiple big-M",
    "hull",
    "P-split",
    "binary multiplication",
    "reformulate",
    "big-M + ST",
    "big-M + MT",
]


def test_analyze_says_why_and_blames_the_term():
    m = pyo.ConcreteModel()
    m.x, m.y, m.t = pyo.Var(bounds=(1, 4)), pyo.Var(bounds=(1, 4)), pyo.Var(domain=pyo.NonNegativeReals)
    m.free = pyo.Var()
    m.form = pyo.Constraint(expr=m.x * m.x - m.x * m.y + m.y * m.y + m.free <= 9)
    m.cone = pyo.Constraint(expr=m.x**2 + m.y**2 <= m.t**2)
    m.soft = pyo.Constraint(expr=pyo.log(pyo.exp(m.x) + pyo.exp(m.y)) <= m.t)
    m.objective = pyo.Objective(expr=m.x * pyo.log(m.x))
    before = structure(m)
    analysis = analyze(m)
    assert analysis.convex and structure(m) == before
    assert analysis.proved[m.form] == ["quadratic form"] and "second-order cone" in analysis.proved[m.cone]
    assert (analysis.proved[m.soft], analysis.proved[m.objective]) == (["log-sum-exp"], ["entropy"])
    assert [v.name for v in analysis.unbounded] == ["free", "t"]
    assert analysis.unbounded[m.t][0] > 1.6

    m.wave = pyo.Constraint(expr=m.x**2 + pyo.sin(3 * m.y) <= 4)
    m.mix = pyo.Constraint(expr=m.x * m.y == m.t**3)
    analysis = analyze(m)
    assert not analysis.convex
    assert {(c.name, term) for c, term in analysis.unproved} >= {("wave", "sin(3*y)"), ("mix", "x*y")}
    assert "wave: the term sin(3*y)" in str(analysis) and m.form in analysis.proved


def test_analyze_finds_the_choices_and_tighter_valid_big_m_values():
    m = three_discs.build_big_m(1000)
    analysis = analyze(m)
    assert analysis.sizes == {
        "variables": 5,
        "binaries": 3,
        "integers": 0,
        "constraints": 4,
        "nonlinear": 3,
        "disjunctions": 0,
    }
    ((source, binaries, exact),) = analysis.selections
    assert (source, [y.name for y in binaries], exact) == (m.one, ["y[0]", "y[1]", "y[2]"], True)
    assert len(analysis.loose_big_m) == 3
    for i, found in enumerate(analysis.loose_big_m):
        needed = max((math.dist(three_discs.CENTRES[i], centre) + 1) ** 2 - 1 for centre in three_discs.CENTRES)
        assert (found.component, found.binary, found.on, found.big_m) == (m.disc[i], m.y[i], 1, 1000)
        assert needed <= found.valid_m < 2 * needed
    assert "1000 could be" in str(analysis)


def test_analyze_names_the_users_components_behind_a_transformation():
    m = three_discs.build()
    rows = [d.constraint[1] for d in m.disc.disjuncts]
    assert [(c.component, c.big_m) for c in analyze(m).on_off] == [(row, None) for row in rows]
    pyo.TransformationFactory("gdp.bigm").apply_to(m)
    analysis = analyze(m)
    assert analysis.selections[0].component is m.disc
    assert {c.component.name for c in analysis.loose_big_m} == {row.name for row in rows}


def test_a_tight_big_m_is_not_called_loose():
    m = pyo.ConcreteModel()
    m.x, m.on = pyo.Var(bounds=(0, 10)), pyo.Var(domain=pyo.Binary)
    m.link = pyo.Constraint(expr=m.x <= 10 * m.on)
    analysis = analyze(m)
    assert [(c.on, c.big_m, c.valid_m) for c in analysis.on_off] == [(0, 10, 10)]
    assert not analysis.loose_big_m


def test_analyze_an_infeasible_model():
    m = three_discs.build_big_m()
    m.never = pyo.Constraint(expr=m.x[1] >= 9)
    analysis = analyze(m)
    assert analysis.convex and "infeasible" in str(analysis)


@pytest.fixture(scope="module")
def discs():
    return compare_formulations(three_discs.build(), tee=False)


def test_the_rows_of_the_three_discs(discs):
    rows = {row.name: row for row in discs.rows}
    assert list(rows) == NAMES
    relaxed = three_discs.build()
    for name in ("gdp.bigm", "core.relax_integer_vars"):
        pyo.TransformationFactory(name).apply_to(relaxed)
    assert rows["big-M"].bound == pytest.approx(solve_with_scip(relaxed), rel=1e-4)
    assert all(row.status == "optimal" and row.objective == pytest.approx(DISCS, rel=2e-4) for row in discs.rows)
    assert 0 == rows["big-M"].gap_closed < rows["multiple big-M"].gap_closed < 0.95 < rows["big-M + MT"].gap_closed
    assert rows["hull"].gap_closed > 0.99 and rows["hull"].variables > rows["big-M + MT"].variables == 5
    assert rows["big-M"].nodes > rows["big-M + MT"].nodes
    assert discs.recommended in NAMES and discs.recommendation in str(discs)


def test_the_model_is_untouched_and_progress_is_shown(capsys):
    m = process_synthesis.build()
    before = structure(m), point_of(m)
    table = compare_formulations(m, solve=False)
    assert (structure(m), point_of(m)) == before
    assert "[8/8] big-M + MT" in capsys.readouterr().out
    assert all(row.status is None and row.bound >= 83.42 and 0 <= row.gap_closed <= 1 for row in table.rows)
    assert "nodes" not in str(table)


def test_every_formulation_of_a_random_model_has_its_optimum():
    solved = 0
    for seed in range(12):
        expected, _ = enumerated_optimum(random_model(seed), solve_with_scip)
        for row in compare_formulations(
            random_model(seed), tee=False, time_limit=20, formulations=NAMES[seed % 2 :: 2] + NAMES[-2:]
        ).rows:
            if row.status is not None:
                assert row.objective == (None if expected is None else pytest.approx(expected, rel=3e-4, abs=3e-4))
                solved += 1
    assert solved > 40


def test_a_formulation_that_cannot_be_built_says_why():
    rows = compare_formulations(three_discs.build_big_m(), tee=False).rows
    assert ["no active Disjunction" in row.note for row in rows] == [False, *[True] * 4, *[False] * 3]
    m = three_discs.build()
    m.z = pyo.Var()
    m.more = Disjunction(expr=[[m.z <= 0], [m.z >= 1]])
    assert compare_formulations(m, tee=False).recommended in ("binary multiplication", "reformulate")
    table = compare_formulations(m, tee=False, formulations=["hull", "multiple big-M", "big-M + MT"])
    assert all("cannot be built" in row.note and row.bound is None for row in table.rows)
    assert table.recommended is None and "No recommendation" in str(table)


def with_logic():
    m = three_discs.build()
    m.z = pyo.Var(bounds=(0, 1))
    m.other = Disjunction(expr=[[m.z <= 0.2], [m.z >= 0.7], [m.z >= 2]])
    first, second = m.disc.disjuncts[0].indicator_var, m.other.disjuncts[0].indicator_var
    m.logic = pyo.LogicalConstraint(expr=first.implies(pyo.lor(second, pyo.land(first, ~second))))
    m.indexed = pyo.LogicalConstraint([1, 2], rule=lambda m, k: pyo.atmost(k + 1, first, second))
    return m


def test_logical_constraints_spoil_no_row_and_no_name():
    table = compare_formulations(with_logic(), tee=False, formulations=[*NAMES, "basic steps", "cutting planes"])
    assert [(row.note, row.objective) for row in table.rows] == [("", pytest.approx(DISCS, rel=2e-4))] * 10
    assert table.weakest == [("disc", pytest.approx(1, abs=0.01))] and "accounts for: disc 100%" in str(table)
    report = pyo.TransformationFactory("minlpext.strengthen_cuts").apply_to(with_logic())
    assert [binary.name for binary in report.fixed] == ["other_disjuncts[2].binary_indicator_var"]


def test_a_nonconvex_objective_gets_a_bound_from_strengthen_cuts():
    m = three_discs.build()
    next(m.component_data_objects(pyo.Objective)).expr = -m.x[1] * m.x[2]
    report = pyo.TransformationFactory("minlpext.strengthen_cuts").apply_to(m)
    assert report.bound_before < report.bound_after <= solve_with_scip(m) + 1e-6


def test_several_seeds_give_the_median_run_and_the_range():
    table = compare_formulations(three_discs.build(), tee=False, formulations=[], seeds=3)
    (row,) = table.rows
    assert row.fastest_seconds < row.solve_seconds < row.slowest_seconds and " max" in str(table)
    assert row.final_bound == pytest.approx(DISCS, rel=2e-4)


@pytest.mark.parametrize(("sense", "best"), [(1, "high"), (-1, "low")])
def test_without_a_solution_the_advice_rests_on_the_final_bound(sense, best):
    rows = [FormulationRow(name, status="time limit", final_bound=bound) for name, bound in (("low", 1), ("high", 2))]
    assert Comparison("model", "scip", rows, sense=sense).recommended == best


@needs_scip_direct
def test_with_another_solver_on_a_nonconvex_model():
    m = three_discs.build()
    m.mix = pyo.Constraint(expr=m.x[1] * m.x[2] <= 11)
    rows = compare_formulations(m, "scip_direct", formulations=["big-M + MT"], tee=False).rows
    assert [row.name for row in rows] == ["big-M", "big-M + MT"]
    assert rows[0].objective == pytest.approx(rows[1].objective, rel=1e-4)
    assert rows[0].bound < rows[1].bound and rows[0].nodes is not None


def test_with_a_solver_of_the_classic_interface():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 10))
    m.choice = Disjunction(expr=[[m.x <= 1], [m.x == 6]])
    m.objective = pyo.Objective(expr=m.x, sense=pyo.maximize)
    rows = compare_formulations(m, "appsi_highs", tee=False).rows
    assert [row.objective for row in rows if row.name != "binary multiplication"] == pytest.approx([6] * 7)


@pytest.mark.skipif(
    "well_defined_points_heuristic_solver" not in pyo.TransformationFactory("gdp.hull").CONFIG,
    reason="this Pyomo's hull cannot take a function that is undefined at zero",
)
def test_none_of_it_needs_gurobi():
    code = """
import sys
import pyomo.environ as pyo, pyomo_minlpext
assert sys.modules.setdefault("gurobipy", None) is None
from pyomo.gdp import Disjunction
m = pyo.ConcreteModel()
m.x, m.y = pyo.Var(bounds=(0.5, 9)), pyo.Var(bounds=(0, 9))
m.choice = Disjunction(expr=[[m.y <= pyo.log(m.x)], [m.y + m.x**2 <= 1]])
m.objective = pyo.Objective(expr=0.2 * m.x - m.y)
print(*(round(row.objective, 3) for row in pyomo_minlpext.compare_formulations(m, tee=False).rows))
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == ["-0.65"] * 8


@pytest.mark.parametrize(
    "options",
    [{"solver": "nobody"}, {"formulations": ["bigm"]}, {"time_limit": -1}, {"seeds": 0}, {"options": {"sed": 1}}],
)
def test_bad_options(options):
    with pytest.raises(OptionError):
        compare_formulations(three_discs.build(), **options)


def test_csv_html_and_plot(discs, tmp_path):
    table = Comparison("=1+1 <b>", "minlpext", [*discs.rows, FormulationRow("1-2", note='-x is, "odd"')])
    table.to_csv(tmp_path / "table.csv")
    with open(tmp_path / "table.csv", newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert (rows[0]["name"], float(rows[0]["bound"]), rows[0]["model"]) == ("big-M", discs.rows[0].bound, "'=1+1 <b>")
    assert (rows[-1]["name"], rows[-1]["note"], rows[-1]["bound"]) == ("'1-2", '\'-x is, "odd"', "")
    assert "&quot;odd&quot;" in table._repr_html_() and table._repr_html_().count("<tr>") == 10
    figure = table.plot(tmp_path / "table.png")
    assert [bar.get_width() for bar in figure.axes[0].patches][:8] == [100 * row.gap_closed for row in discs.rows]
    assert (tmp_path / "table.png").read_bytes().startswith(b"\x89PNG")


def test_the_recommendation():
    def recommended(*rows):
        return Comparison("m", "minlpext", list(rows)).recommended

    slow = FormulationRow("slow", 1, 1, 0.0, status="optimal", solve_seconds=5.0)
    dear = FormulationRow("dear", 1, 1, 9.0, status="optimal", solve_seconds=0.1)
    close, far = (FormulationRow(n, status="time limit", final_gap=g) for n, g in (("close", 0.1), ("far", 0.5)))
    small, large = (FormulationRow(n, s, s, gap_closed=c) for n, s, c in (("small", 5, 0.97), ("large", 50, 1.0)))
    assert (recommended(dear, slow, close), recommended(far, close), recommended(large, small)) == (
        "slow",
        "close",
        "small",
    )


def test_a_report_keeps_the_names_of_a_model_that_nobody_else_holds():
    tighten = pyo.TransformationFactory("minlpext.tighten_bounds")
    reports = [analyze(three_discs.build_big_m(1000)), tighten.apply_to(three_discs.build_big_m())]
    texts = list(map(str, reports))
    gc.collect()
    assert list(map(str, reports)) == texts and "x[1]" in texts[1]


def test_a_transformation_that_never_ends_is_interrupted(monkeypatch):
    def endless(model, seconds):
        while True:
            time.sleep(0.01)

    monkeypatch.setitem(formulations._BY_PYOMO, "hull", endless)
    monkeypatch.setattr(formulations, "_LEAST_SECONDS", 0.0)
    table = pyomo_minlpext.compare_formulations(three_discs.build(), formulations="hull", time_limit=0.5, tee=False)
    assert table.rows[1].note == "cannot be built within the time limit"
