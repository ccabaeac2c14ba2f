"""minlpext.strengthen_cuts: the paper's values, and that no feasible point is lost."""

import itertools
import math
import pickle
import random

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import check_optimum, needs_scip_direct, solve, solve_with_scip, structure
from pyomo.common.collections import ComponentSet
from pyomo.gdp import Disjunct, Disjunction
from pyomo.repn import generate_standard_repn
from random_models import pieces, random_model

from examples import constrained_layout, points_in_balls, process_synthesis, three_discs
from pyomo_minlpext import ModelError, OptionError

DISCS, BIG_M_BOUND = -7 - math.sqrt(2), -10.748
OTHER = three_discs.build()


def transformation():
    return pyo.TransformationFactory("minlpext.strengthen_cuts")


def strengthen(model, **options):
    return transformation().apply_to(model, **options)


def relaxation_by_scip(model):
    return solve_with_scip(pyo.TransformationFactory("core.relax_integer_vars").create_using(model))


def side_under(cut, y, binaries):
    """The bound that the cut puts on its continuous terms where ``y`` is the binary that is 1."""
    repn = generate_standard_repn(cut.body)
    return cut.ub - sum(a for v, a in zip(repn.linear_vars, repn.linear_coefs) if v is y and v in binaries)


@pytest.mark.parametrize(("strategy", "sides"), [("st", [22.085, 52.029, 52.029]), ("mt", [22.085, 41.192, 35.451])])
def test_the_papers_cuts_17_and_18(strategy, sides):
    m = three_discs.build_big_m()
    report = strengthen(m, strategy=strategy, cuts=[5.9205 * m.x[1] + 4.3955 * m.x[2] + 29.944 * m.y[0] <= 59.249])
    (cut,) = report.cuts
    binaries = ComponentSet(m.y.values())
    assert [side_under(cut, y, binaries) for y in m.y.values()] == pytest.approx(sides, abs=2e-3)
    assert [report.sides[0][y] for y in m.y.values()] == pytest.approx([52.029, 41.192, 35.451], abs=2e-3)
    assert not report.notes


def test_multi_tightening_closes_the_gap_of_example_1():
    m = three_discs.build_big_m()
    assert relaxation_by_scip(m) == pytest.approx(BIG_M_BOUND, abs=1e-3)
    report = strengthen(m)
    bound = relaxation_by_scip(m)
    assert 0.95 < (bound - BIG_M_BOUND) / (DISCS - BIG_M_BOUND) < 1 + 1e-4
    assert (report.bound_before, report.bound_after) == pytest.approx((BIG_M_BOUND, bound), abs=2e-3)
    assert all(cut.parent_block() is report.block and cut.body.polynomial_degree() == 1 for cut in report.cuts)
    assert "-10.7477" in str(report)
    check_optimum(m, DISCS)


def test_single_tightening_helps_but_no_more():
    reports = [strengthen(three_discs.build_big_m(), strategy=strategy) for strategy in ("st", "mt")]
    assert BIG_M_BOUND + 0.1 < reports[0].bound_after < reports[1].bound_after + 1e-5


@pytest.mark.parametrize("first", [None, "gdp.bigm", pytest.param("gdp.mbigm", marks=needs_scip_direct)])
def test_on_a_gdp_and_on_its_big_m_forms(first):
    m = three_discs.build()
    if first:
        options = {"solver": pyo.SolverFactory("scip_direct"), "threads": 1} if first == "gdp.mbigm" else {}
        pyo.TransformationFactory(first).apply_to(m, **options)
    step = transformation()
    report = step.apply_to(m)
    assert relaxation_by_scip(m) == pytest.approx(DISCS, abs=0.05)
    sources = ComponentSet([m.disc, *(d.constraint[1] for d in m.disc.disjuncts)])
    for cut in report.cuts:
        assert step.get_src_constraint(cut) in sources
        assert any(cut is other for other in step.get_transformed_constraints(step.get_src_constraint(cut)))


@pytest.mark.parametrize("strategy", ["st", "mt"])
@pytest.mark.parametrize(
    "build", [constrained_layout.build, process_synthesis.build, lambda: points_in_balls.build(6, 3)]
)
def test_scip_finds_the_same_optimum(build, strategy):
    m = build()
    report = strengthen(m, strategy=strategy)
    assert solve_with_scip(m) == pytest.approx(solve(build()).incumbent_objective, rel=2e-4)
    has_box_cuts = strategy == "mt" and hasattr(m, "inside") and report.bound_before == 0
    assert bool(report.cuts) == (has_box_cuts or abs(report.bound_after - report.bound_before) > 1)
    assert report.cuts or "No new cut was added" in str(report)


@pytest.mark.parametrize(("unit", "origin"), [(1.0, 0.0), (1e-6, 0.0), (1e5, -3e7)])
def test_box_cuts_hold_all_over_each_disc_and_touch_it(unit, origin):
    m, centres = pyo.ConcreteModel(), [(0, 0), (9, 1), (4, 8), (-5, 7)]
    m.x = pyo.Var(range(2), bounds=(origin - 20 * unit, origin + 20 * unit))
    m.y = pyo.Var(range(4), domain=pyo.Binary)
    m.one = pyo.Constraint(expr=sum(m.y.values()) == 1)
    m.inside = pyo.Constraint(
        range(4),
        rule=lambda m, k: sum(((m.x[i] - origin) / unit - centres[k][i]) ** 2 for i in (0, 1)) <= 2001 - 2000 * m.y[k],
    )
    m.objective = pyo.Objective(expr=0)
    cuts = strengthen(m).cuts
    assert len(cuts) == 4
    for k, cut in itertools.product(range(4), cuts):
        excesses = []
        for angle in np.arange(16) * math.pi / 8:
            m.y.set_values({i: int(i == k) for i in range(4)})
            m.x.set_values({i: origin + unit * (centres[k][i] + f(angle)) for i, f in enumerate((math.cos, math.sin))})
            scale = max(map(abs, generate_standard_repn(cut.body).linear_coefs[1:]))
            excesses.append((pyo.value(cut.body) - cut.ub) / scale)
        assert -1e-3 < max(excesses) <= 1e-12
    assert not strengthen(m).cuts


def test_linear_disjunctions_gain_bounds_on_their_costs():
    report = strengthen(constrained_layout.build())
    assert report.bound_before == pytest.approx(0, abs=1e-6) and report.bound_after > 200


@pytest.mark.parametrize("strategy", ["st", "mt"])
def test_no_enumerated_feasible_point_is_cut_off(strategy):
    """Every choice of disjuncts, with sampled values of the other variables."""
    checked = 0
    for seed in range(70):
        rng, model, strengthened = random.Random(seed), random_model(seed), random_model(seed)
        if not len(model.choice):
            continue
        report = strengthen(strengthened, strategy=strategy)
        for piece in pieces(model):
            for _ in range(60):
                for v in (*piece.x.values(), *piece.p.values(), *piece.n.values(), *piece.b.values()):
                    at = rng.choice([v.lb, v.ub, *(rng.uniform(v.lb, v.ub) for _ in range(4))])
                    v.set_value(round(at) if v.is_integer() else at)
                if all(min(row.lslack(), row.uslack()) >= 0 for row in piece.rows.values()):
                    assert_kept(piece, report)
                    checked += len(report.cuts)
    assert checked > 300


def assert_kept(piece, report):
    assert not any(getattr(piece.find_component(binary.name), "value", 0) for binary in report.fixed)
    for body, side in cuts_on(piece, report):
        assert pyo.value(body) <= side + 1e-7


def cuts_on(piece, report):
    """The cuts in the piece's variables. Those with a binary that gdp.bigm made for the logic have none there."""
    for cut in report.cuts:
        repn = generate_standard_repn(cut.body, compute_values=False)
        own = [piece.find_component(v.name) for v in repn.linear_vars]
        if not any(v is None for v in own):
            yield sum(a * v for a, v in zip(repn.linear_coefs, own)), cut.ub


def test_no_piece_has_a_point_beyond_a_cut():
    """The sharper check: SCIP maximises each cut over each choice of disjuncts."""
    checked = 0
    for seed in range(100, 130):
        report = strengthen(random_model(seed))
        for piece in pieces(random_model(seed)) if len(report.cuts) else ():
            for body, side in list(cuts_on(piece, report))[:3]:
                piece.objective.set_value(body + 1e-12 * piece.p[0])
                piece.objective.sense = pyo.maximize
                most = solve_with_scip(piece, gap=1e-3)
                assert most is None or most <= side + 1e-4
                checked += 1
    assert checked > 50


def test_the_objective_may_be_changed_afterwards():
    m = three_discs.build_big_m()
    m.objective.set_value(-m.x[1] - pyo.sqrt(m.x[2] - 3))  # undefined in two of the discs
    assert not strengthen(m).fixed
    m.objective.set_value(m.x[1] + m.x[2])
    assert solve_with_scip(m) == pytest.approx(3 - math.sqrt(2), abs=1e-4)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_cutoff_rules_out_the_worse_disjuncts(sign):
    m = three_discs.build_big_m()
    m.objective.set_value(sign * m.objective.expr)
    m.objective.sense = pyo.minimize if sign > 0 else pyo.maximize
    report = strengthen(m, objective_cutoff=-7 * sign)
    assert [y.name for y in report.fixed] == ["y[0]", "y[2]"]
    assert solve_with_scip(m) == pytest.approx(sign * DISCS, abs=1e-4)


def test_an_impossible_disjunct_is_fixed():
    m = three_discs.build()
    m.corner = pyo.Constraint(expr=m.x[1] + m.x[2] >= 4.6)
    strengthen(m)
    assert [d.binary_indicator_var.fixed for d in m.disc.disjuncts] == [True, False, False]
    assert m.disc.disjuncts[0].indicator_var.value is False


def test_an_infeasible_model_is_reported():
    m = three_discs.build_big_m()
    m.far = pyo.Constraint(expr=m.x[1] + m.x[2] >= 8.5)
    report = strengthen(m)
    assert "No feasible point" in str(report) and not report.cuts and not report.fixed


def test_nonconvex_constraints_are_relaxed_and_reported():
    m = three_discs.build()
    m.wave = pyo.Constraint(expr=m.x[1] * m.x[2] + pyo.sin(3 * m.x[1]) <= 11)
    expected = solve_with_scip(pyo.TransformationFactory("gdp.bigm").create_using(m))
    report = strengthen(m)
    assert report.relaxed == [m.wave] and "wave" in str(report) and report.cuts
    assert solve_with_scip(m) == pytest.approx(expected, rel=1e-4)


def two_planes():
    m = pyo.ConcreteModel()
    m.a, m.b = three_discs.build(), three_discs.build()
    for part in (m.a, m.b):
        part.objective.deactivate()
    m.objective = pyo.Objective(expr=m.a.objective.expr + m.b.objective.expr)
    return m


@pytest.mark.parametrize("target", [lambda m: m.b, lambda m: m.b.disc, lambda m: [m.b.disc.disjuncts[0]]])
def test_targets_and_create_using(target):
    m, step = two_planes(), transformation()
    before = structure(m)
    made = step.create_using(m, targets=target(m))
    assert structure(m) == before
    assert step.report.block.model() is made and step.report.cuts
    assert all(v.name.startswith("b.") for cut in step.report.cuts for v in pyo.expr.identify_variables(cut.body))


def test_given_cuts_on_a_gdp_as_constraints_and_expressions():
    m = three_discs.build()
    m.mine = pyo.Constraint(expr=m.x[1] - m.x[2] >= -8)
    step = transformation()
    made = step.create_using(m, cuts=[m.mine, m.x[1] <= 4.5])
    assert step.get_src_constraint(step.report.cuts[0]) is made.mine
    assert list(step.report.sides[0].values()) == pytest.approx(
        [b - a + 2**0.5 for a, b in three_discs.CENTRES], abs=1e-5
    )
    assert list(step.report.sides[1].values()) == pytest.approx([2, 3, 4.5], abs=1e-5)
    assert "rests on its given side" in str(step.report)


def test_twice_then_clone_pickle_and_write(tmp_path):
    m, step = three_discs.build(), transformation()
    first, second = step.apply_to(m, rounds=1), step.apply_to(m)
    assert second.bound_before == pytest.approx(first.bound_after, abs=1e-3)
    for copy in (m.clone(), pickle.loads(pickle.dumps(m))):
        assert step.get_src_constraint(copy.find_component(first.cuts[0].name)).model() is copy
        copy.write(str(tmp_path / "model.nl"))
        assert solve_with_scip(copy) == pytest.approx(DISCS, abs=1e-4)


def test_no_time_adds_no_cut():
    report = strengthen(three_discs.build_big_m(), time_limit=0)
    assert not report.cuts and "time limit" in str(report)


def unbounded_disjunct(m):
    m.z = pyo.Var()
    m.more = Disjunction(expr=[[m.z <= 0], [m.z >= 1]])
    return {}


@pytest.mark.parametrize(
    ("prepare", "error", "message"),
    [
        (unbounded_disjunct, ModelError, "more_disjuncts"),
        (lambda m: {"strategy": "both"}, OptionError, "strategy"),
        (lambda m: {"round": 3}, OptionError, "Did you mean 'rounds'"),
        (lambda m: {"cuts": [m.x[1] ** 2 <= 1]}, OptionError, "not linear"),
        (lambda m: {"cuts": [m.x[1] == 1]}, OptionError, "one side"),
        (lambda m: {"cuts": [m.disc.disjuncts[0].constraint[1]]}, OptionError, "inside a disjunct"),
        (lambda m: {"cuts": [OTHER.x[1] <= 1]}, OptionError, "another model"),
        (lambda m: {"targets": m.x}, OptionError, "'x'"),
        (lambda m: {"targets": Disjunct(concrete=True)}, OptionError, "not part of"),
    ],
)
def test_a_failure_leaves_the_model_as_it_was(prepare, error, message):
    m = three_discs.build()
    options = prepare(m)
    before = structure(m)
    with pytest.raises(error, match=message):
        strengthen(m, **options)
    assert structure(m) == before
